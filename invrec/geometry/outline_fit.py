"""Fitting points of one outline to another outline, robustly, for any group."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.groups import Group, Projective
from invrec.geometry.matrices import Array, move, window
from invrec.geometry.optimize import normal_equations
from invrec.geometry.outlines import Curve, spread

_SIDE, _EXTENT = 160, 1.3
_POINTS = 1024
_TO_MAP = np.linalg.inv(window(_SIDE, _EXTENT))


class OutlineMaps(NamedTuple):
    """Outlines that lie in the unit disc, each with a map from any place to its nearest point."""

    nearest: Array
    """(outlines, side * side)."""
    points: Array
    """(4, outlines * points): x, y and the normal."""

    @classmethod
    def of(cls, curves: list[Curve]) -> "OutlineMaps":
        points, normals = spread(curves, _POINTS, 0.008)
        x, y = np.rint(move(_TO_MAP, points.T)).astype(int).clip(0, _SIDE - 1)
        empty = np.ones((_SIDE, _SIDE), np.uint8)
        empty[y, x] = 0
        labels = cv2.distanceTransformWithLabels(empty, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)[1]
        point_of = np.zeros(labels.max() + 1, np.int16)
        point_of[labels[y, x]] = np.arange(_POINTS)
        return cls(point_of[labels].reshape(1, -1), np.c_[points, normals].T.astype(np.float32))

    def outline(self, number: int, count: int) -> Array:
        """``count`` even points of one outline, as (4, count)."""
        return self.points[:, number * _POINTS : (number + 1) * _POINTS : _POINTS // count]

    def look_up(self, outlines: Array, places: Array) -> tuple[Array, Array]:
        """For places (m, 2, n) beside m outlines: the offsets from the nearest points, and the normals there."""
        cells = np.clip(places * np.float32(_TO_MAP[0, 0]) + np.float32(_TO_MAP[0, 2] + 0.5), 0, _SIDE - 1).astype(
            np.int32
        )
        numbers = self.nearest.ravel().take((outlines * _SIDE**2)[:, None] + cells[:, 1] * _SIDE + cells[:, 0])
        found = self.points.take(numbers + (outlines * _POINTS)[:, None], 1).swapaxes(0, 1)
        return places - found[:, :2], found[:, 2:]


class Misfit(NamedTuple):
    """Each is (m, n), in the pixels of the points."""

    across: Array
    """The signed distance from the outline's tangent; positive outside."""
    squared: Array
    """The squared distance from the outline; very large where the two face different ways."""
    slope: Array
    """The gradient of ``across`` in the outline's coordinates, (m, 2, n)."""


def misfit(maps: OutlineMaps, outlines: Array, places: Array, linear: Array, normals: Array, sided: bool) -> Misfit:
    """How ``places``, which ``linear`` took from their own pixels, miss the outlines. ``normals`` are their own."""
    offsets, facing = maps.look_up(outlines, places)
    seen = linear.swapaxes(1, 2).astype(np.float32) @ facing
    gain = 1 / np.sqrt(seen[:, 0] ** 2 + seen[:, 1] ** 2 + np.float32(1e-20))
    across = (offsets[:, 0] * facing[:, 0] + offsets[:, 1] * facing[:, 1]) * gain
    # Within a map cell or two, distance along the outline is only rounding.
    along = np.maximum(np.abs(offsets[:, 0] * facing[:, 1] - offsets[:, 1] * facing[:, 0]) - np.float32(0.03), 0) * gain
    agreement = (seen[:, 0] * normals[0] + seen[:, 1] * normals[1]) * gain
    opposed = (agreement if sided else np.abs(agreement)) < 0.55
    return Misfit(across, across * across + along * along + np.float32(1e4) * opposed, facing * gain[:, None])


def closeness(squared: Array, tolerance: float) -> Array:
    """1 on the outline, a half at ``tolerance``, and soon nothing."""
    return 1 / (1 + squared * np.float32(1 / tolerance**2))


@dataclass
class OutlineFit:
    """The `Problem` of moving points onto outlines. The cost is the share of them that stays unexplained."""

    group: Group
    maps: OutlineMaps
    outlines: Array
    frames: Array
    """From the points' pixels to where the group acts, one for each problem."""
    points: Array
    """(2, n)."""
    normals: Array
    sided: bool
    tolerance: float

    def __post_init__(self) -> None:
        self._inner = move(self.frames, self.points)

    def misfit(self, parameters: Array, which: Array) -> Misfit:
        inner, linear = self._inner[which], self.frames[which, :2, :2]
        if isinstance(self.group, Projective):  # otherwise the parameters stay too small to change lengths
            linear = self.group.derivative(parameters, inner.mean(2, keepdims=True))[:, 0] @ linear
        return misfit(
            self.maps, self.outlines[which], self.group.apply(parameters, inner), linear, self.normals, self.sided
        )

    def __call__(self, parameters: Array, which: Array) -> tuple[Array, Array, Array]:
        across, squared, slope = self.misfit(parameters, which)
        near = closeness(squared, self.tolerance)
        weights = near * np.float32(1 / self.tolerance / np.sqrt(near.shape[1]))
        jacobian = self.group.gradient(parameters, self._inner[which], slope * weights[:, None])
        return 1 - near.mean(1), *normal_equations(jacobian, across * weights)
