"""Count the right and the false answers on a fixed sample of every public set, and compare them with accuracy.csv.

python scripts/accuracy.py --data DIR                  fails if a count has moved
python scripts/accuracy.py --data DIR --update         writes the new counts into the table
python scripts/accuracy.py --data DIR logos screws     runs only these sets
"""

import argparse
import csv
import sys
import warnings
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from joblib import Parallel, delayed

from invrec import Recognizer, load_dataset, load_image, make_views

from benchmarks.common import silhouettes, split
from benchmarks.sets import FIXED_CAMERA, PROJECTIVE, ROADSIDE, SETS

TABLE = Path(__file__).with_suffix(".csv")
COLUMNS = ("set", "present", "right", "false")
SLACK = 0.02  # of the objects in a set, and at least one: processors round differently, which tips a close call
PLACED = 3  # pixels by which a pose may miss the corners of its example


def _found(name, data):
    present, marks = 0, []
    for task in SETS[name](data):
        model = task.fitted()
        for number, (image, _) in enumerate(task.scenes):
            present += int(task.needed[number].sum())
            marks += task.marks(number, model.find(image)).values()
    return present, marks.count(True), marks.count(False)


def _named(options, known, labels, asked, truth):
    right = int(np.sum(Recognizer(**options).fit(known, labels).predict(asked) == np.asarray(truth)))
    return len(truth), right, len(truth) - right


def _members(path, options, known, asked, data):
    """So many members of each class are known, and so many others are asked for."""
    X, y = load_dataset(data / path)
    if path.startswith("omniglot"):  # its folders are alphabets, in which twenty files in a row show one character
        X, y = X[:400], np.arange(400) // 20
    first, second = split(y, known, asked, 0)
    return _named(options, [X[row] for row in first], y[first], [X[row] for row in second], y[second])


def _books(data):
    covers, photographs = (sorted((data / "books" / part).iterdir()) for part in ("examples", "scenes"))
    asked = photographs[::4]
    return _named(PROJECTIVE, covers, [path.stem for path in covers], asked, [path.stem for path in asked])


def _sign_crops(data):
    drawings, (crops, names) = sorted((data / "signs/examples").iterdir()), load_dataset(data / "signs/crops")
    return _named(ROADSIDE, drawings, [path.stem for path in drawings], crops[::3], names[::3])


def _silhouettes(data):
    shapes, labels = silhouettes(data)
    return _named({}, shapes, labels, *make_views(shapes, labels, 2, photograph=True, random_state=0)[:2])


def _placed(options, cases):
    """Each case is an example, a scene and the true pose. A pose that is elsewhere is false."""
    errors = []
    for example, scene, pose in cases:
        found = Recognizer(**options, whole_examples=True).fit([example], [0]).find(scene, count=1)
        corners = np.float64([[(0, 0), (1, 0), (1, 1), (0, 1)]]) * example.shape[1::-1]
        errors += [
            np.linalg.norm(cv2.perspectiveTransform(corners, pose) - match.map(corners), axis=2).mean()
            for match in found
        ]
    return len(cases), int(np.less(errors, PLACED).sum()), int(np.greater_equal(errors, PLACED).sum())


def _pairs(data):
    folder = data / "pairs"
    rows = list(csv.reader((folder / "poses.csv").read_text().splitlines()))[1::2]
    cases = [
        (load_image(folder / "examples" / example), folder / "scenes" / scene, np.float64(pose).reshape(3, 3))
        for example, scene, *pose in rows
    ]
    return _placed(PROJECTIVE, cases)


def _wall(data):
    folder, corner = data / "graffiti", np.float64([[1, 0, 250], [0, 1, 200], [0, 0, 1]])
    example = load_image(next(folder.glob("img1.*")))[200:440, 250:550]
    cases = [(example, next(folder.glob(f"img{n}.*")), np.loadtxt(folder / f"H1to{n}p") @ corner) for n in range(2, 7)]
    return _placed(PROJECTIVE, cases)


def _circuit_boards(data):
    good, faulty = (sorted((data / "defects" / part).iterdir())[::2] for part in ("examples", "scenes"))
    pose = np.vstack([cv2.getRotationMatrix2D((320, 320), 4, 1), (0, 0, 1)])
    pose[:2, 2] += 60
    scenes = [cv2.warpAffine(load_image(path), pose[:2], (760, 760), borderValue=(128,) * 3) for path in faulty]
    return _placed(FIXED_CAMERA, [(load_image(path), scene, pose) for path, scene in zip(good, scenes, strict=True)])


NATURAL = {"group": "similarity", "mirror": True}
COUNTERS = {name: partial(_found, name) for name in SETS} | {
    "books": _books,
    "coins": partial(_members, "coins", {}, 1, 15),
    "defects": _circuit_boards,
    "graffiti": _wall,
    "hardware": partial(_members, "hardware", NATURAL, 1, 10),
    "leafsnap": partial(_members, "leafsnap", NATURAL, 1, 3),
    "mnist": partial(_members, "mnist/t10k-images-idx3-ubyte.gz", {"max_rotation": 30}, 20, 10),
    "mpeg7": _silhouettes,
    "omniglot": partial(_members, "omniglot/images_background_small1.zip", {"max_rotation": 30}, 1, 3),
    "pairs": _pairs,
    "signs, named": _sign_crops,
    "swedish_leaf": partial(_members, "swedish_leaf", NATURAL, 3, 3),
}


def counts(name, data):
    warnings.simplefilter("ignore", UserWarning)
    cv2.setNumThreads(1)
    return name, COUNTERS[name](data)


def has_moved(now, before):
    return before is None or now[0] != before[0] or np.abs(np.subtract(now, before)).max() > max(SLACK * now[0], 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", metavar="SET", default=list(COUNTERS))
    parser.add_argument("--data", type=Path, required=True, help="the folder that datasets/README.md describes")
    parser.add_argument("--update", action="store_true", help="write the new counts into the table")
    options = parser.parse_args()
    if unknown := sorted(set(options.sets) - set(COUNTERS)):
        parser.error(f"there is no set {unknown[0]!r}; choose from: {', '.join(COUNTERS)}")
    table = {name: tuple(map(int, rest)) for name, *rest in list(csv.reader(TABLE.read_text().splitlines()))[1:]}
    moved = []
    for name, now in Parallel(-1, return_as="generator")(delayed(counts)(name, options.data) for name in options.sets):
        before, table[name] = table.get(name), now
        change = "" if now == before else f"; the table has {before[1]} and {before[2]}" if before else "; it is new"
        print(f"{name}: of {now[0]}, {now[1]} right and {now[2]} false{change}", flush=True)
        moved += [name] * bool(has_moved(now, before))
    if options.update:
        with TABLE.open("w", newline="") as file:
            rows = ((name, *table[name]) for name in COUNTERS if name in table)
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows])
    elif moved:
        sys.exit(f"These counts have moved: {'; '.join(moved)}. If that is meant, run this again with --update.")


if __name__ == "__main__":
    main()
