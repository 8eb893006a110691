"""Real photographs, beside OpenCV's recipes."""

import csv
from collections import defaultdict

import cv2
import numpy as np

from invrec import Recognizer, load_dataset, load_image
from invrec.geometry.boxes import area_of, box_overlaps, shared_areas

from benchmarks.common import percent, split, table, timed
from benchmarks.recipes import Correlation, Keypoints, flattened

NARROWEST_SIGN = 40


def _files(folder):
    return sorted(folder.iterdir())


def box_under(corners, pose):
    seen = cv2.perspectiveTransform(corners, pose)[:, 0]
    return np.r_[seen.min(0), seen.max(0)]


def judged(reports, truth, needed):
    """Strongest first: each report's strength, and whether it is right. Those on objects not asked for are left out."""
    boxes, free, taken = np.reshape([box for _, box in truth], (-1, 4)), needed.copy(), []
    for label, box, strength in reports:
        if taken and box_overlaps(box[None], np.array(taken)).max() > 0.7:
            continue
        taken.append(box)
        shared = shared_areas(box[None], boxes)[0]  # the box of a hidden card holds only what shows of it
        here = (box_overlaps(box[None], boxes)[0] > 0.5) | (
            shared > np.maximum(0.85 * area_of(boxes), 0.3 * area_of(box))
        )
        hits = np.flatnonzero(here & free & np.array([name == label for name, _ in truth], bool))
        free[hits[:1]] = False
        if len(hits) or not (here & ~needed).any():
            yield strength, len(hits) > 0


def marks_of(reports, scenes, needed):
    """`judged` for each of the annotated scenes, in one list."""
    each = zip(reports, scenes, needed, strict=True)
    return [mark for found, (_, truth), asked in each for mark in judged(found, truth, asked)]


def reports_of(matches):
    return [(match.label, match.box, match.score) for match in matches]


def figures(marks, present, in_hindsight=False):
    """Recall and precision, from `judged`. A recipe gets the threshold that suits it best, ``in_hindsight``."""
    strengths, right = np.reshape(marks, (-1, 2)).T
    least = -np.inf
    if in_hindsight and len(marks):
        least = max(set(strengths), key=lambda t: right[strengths >= t].sum() / (np.sum(strengths >= t) + present))
    kept = right[strengths >= least]
    return f"{100 * kept.sum() / present:.0f} / {100 * kept.sum() / max(len(kept), 1):.0f}"


def sift_passes(pictures):
    sift = cv2.SIFT_create()
    return sum(timed(sift.detectAndCompute, picture, None)[1] for picture in pictures)


def annotated(folder, narrowest=0):
    """The examples, their labels, each scene with its truth, and which of its objects are asked for."""
    examples = list(map(load_image, _files(folder / "examples")))
    labels, truths = [path.stem.split("_")[0] for path in _files(folder / "examples")], defaultdict(list)
    for scene, label, *box in list(csv.reader((folder / "boxes.csv").read_text().splitlines()))[1:]:
        truths[scene].append((label, np.array(box, float)))
    scenes = [(load_image(path), truths[path.name]) for path in _files(folder / "scenes")]
    needed = [np.array([n in labels and b[2] - b[0] >= narrowest for n, b in truth], bool) for _, truth in scenes]
    return examples, labels, scenes, needed


def _searched(folder, options, narrowest=0):
    examples, labels, scenes, needed = annotated(folder, narrowest)
    model, unit = Recognizer(**options).fit(examples, range(len(examples))), sift_passes(p for p, _ in scenes)
    hulls = [cv2.convexHull(cv2.findNonZero(flattened(example)[1])).astype(float) for example in examples]
    model.find(scenes[0][0])
    finders = [lambda picture: [(match.example, match.pose, match.score) for match in model.find(picture)]]
    finders += [Keypoints(examples, options.get("group") == "projective", tilts).find for tilts in (0, 2)]
    for find in finders:
        runs = [timed(find, picture) for picture, _ in scenes]
        reports = ([(labels[n], box_under(hulls[n], pose), s) for n, pose, s in found] for found, _ in runs)
        marks = marks_of(reports, scenes, needed)
        found = figures(marks, sum(map(np.sum, needed)), in_hindsight=find is not finders[0])
        yield f"{found} ({sum(s for _, s in runs) / unit:.1f})"


def scenes(options):
    tasks = [(name, {"group": "projective"}) for name in ("cards", "shelves")]
    tasks.append(("signs", {"max_rotation": 20}, NARROWEST_SIGN))
    rows = ((name, *_searched(options.data / name, *rest)) for name, *rest in tasks)
    table(("Recall / precision, % (time)", "invrec", "RootSIFT", "ASIFT"), rows)


def _named(known, y, asked, truth, options, recipes):
    known, asked, y = list(map(load_image, known)), list(map(load_image, asked)), np.array(y)
    yield percent(Recognizer(**options).fit(known, y).predict(asked) == truth)
    for recipe in recipes:
        find = recipe and recipe(known).find
        yield (
            percent([any(y[n] == t for n, *_ in find(p)[:1]) for p, t in zip(asked, truth, strict=True)])
            if find
            else ""
        )


def faces(options):
    def keypoints(projective):
        return [lambda known, tilts=tilts: Keypoints(known, projective, tilts) for tilts in (0, 2)]

    def rows():
        covers, photographs = (_files(options.data / "books" / part) for part in ("examples", "scenes"))
        names = [path.stem for path in covers], np.array([path.stem for path in photographs])
        yield (
            "books",
            *_named(covers, names[0], photographs, names[1], {"group": "projective"}, [*keypoints(True), None]),
        )
        drawings, crops = _files(options.data / "signs/examples"), load_dataset(options.data / "signs/crops")
        recipes = [*keypoints(False), Correlation]
        yield "sign crops", *_named(drawings, [path.stem for path in drawings], *crops, {"max_rotation": 20}, recipes)
        coins, values = load_dataset(options.data / "coins")
        recipes = [*keypoints(False), lambda known: Correlation(known, range(0, 360, 10), (0.92, 1.0))]
        for count in (1, 3):
            known, asked = (([coins[i] for i in part], values[part]) for part in split(values, count, 20, options.seed))
            yield f"coins, {count} a class", *_named(*known, *asked, {}, recipes)

    table(("Right, %", "invrec", "RootSIFT", "ASIFT", "`matchTemplate`"), rows())
