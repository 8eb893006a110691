"""Curves: traced from coverage to a fraction of a pixel, cleaned, and resampled."""

from typing import NamedTuple

import numpy as np
from contourpy import contour_generator

from invrec.geometry.matrices import Array, project


class Curve(NamedTuple):
    points: Array
    """(n, 2), with no point repeated. A closed curve does not return to its first."""
    closed: bool

    def path(self) -> Array:
        """The points in order of travel, back to the first if the curve is closed."""
        return np.vstack([self.points, self.points[:1]]) if self.closed else self.points

    def distances(self) -> Array:
        """The arc length at each point of `path`."""
        return np.r_[0, np.cumsum(np.hypot(*np.diff(self.path(), axis=0).T))]

    def length(self) -> float:
        return float(self.distances()[-1])

    def at(self, distances: Array) -> Array:
        """The points at these arc lengths, (..., 2). Past its ends a closed curve goes round, and an open one stops."""
        known, path = self.distances(), self.path()
        distances = distances % known[-1] if self.closed else distances
        return np.stack([np.interp(distances, known, path[:, axis]) for axis in (0, 1)], -1)

    def reversed(self) -> "Curve":
        """From the other end; a closed curve keeps its first point."""
        return Curve(np.roll(self.points[::-1], int(self.closed), 0), self.closed)

    def moved(self, matrix: Array) -> "Curve":
        return Curve(project(matrix, self.points), self.closed)


def without_repeats(points: Array) -> Array:
    steps = np.abs(np.diff(points, axis=0)).max(1, initial=0)
    return points[np.r_[True, steps > 1e-9 * np.ptp(points, axis=0).max()]]


def trace(cover: Array, to_image: Array) -> list[Curve]:
    """The closed curves of half coverage, longest first. Each has the object on its left when y points up."""
    padded = np.pad(cover, 1)
    lines = contour_generator(z=padded, line_type="Separate").lines(0.499 * float(padded.max()))
    paths = [without_repeats(project(to_image, np.asarray(line) - 1))[:-1] for line in lines]
    return sorted((Curve(path, True) for path in paths if len(path) >= 3), key=lambda curve: -curve.length())


def spread(curves: list[Curve], count: int, reach: float) -> tuple[Array, Array]:
    """``count`` points evenly along the curves, and their unit normals, taken over ``reach`` to either side."""
    lengths = np.array([curve.length() for curve in curves])
    places, starts = (np.arange(count) + 0.5) * lengths.sum() / count, np.r_[0, np.cumsum(lengths)]
    parts = np.split(places, np.searchsorted(places, starts[1:-1]))
    triples = np.concatenate(
        [curve.at((part - start)[:, None] + [-reach, 0, reach]) for curve, part, start in zip(curves, parts, starts, strict=False)]
    )
    normals = (triples[:, 2] - triples[:, 0])[:, ::-1] * [1, -1]
    return triples[:, 1], normals / (np.hypot(*normals.T)[:, None] + 1e-12)
