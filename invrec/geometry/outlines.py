"""Curves: traced from coverage to a fraction of a pixel, cleaned, and resampled."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from contourpy import contour_generator

from invrec.geometry.matrices import Array, project

_USUAL_RUN, _RUN_POWER = 0.04, 0.3  # a straight run beyond this share of the outline counts by this power of its length


@dataclass(frozen=True, eq=False)
class Curve:
    points: Array
    """(n, 2), with no point repeated. A closed curve does not return to its first."""
    closed: bool

    @cached_property
    def path(self) -> Array:
        """The points in order of travel, back to the first if the curve is closed."""
        return np.concatenate([self.points, self.points[:1]]) if self.closed else self.points

    @cached_property
    def distances(self) -> Array:
        """The arc length at each point of `path`."""
        return _running_sum(np.abs(self._complex[1:] - self._complex[:-1]))

    @cached_property
    def _complex(self) -> Array:
        return np.ascontiguousarray(self.path, float).view(complex)[:, 0]

    def length(self) -> float:
        return float(self.distances[-1])

    def at(self, distances: Array) -> Array:
        """The points at these arc lengths, (..., 2). Past its ends a closed curve goes round, and an open one stops."""
        distances = distances % self.distances[-1] if self.closed else distances
        return np.asarray(np.interp(distances, self.distances, self._complex))[..., None].view(float)

    def corners(self, tolerance: float) -> Array:
        """The arc lengths that part the curve into runs which are straight within ``tolerance``, in order."""
        points = np.ascontiguousarray(self.points, np.float32)
        kept = cv2.approxPolyDP(points, tolerance, self.closed)[:, 0]
        found = self.distances[_positions(points.view(np.int64)[:, 0], kept.view(np.int64)[:, 0])]
        return np.append(found, found[0] + self.length()) if self.closed else found

    def moved(self, matrix: Array) -> "Curve":
        return Curve(project(matrix, self.points), self.closed)


def _running_sum(values: Array) -> Array:
    """From zero."""
    sums = np.zeros(len(values) + 1)
    np.add.accumulate(values, out=sums[1:])
    return sums


def _positions(values: Array, sought: Array) -> Array:
    sought = np.sort(sought)
    return np.flatnonzero(sought[sought[:-1].searchsorted(values)] == values)


def without_repeats(points: Array) -> Array:
    x, y = points.T
    is_new = np.maximum(np.abs(x[1:] - x[:-1]), np.abs(y[1:] - y[:-1])) > 1e-9 * max(np.ptp(x), np.ptp(y))
    return points.copy() if is_new.all() else points[np.concatenate([[True], is_new])]


def trace(cover: Array, to_image: Array) -> list[Curve]:
    """The closed curves of half coverage, longest first. Each has the object on its left when y points up."""
    padded = cv2.copyMakeBorder(np.ascontiguousarray(cover), 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=0)
    lines = contour_generator(z=padded, line_type="Separate").lines(0.499 * float(padded.max()))
    paths = [without_repeats(project(to_image, np.asarray(line) - 1))[:-1] for line in lines]
    return sorted((Curve(path, True) for path in paths if len(path) >= 3), key=lambda curve: -curve.length())


def spread(curves: list[Curve], count: int, reach: float, straightness: float = 0) -> tuple[Array, Array]:
    """``count`` points along the curves, and their unit normals, taken over ``reach`` to either side.

    They are even, unless ``straightness`` is given: then long runs that are straight within it get fewer points.
    """
    knots = [curve.corners(straightness) if straightness else np.array([0, curve.length()]) for curve in curves]
    runs = [places[1:] - places[:-1] for places in knots]
    usual = _USUAL_RUN * sum(run.sum() for run in runs)
    worths = [
        _running_sum(np.minimum(run, usual * (run / usual) ** _RUN_POWER) if straightness else run) for run in runs
    ]
    starts = _running_sum(np.array([worth[-1] for worth in worths]))
    shares = (np.arange(count) + 0.5) * starts[-1] / count
    parts = np.split(shares, np.searchsorted(shares, starts[1:-1]))
    triples = np.concatenate(
        [
            curve.at(np.interp(part - start, worth, places)[:, None] + [-reach, 0, reach])
            for curve, part, start, worth, places in zip(curves, parts, starts, worths, knots, strict=False)
        ]
    )
    normals = (triples[:, 2] - triples[:, 0])[:, ::-1] * [1, -1]
    return triples[:, 1], normals / (np.hypot(*normals.T)[:, None] + 1e-12)
