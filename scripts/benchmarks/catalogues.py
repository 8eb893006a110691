"""A large catalogue of synthetic trading cards, beside RootSIFT."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from invrec import Recognizer, load_image, load_model, save_model

from benchmarks.common import best_time, table, timed
from benchmarks.photographs import annotated, box_under, figures, marks_of, sift_passes
from benchmarks.recipes import Keypoints, flattened

_ART = (0.12, 0.19, 0.88, 0.71)  # the box of a card's artwork, in shares of its sides
_MOST_FOR_KEYPOINTS = 3000  # cards; RootSIFT's index takes some 6 GB for 10,000


def _synthetic(data, count, folder, rng):
    """Files of real cards' frames, each with a piece of some photograph, in other colours, as its artwork."""
    frames = [flattened(load_image(path))[0] for path in sorted((data / "trading_cards/others").iterdir())]
    paths = sorted([*(data / "backgrounds").glob("*.jpg"), *(data / "books/examples").iterdir()])
    photographs = [flattened(load_image(path))[0] for path in paths]
    for number in range(count):
        card, source = frames[number % len(frames)].copy(), photographs[rng.integers(len(photographs))]
        side = int(rng.uniform(0.2, 0.7) * min(source.shape[:2]))
        y, x = rng.integers(np.array(source.shape[:2]) - side)
        art = np.rot90(source[y : y + side, x : x + side, rng.permutation(3)], rng.integers(4))[:: rng.choice([-1, 1])]
        left, top, right, bottom = np.int32(np.array(_ART) * (card.shape[1::-1] * 2))
        card[top:bottom, left:right] = cv2.resize(art, (right - left, bottom - top), interpolation=cv2.INTER_AREA)
        cv2.imwrite(path := str(folder / f"{number}.jpg"), card[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 85])
        yield path


def _ours(files, folder):
    """The search, the seconds to make it, and its bytes on disk and in memory."""
    path = folder / f"{len(files)}.invrec"
    _, seconds = timed(lambda: save_model(Recognizer("projective").fit(files, range(len(files))), path))
    tracemalloc.start()
    model = load_model(path)
    model.find(files[0])
    memory = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return lambda image: [(m.example, m.box, m.score) for m in model.find(image)], seconds, path.stat().st_size, memory


def _keypoints(files, _):
    index, seconds = timed(Keypoints, map(load_image, files), True)

    def find(image):
        corners = np.float64([(0, 0), (1, 0), (1, 1), (0, 1)])[:, None]
        return [(n, box_under(corners * index.sizes[n], pose), count) for n, pose, count in index.find(image)]

    # Descriptors can be stored as bytes; in memory FLANN keeps its own copy of them, as floats.
    return find, seconds, index.descriptors.size + index.points.nbytes, index.descriptors.nbytes + index.points.nbytes


def _query_costs(searches, images):
    """In SIFT passes. All take turns on each image, since a machine's speed drifts while a catalogue is indexed."""
    sift = cv2.SIFT_create()
    works = [partial(sift.detectAndCompute, mask=None), *searches]
    unit, *seconds = np.sum([[best_time(partial(work, image)) for work in works] for image in images], 0)
    return np.array(seconds) / unit


def catalogue(options):
    cards = options.data / "trading_cards"
    _, labels, scenes, needed = annotated(cards)
    images = [image for image, _ in scenes]

    def rows(folder):
        rng = np.random.default_rng(options.seed)
        files = [*map(str, sorted((cards / "examples").iterdir()))]
        files += _synthetic(options.data, options.cards - len(files), folder, rng)
        names = labels + [None] * len(files)
        card_unit = sift_passes(map(load_image, files[-100:])) / 100
        few, searches, cells = min(_MOST_FOR_KEYPOINTS, options.cards), [], []
        for name, build, count in (
            ("RootSIFT", _keypoints, few),
            ("invrec", _ours, few),
            ("invrec", _ours, options.cards),
        ):
            find, seconds, disk, memory = build(files[:count], folder)
            reports = ([(names[n], box, score) for n, box, score in find(image)] for image in images)
            marks = marks_of(reports, scenes, needed)
            found = figures(marks, sum(map(np.sum, needed)), in_hindsight=build is _keypoints)
            costs = f"{seconds / count / card_unit:.1f}", f"{disk / count / 1e3:.0f}", f"{memory / count / 1e3:.0f}"
            searches.append(find)
            cells.append((f"{name}, {count:,} cards", found, *costs))
        return [(*row, f"{query:.1f}") for row, query in zip(cells, _query_costs(searches, images[::3]), strict=True)]

    with tempfile.TemporaryDirectory() as folder:
        headings = ("Recall / precision, %", "Indexing", "kB a card on disk", "kB a card in memory", "Query")
        table(("Catalogue", *headings), rows(Path(folder)))
