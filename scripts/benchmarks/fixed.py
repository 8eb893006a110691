"""Fixed cameras and screens: time, recall and repeatability, beside correlation with ECC and `matchTemplate`."""

from collections import Counter
from functools import partial

import cv2
import numpy as np

from invrec import Recognizer

from benchmarks.common import best_time, grey, table
from benchmarks.photographs import annotated, box_under, figures, marks_of
from benchmarks.recipes import match_template
from benchmarks.sets import FIXED_CAMERA, UPRIGHT

_COARSE_AREA = 24**2  # pixels, to about which the recipe's pyramid reduces an example
_RIM_STEP = 1.2  # pixels at the rim of that, from one turn to the next
_LEAST_COARSE, _LEAST_FINE = 0.55, 0.6  # correlations
_ECC_AREA = 150**2  # pixels, above which the example is halved for ECC
_MOVES = 8


class CorrelationAndEcc:
    """`matchTemplate` at every turn on the top of a pyramid; then `findTransformECC`, coarse and fine."""

    def __init__(self, example, most):
        self.most, self.levels = most, [example]
        while self.levels[-1].size > 4 * _COARSE_AREA:
            self.levels.append(cv2.pyrDown(self.levels[-1]))
        top = np.float32(self.levels[-1])
        self.reach = int(np.hypot(*top.shape) / 2) + 1
        self.turns = np.linspace(0, 2 * np.pi, int(2 * np.pi * self.reach / _RIM_STEP), endpoint=False)
        self.kernels = [self._kernel(top, angle) for angle in self.turns]

    def _kernel(self, top, angle):
        matrix, size = _rigid(top, angle, (self.reach, self.reach))[:2], (2 * self.reach + 1,) * 2
        mask = np.float32(cv2.warpAffine(np.ones_like(top), matrix, size) > 0.5)
        turned = cv2.warpAffine(top, matrix, size, borderMode=cv2.BORDER_REPLICATE)
        turned = (turned - np.average(turned, weights=mask)) * mask
        return np.float32(turned / np.linalg.norm(turned)), mask / mask.sum()

    def find(self, image):
        """Poses and their correlations."""
        levels = [image]
        for _ in self.levels[1:]:
            levels.append(cv2.pyrDown(levels[-1]))
        top = np.float32(levels[-1]) - 128
        squared, best, turns = top * top, np.zeros_like(top), np.zeros_like(top)
        for angle, (kernel, mean) in zip(self.turns, self.kernels, strict=True):
            variance = cv2.filter2D(squared, -1, mean) - cv2.filter2D(top, -1, mean) ** 2
            scores = cv2.filter2D(top, -1, kernel) / np.sqrt(np.maximum(variance, 4) / mean.max())
            turns[scores > best], best = angle, np.maximum(best, scores)
        apart = np.ones((max(min(self.levels[-1].shape) * 2 // 3, 3),) * 2, np.uint8)
        y, x = np.nonzero((best > _LEAST_COARSE) & (best == cv2.dilate(best, apart)))
        rows = np.argsort(-best[y, x])[: self.most]
        found = (self._refined(levels, _rigid(self.levels[-1], turns[y[n], x[n]], (x[n], y[n]))) for n in rows)
        return [(pose, score) for pose, score in found if score > _LEAST_FINE]

    def _refined(self, levels, pose):
        last = len(levels) - 1
        finest = next((n for n, each in enumerate(self.levels) if each.size <= 4 * _ECC_AREA), last)
        flags, stop = cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR, (3, 12, 1e-5)
        pose, score = _scaled(pose, 2**last), 0
        for level in (max(last - 1, finest), finest):
            known, own = self.levels[level], _scaled(pose, 0.5**level)
            seen = cv2.warpAffine(levels[level], own[:2], known.shape[::-1], None, flags, cv2.BORDER_REPLICATE)
            try:
                score, step = cv2.findTransformECC(
                    seen, known, np.eye(2, 3, dtype="f4"), cv2.MOTION_EUCLIDEAN, stop, None, 3
                )
            except cv2.error:
                return pose, 0
            pose = _scaled(own @ np.linalg.inv(np.r_[step, [[0, 0, 1]]]), 2**level)
        return pose, score


def _rigid(example, angle, centre):
    linear = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return np.r_[np.c_[linear, centre - linear @ (np.array(example.shape[::-1]) - 1) / 2], [[0, 0, 1]]]


def _scaled(pose, factor):
    return pose * [[1, 1, factor], [1, 1, factor], [1, 1, 1]]


def _box(example, pose):
    return box_under(np.float64([[(0, 0)], [(1, 0)], [(1, 1)], [(0, 1)]]) * example.shape[::-1] - 0.5, pose)


def _scatter(find, image, box, rng):
    """Of the centre of one part's box, in pixels, while the image is moved and turned by known amounts."""
    centre, side, places = (box[:2] + box[2:]) / 2, int(1.5 * np.hypot(*(box[2:] - box[:2]))) + 40, []
    for _ in range(_MOVES):
        move, target = cv2.getRotationMatrix2D(centre, rng.uniform(-20, 20), 1), side / 2 + rng.uniform(-5, 5, 2)
        move[:, 2] += target - centre
        view = cv2.warpAffine(image, move, (side, side), None, cv2.INTER_LANCZOS4, cv2.BORDER_REPLICATE)
        if not (centres := list(find(view))):
            return np.inf
        places.append(cv2.invertAffineTransform(move) @ [*min(centres, key=lambda c: np.hypot(*(c - target))), 1])
    return np.hypot(*np.std(places, 0))


def _savings(model, image):
    """Shares of the whole time: with a sixteenth of the image round the best match, and with a count of 1."""
    whole, reach = best_time(lambda: model.find(image)), np.array(image.shape[1::-1]) / 8
    centre = model.find(image)[0].centre
    requests = {"region": np.r_[centre - reach, centre + reach]}, {"count": 1}
    return [f"{best_time(partial(model.find, image, **each)) / whole:.2f}" for each in requests]


def _row(folder, options, rng):
    examples, labels, scenes, needed = annotated(folder)
    model, images = Recognizer(**options).fit(examples, labels), [image for image, _ in scenes]
    examples = list(map(grey, examples))
    most = max(max(Counter(label for label, _ in truth).values(), default=0) for _, truth in scenes) + 4
    peers = [CorrelationAndEcc(each, most) for each in examples] if options is FIXED_CAMERA else None

    def ours(image):
        return [(match.example, match.box, match.score) for match in model.find(image)]

    def theirs(image):
        image = grey(image)
        if peers is None:
            return match_template(examples, image)
        found = [(n, _box(examples[n], pose), s) for n, peer in enumerate(peers) for pose, s in peer.find(image)]
        return sorted(found, key=lambda each: -each[2])

    cells = []
    for find in (ours, theirs):
        reports = ([(labels[n], box, score) for n, box, score in find(image)] for image in images)
        marks = marks_of(reports, scenes, needed)
        cells.append(figures(marks, sum(map(np.sum, needed)), in_hindsight=find is theirs))
    own, other = (best_time(lambda find=find: list(map(find, images[:3]))) for find in (ours, theirs))
    scatters, seed = ["", ""], rng.integers(2**31)
    if peers and len(examples) == 1:
        box = ours(images[0])[0][1]
        centres = (
            lambda view: (match.centre for match in model.find(view)),
            lambda view: ((each[1][:2] + each[1][2:]) / 2 for each in theirs(view)),
        )
        scatters = [f"{_scatter(each, images[0], box, np.random.default_rng(seed)):.3f}" for each in centres]
    return (
        folder.name,
        *cells,
        f"{own / other:.2f}",
        *_savings(model, images[0]),
        *scatters,
    )


def fixed(options):
    rng, data = np.random.default_rng(options.seed), options.data
    headings = (
        "invrec",
        "Recipe",
        "Time, against the recipe",
        "With `region`",
        "With `count`",
        "Scatter, px",
        "The recipe's",
    )
    parts = [*sorted((data / "factory").iterdir()), data / "screws", data / "board"]
    table(("Parts: recall / precision, %", *headings), (_row(each, FIXED_CAMERA, rng) for each in parts))
    screens = sorted((data / "screens").iterdir())
    table(("Screens: recall / precision, %", *headings[:5]), (_row(each, UPRIGHT, rng)[:6] for each in screens))
