"""Warps of several groups, one after another (Eq. 23)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from invrec.geometry.groups import Group, MatrixGroup
from invrec.geometry.matrices import Array, fit_affine, pixel_grid, project


class WarpChain(NamedTuple):
    """Points, (n, 2), go through the last stage first, and through ``to_image`` in the end."""

    to_image: Array
    stages: list[tuple[Group, Array]]

    def forward(self, points: Array) -> Array:
        points = points.T[None]
        for group, parameters in self.stages[::-1]:
            points = group.apply(parameters, points)
        return project(self.to_image, points[0].T)

    def backward(self, pixels: Array) -> Array:
        points = project(np.linalg.inv(self.to_image), pixels).T[None]
        for group, parameters in self.stages:
            points = group.invert(parameters, points, 30)
        return points[0].T

    def matrix(self, window: Array, size: int) -> Array:
        """`forward` after ``window``; where it bends, the nearest affine map over ``size`` by ``size`` pixels."""
        matrix = self.to_image
        for group, parameters in self.stages:
            if not isinstance(group, MatrixGroup):
                return nearest_affine(lambda pixels: self.forward(project(window, pixels)), size)
            matrix = matrix @ group.matrix(parameters)[0]
        return matrix @ window


def nearest_affine(warp: Callable[[Array], Array], size: int) -> Array:
    pixels = pixel_grid(8, 8).T * (size - 1) / 7
    return fit_affine(pixels, warp(pixels))
