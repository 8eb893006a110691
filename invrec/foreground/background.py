"""The plain, unevenly lit background of a photograph, which this package calls paper."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from invrec.geometry.groups import monomials
from invrec.geometry.matrices import Array, move, pixel_grid, project, resized, zoom
from invrec.geometry.sampling import shrink

_SURVEY_SIDE, _BORDER = 60, 2  # The background is fitted at this many pixels a side, starting from a border this wide.
_INSIDE_STEP = 2  # Inside the border, one pixel in this many is used along each side.
# This share of the image's range is added before the logarithm, so that noise in the dark does not dominate.
_LIFT = 0.2
_ROUNDS = ((3, False), (3, False), (6, False), (6, False), (6, True), (6, True), (6, True))
"""How many terms of the quadratic are fitted, and whether to the inside too."""
# A pixel is an outlier beyond this many median misfits, plus this share of the range.
_OUTLIER, _LEAST_OUTLIER = 3.0, 0.004
# The border alone hardly fixes the curvature, so the ridge leans towards none.
_RIDGE = np.diag([1e-9, 1e-4, 1e-4, 3e-4, 3e-4, 3e-4])
_LIGHT_SIDE = 32  # The light is worked out on a grid of this side.
_CHROMA_GAIN = 2.0  # A shadow changes brightness, but hardly colour.
_AXES = np.array([[0.299, 0.587, 0.114], [0.41, -0.41, 0], [0.24, 0.24, -0.48]]) * [[1], [_CHROMA_GAIN], [_CHROMA_GAIN]]
_LESS_ONE = np.c_[_AXES, -_AXES.sum(1)]


@lru_cache(16)
def _survey_points(height: int, width: int) -> tuple[Array, Array, Array, Array, int]:
    """Return the monomials of all pixels, the rows of those that are used, their monomials, and their areas.

    The border's pixels come first, and the last value is their number.
    """
    grid = pixel_grid(height, width).astype(float)
    is_border = np.minimum(grid, np.array([[width - 1], [height - 1]]) - grid).min(0) < _BORDER
    rows = np.r_[np.flatnonzero(is_border), np.flatnonzero(~is_border & (grid % _INSIDE_STEP == 0).all(0))]
    terms = monomials((grid * 2 / max(height, width) - 1)[None], 2)[0]
    return terms, rows, terms.take(rows, 1), np.where(is_border[rows], 1.0, _INSIDE_STEP**2), int(is_border.sum())


def _squares(differences: Array) -> Array:
    return np.einsum("cn,cn->n", differences, differences)


def _median(values: Array) -> Array:
    """Take the median along the last axis, without the checks that make numpy's own slow on few values."""
    return np.partition(values, values.shape[-1] // 2)[..., values.shape[-1] // 2]


def _surveyed(image: Array) -> tuple[Array, Array]:
    """Reduce the image as `shrink` does, but by halving first, which OpenCV does ten times as fast."""
    factor = 1
    while max(image.shape[:2]) >= 2 * _SURVEY_SIDE and min(image.shape[:2]) >= 2:
        height, width = image.shape[0] // 2, image.shape[1] // 2
        image = cv2.resize(image[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)
        factor *= 2
    small, to_halved = shrink(image, _SURVEY_SIDE)
    return small, resized((factor, factor), (1, 1)) @ to_halved


@dataclass(frozen=True)
class Paper:
    """The background's colour: a quadratic over the image in log(value + ``lift``)."""

    weights: Array
    to_unit: Array
    lift: float
    marked: Array | None
    """These are two corners of a box round all that is not paper, or None if the survey saw nothing."""

    @classmethod
    def fit(cls, image: Array, to_image: Array) -> "Paper":
        """Fit from the border inward, so that a large object is never taken for the background."""
        small, to_source = _surveyed(image)
        height, width = small.shape[:2]
        everywhere, rows, terms, areas, border = _survey_points(height, width)
        low, high = cv2.minMaxLoc(small.reshape(height, -1))[:2]
        lift = _LIFT * (high - low) - min(low, 0) + 1e-12
        all_logs = np.log(np.add(small.reshape(height * width, -1).T, lift, dtype=float, order="C"))
        logs, least = all_logs.take(rows, 1), _LEAST_OUTLIER * np.log((high + lift) / (low + lift))
        weights, judged, last = np.zeros((len(logs), 6)), np.arange(len(rows)) < border, (0, b"")
        weights[:, 0] = _median(logs[:, :border])
        for used, with_inside in _ROUNDS:
            count = len(rows) if with_inside else border
            misfit = _squares(logs[:, :count] - weights @ terms[:, :count])
            bound = (_OUTLIER * _median(misfit[judged[:count]]) ** 0.5 + least) ** 2
            trusted = misfit <= bound
            if last == (last := (used, trusted.tobytes())):
                continue  # The fit would be the same again.
            judged[border:count], shares = trusted[border:], areas[:count] * trusted
            weighted = terms[:used, :count] * shares
            hessian = weighted @ terms[:used, :count].T
            hessian += _RIDGE[:used, :used] * max(hessian[0, 0], 1)
            weights[:, :used] = cv2.solve(hessian, weighted @ logs[:, :count].T)[1].T
        outliers = _squares(all_logs - weights @ everywhere) > bound
        x, y, across, down = cv2.boundingRect(outliers.view(np.uint8).reshape(height, width))
        to_image = to_image @ to_source
        marked = project(to_image, np.array([(x, y), (x + across, y + down)]) - 0.5) if across else None
        return cls(weights.T, zoom(2 / max(height, width), (-1, -1)) @ np.linalg.inv(to_image), lift, marked)

    def difference(self, image: Array, to_image: Array) -> tuple[Array, Array]:
        """How far each pixel is from the paper, and how much brighter. Both are linear in coverage."""
        height, width = image.shape[:2]
        coarse = (min(height, _LIGHT_SIDE), min(width, _LIGHT_SIDE))
        points = move(self.to_unit @ to_image @ resized(image.shape, coarse), pixel_grid(*coarse))
        gain = np.exp(-(monomials(points[None], 2)[0].T @ self.weights).astype(np.float32)).reshape(*coarse, -1)
        ratio = np.add(image, np.float32(self.lift), dtype=np.float32)
        ratio *= cv2.resize(gain, (width, height))
        if image.ndim == 2:
            return np.abs(ratio - 1), ratio - 1
        brighter, red, yellow = cv2.split(cv2.transform(ratio, _LESS_ONE))
        return cv2.magnitude(brighter, cv2.magnitude(red, yellow)), brighter
