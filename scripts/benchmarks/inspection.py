"""Defects on real circuit boards, beside plain image differencing."""

from itertools import chain

import cv2
import numpy as np

from invrec import Recognizer
from invrec.geometry.matrices import project

from benchmarks.common import grey, table, timed
from benchmarks.photographs import annotated
from benchmarks.sets import FIXED_CAMERA

_MARGIN = 80  # Pixels of table round a board.
_LEAST_AREAS = (5, 10, 20, 40, 80)  # Pixels. The recipe gets the best of these, and of the thresholds, in hindsight.
_THRESHOLDS = (60, 90, 120, 150, 180)  # Grey levels.


def on_a_table(board, rng):
    """A photograph of a board at a slight angle, under uneven light, and its pose."""
    size = np.array(board.shape[::-1]) + 2 * _MARGIN
    pose = cv2.getRotationMatrix2D(np.array(board.shape[::-1]) / 2, rng.uniform(-8, 8), 1)
    pose[:, 2] += _MARGIN + rng.uniform(-10, 10, 2)
    light = 0.7 + rng.uniform(-0.1, 0.1) * np.linspace(-1, 1, size[0])
    scene = cv2.GaussianBlur(cv2.warpAffine(board, pose, size, borderValue=128) * light, (0, 0), 0.7)
    return np.uint8(rng.normal(scene + 25, 3).clip(0, 255)), np.vstack([pose, (0, 0, 1)])


def differences(example, scene, pose, threshold, least_area):
    """The middles, in the scene, of the blobs where it differs from the example after their contrasts are matched."""
    seen = cv2.warpPerspective(scene, pose, example.shape[::-1], flags=cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR)
    known = cv2.GaussianBlur(np.float32(example), (0, 0), 0.7)
    seen = (seen - seen.mean()) * known.std() / seen.std() + known.mean()
    differs = cv2.morphologyEx(np.uint8(np.abs(seen - known) > threshold), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    _, _, stats, middles = cv2.connectedComponentsWithStats(differs)
    return project(pose, middles[1:][stats[1:, cv2.CC_STAT_AREA] >= least_area])


def _counts(middles, boxes, pose):
    """The true defects that hold the middle of a report, and the reports that lie in none."""
    places = project(np.linalg.inv(pose), np.reshape(middles, (-1, 2)))[:, None]
    within = ((places >= boxes[:, :2]) & (places <= boxes[:, 2:])).all(2)
    return within.any(0).sum(), np.count_nonzero(~within.any(1))


def _rows(options, search, model_options):
    rng, (examples, _, boards, _) = np.random.default_rng(options.seed), annotated(options.data / "defects")
    settings = [(threshold, area) for threshold in _THRESHOLDS for area in _LEAST_AREAS]
    counts, seconds, present, finding = np.zeros((1 + len(settings), 2)), np.zeros(1 + len(settings)), 0, 0
    for example, (board, truth) in zip(map(grey, examples), boards, strict=True):
        (scene, pose), boxes = on_a_table(grey(board), rng), np.array([box for _, box in truth])
        model = Recognizer(**model_options, whole_examples=True).fit([example], ["board"])
        for match in model.find(scene, count=1):
            model.inspect(scene, match)  # The first use builds what both need.
        found, took = timed(lambda model=model, scene=scene: model.find(scene, count=1))
        present, finding = present + len(boxes), finding + took
        for match in found:
            result, took = timed(model.inspect, scene, match)
            runs = [([np.reshape(defect.box, (2, 2)).mean(0) for defect in result.defects], took)]
            runs += [timed(differences, example, scene, match.pose, *each) for each in settings]
            counts += [_counts(middles, boxes, pose) for middles, _ in runs]
            seconds += [took for _, took in runs]
    right, reported = counts[:, 0], counts.sum(1)
    best = 1 + np.argmax((right / (reported + present))[1:])
    for name, row in (("`inspect`", 0), ("Differencing", best)):
        figures = f"{100 * right[row] / present:.0f} / {100 * right[row] / reported[row]:.0f}"
        yield f"{name}, {search}", figures, f"{seconds[row] / finding:.2f}"


def inspection(options):
    rows = chain(_rows(options, "default options", {}), _rows(options, "fixed camera", FIXED_CAMERA))
    table(("Defects", "Recall / precision, %", "Time, against `find`"), rows)
