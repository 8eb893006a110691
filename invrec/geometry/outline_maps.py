"""Outlines, ready to have points fitted to them."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array, move, window
from invrec.geometry.outlines import Curve, spread

_SIDE, _EXTENT = 160, 1.3  # pixels of a map of nearest points, and the radii that it reaches
_POINTS = 1024  # along an outline: about two for each pixel of the map
_NORMAL_REACH = 0.008  # in radii
_TO_MAP = np.linalg.inv(window(_SIDE, _EXTENT))
MAP_COLUMNS: dict[str, tuple[Any, ...]] = {"nearest": ("i2", _SIDE, _SIDE), "points": ("f4", _POINTS, 4)}
"""The types and shapes of one outline's arrays."""


class OutlineMaps(NamedTuple):
    """Outlines that lie in the unit disc, each with a map from any place to its nearest point."""

    nearest: Array
    """(outlines, side, side)."""
    points: Array
    """(outlines, points, 4): x, y and the normal."""
    cells: float = float(_TO_MAP[0, 0])
    """In a unit length."""

    @classmethod
    def of(cls, curves: list[Curve]) -> "OutlineMaps":
        points, normals = spread(curves, _POINTS, _NORMAL_REACH)
        x, y = np.rint(move(_TO_MAP, points.T)).astype(int).clip(0, _SIDE - 1)
        empty = np.ones((_SIDE, _SIDE), np.uint8)
        empty[y, x] = 0
        labels = cv2.distanceTransformWithLabels(empty, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)[1]
        point_of = np.zeros(labels.max() + 1, np.int16)
        point_of[labels[y, x]] = np.arange(_POINTS)
        return cls(point_of[labels][None], np.c_[points, normals][None].astype(np.float32))

    def outlines(self, numbers: Array, count: int) -> Array:
        """``count`` even points of each, (m, count, 4)."""
        return self.points[numbers, :: _POINTS // count]
