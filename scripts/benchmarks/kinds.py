"""Other kinds of image: fixed cameras, screens, drawings, documents and packaging, with no threshold set."""

from functools import partial

import cv2
import numpy as np

from invrec import Recognizer

from benchmarks.common import grey, table, timed
from benchmarks.photographs import annotated, box_under, figures, judged, marks_of, reports_of, sift_passes
from benchmarks.recipes import Keypoints, flattened, match_template
from benchmarks.sets import DRAWING, FIXED_CAMERA, SETS, UPRIGHT


def _upright(examples, prepare=grey):
    examples = [prepare(flattened(example)[0]) for example in examples]
    return lambda image: match_template(examples, prepare(image))


def _at_right_angles(examples):
    """Symbols are drawn at right angles, and some are mirrored. Views that repeat another are left out."""
    owners, views = [], []
    for number, example in enumerate(grey(flattened(each)[0]) for each in examples):
        own = []
        for view in (np.rot90(each, quarters) for each in (example, example.T) for quarters in range(4)):
            own += [] if any(np.array_equal(view, other) for other in own) else [np.ascontiguousarray(view)]
        owners, views = owners + [number] * len(own), views + own
    return lambda image: [(owners[n], box, score) for n, box, score in match_template(views, grey(image))]


def _keypoints(examples, projective):
    find = Keypoints(examples, projective).find
    hulls = [cv2.convexHull(cv2.findNonZero(flattened(example)[1])).astype(float) for example in examples]
    return lambda image: [(number, box_under(hulls[number], pose), inliers) for number, pose, inliers in find(image)]


_RECIPES = {
    "`matchTemplate`": _upright,
    "`matchTemplate` in colour": partial(_upright, prepare=lambda image: flattened(image)[0]),
    "`matchTemplate`, 8 ways": _at_right_angles,
    "RootSIFT": partial(_keypoints, projective=False),
    "RootSIFT, projective": partial(_keypoints, projective=True),
}
_KINDS = {
    "screens": "`matchTemplate`",
    "needles": "`matchTemplate`",
    "words": "`matchTemplate`",
    "music": "`matchTemplate`",
    "vials": "`matchTemplate` in colour",
    "diagrams": "`matchTemplate`, 8 ways",
    "schematics": "`matchTemplate`, 8 ways",
    "letters": "RootSIFT",
    "mahjong": "RootSIFT",
    "logos": "RootSIFT",
    "placards": "RootSIFT",
    "cartons": "RootSIFT, projective",
}


def _row(name, recipe, data):
    ours, theirs, seconds, present, unit = [], [], np.zeros(2), 0, 0
    for task in SETS[name](data):
        model, find = task.fitted(), _RECIPES[recipe](task.examples)
        model.find(task.scenes[0][0])
        for number, ((image, truth), asked) in enumerate(zip(task.scenes, task.needed, strict=True)):
            (matches, own_time), (found, other_time) = timed(model.find, image), timed(find, image)
            ours += [(1, is_right) for is_right in task.marks(number, matches).values()]
            theirs += judged([(task.labels[n], box, strength) for n, box, strength in found], truth, asked)
            seconds += own_time, other_time
            present, unit = present + asked.sum(), unit + sift_passes([image])
    own_time, other_time = (f"{each / unit:.1f}" for each in seconds)
    return name, figures(ours, present), own_time, recipe, figures(theirs, present, in_hindsight=True), other_time


def kinds(options):
    rows = (_row(name, recipe, options.data) for name, recipe in _KINDS.items())
    table(("Set", "invrec: recall / precision, %", "Time", "Recipe", "Its recall / precision, %", "Its time"), rows)


def _calibrated(folder, options):
    """Each half of the scenes is searched by a model that was calibrated on the other."""
    examples, labels, scenes, needed = annotated(folder)
    marks = [], []
    for half in (0, 1):
        model, taught = Recognizer(**options).fit(examples, labels), scenes[1 - half :: 2]
        for column in marks:
            reports = (reports_of(model.find(image)) for image, _ in scenes[half::2])
            column.extend(marks_of(reports, scenes[half::2], needed[half::2]))
            if column is marks[0]:
                boxes = [[(label if label in labels else None, box) for label, box in truth] for _, truth in taught]
                model.calibrate([image for image, _ in taught], boxes)
    return len(scenes) // 2, *(figures(each, sum(map(np.sum, needed))) for each in marks)


def calibration(options):
    sets = {"screws": FIXED_CAMERA, "music": UPRIGHT, "diagrams": DRAWING, "placards": {}, "logos": {}}
    rows = ((name, *_calibrated(options.data / name, each)) for name, each in sets.items())
    table(("Recall / precision, %", "Scenes to learn from", "By default", "Calibrated"), rows)
