"""Fitting the warp between two images by least squares, for any group (Eq. 55 and 56c)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from invrec.geometry.groups import Affine, Group, Similarity
from invrec.geometry.matrices import Array, determinant, move
from invrec.geometry.optimize import normal_equations
from invrec.geometry.sampling import blur, sample

_LEAST_AREA_RATIO = 0.03  # a warp that squeezes part of the object further than this is about to fold
_QUADRATURE_SLACK = 0.03  # share of the mass that sampling alone may lose, which costs nothing
BLUR = 0.68
"""What the moving images get after the warp. The fixed image must have had it too."""


@dataclass
class Registration:
    """The `Problem` of laying several moving images over one fixed image.

    Fixed pixels go through an affine map, which gives ``points``, then through the group, then through
    ``to_moving``. The cost is the squared difference times ``weight``, plus the group's penalty times ``stiffness``.
    """

    group: Group
    fixed: Array
    """(layers, side, side). Layer 0 is coverage."""
    moving: Array
    """(images, layers, any, any, 3): each value and its slopes along x and y. The rim is zero."""
    image_of: Array
    """Each problem's moving image."""
    points: Array
    """(problems, 2, side * side)."""
    to_moving: Array
    weight: float
    stiffness: float
    allowed: Callable[[Array, Array], Array]
    """Which parameters, of which problems, may be used."""

    def __post_init__(self) -> None:
        count, layers, side = self.moving.shape[:3]
        self._atlas = self.moving.reshape(-1, side, 3)
        self._first_rows = side * np.arange(count * layers, dtype=np.float32).reshape(count, layers, 1)[self.image_of]
        self._penalty = self.stiffness * self.group.penalty()
        self._stiffness = np.diag(self._penalty)
        self._back = self.to_moving[:, :2, :2].swapaxes(1, 2).astype(np.float32)
        self._bends = not isinstance(self.group, Similarity | Affine)
        if self._bends:
            self._object = (self.fixed[0] > 0.4 * self.fixed[0].max()).astype(np.float32).ravel()
            self._object /= self._object.sum()
            self._half_mass = self.fixed[0].sum() / 2
            self._masses = self.moving[:, 0, :, :, 0].sum((1, 2))[self.image_of]
            across, down = (self.points[..., pixel] - self.points[..., 0] for pixel in (1, len(self.fixed[0])))
            self._hand = np.sign(determinant(np.stack([across, down], 1))).astype(np.float32)

    def __call__(self, parameters: Array, which: Array) -> tuple[Array, Array, Array]:
        points = self.points[which]
        cost, residual, slope = self._compared(parameters, which, points)
        curvature, pull = normal_equations(self.group.gradient(parameters, points, slope[:, 0]), residual[:, 0])
        for layer in range(1, len(self.fixed)):
            more = normal_equations(self.group.gradient(parameters, points, slope[:, layer]), residual[:, layer])
            curvature, pull = curvature + more[0], pull + more[1]
        return cost, self.weight * curvature + self._stiffness, self.weight * pull + self._penalty * parameters

    def cost(self, parameters: Array) -> Array:
        return self._compared(parameters, np.arange(len(parameters)), self.points)[0]

    def _compared(self, parameters: Array, which: Array, points: Array) -> tuple[Array, Array, Array]:
        """The costs, the residuals (m, layers, n), and their slopes where the group acts, (m, layers, 2, n)."""
        count, (layers, side, _) = len(which), self.fixed.shape
        seen = move(self.to_moving[which], self.group.apply(parameters, points))
        inside = seen.clip(0, self._atlas.shape[1] - 1)
        x = inside[:, 0].repeat(layers, 0)
        y = (inside[:, 1:] + self._first_rows[which]).reshape(x.shape)
        values = np.ascontiguousarray(sample(self._atlas, x, y).reshape(count, layers, -1, 3).swapaxes(2, 3))
        allowed, lost = self.allowed(parameters, which), 0.0
        if self._bends:
            area = self._hand[which, None] * _cell_areas(seen.reshape(count, 2, side, side))
            values *= (area > 0)[:, None, None]  # beyond a fold or the horizon lies a ghost of the object
            ratio = area / np.maximum(area @ self._object, 1e-9)[:, None]
            allowed = allowed & ((ratio < _LEAST_AREA_RATIO) @ self._object == 0)
            # What the warp pushes out of sight, or squeezes into few pixels, must still count.
            found = (values[:, 0, 0] * area).sum(1) / self._masses[which]
            lost = np.maximum(1 - _QUADRATURE_SLACK - found, 0) * self._half_mass
        # Blurring after the warp keeps both images equally sharp, however much the warp stretches one.
        values = blur(values.reshape(-1, side), BLUR).reshape(values.shape)
        values[:, :, 0] -= self.fixed.reshape(layers, -1)
        if self._bends:
            values *= np.sqrt(((1 + ratio) / 2).clip(0.5, 3))[:, None, None]
        residual = values[:, :, 0]
        cost = self.weight * (np.einsum("mln,mln->m", residual, residual) + lost) + self.penalty(parameters)
        return np.where(allowed, cost, np.inf), residual, self._back[which, None] @ values[:, :, 1:]

    def penalty(self, parameters: Array) -> Array:
        return parameters**2 @ self._penalty


def _cell_areas(grid: Array) -> Array:
    """The signed area of each cell of warped grids, (m, 2, side, side), as (m, side * side)."""
    side, flat = grid.shape[-1], grid.reshape(len(grid), 2, -1)
    # Row after row, as one run, is quicker than as a square; only the rim comes out wrong, and that is replaced.
    across = flat[..., side + 1 : 1 - side] - flat[..., side - 1 : -1 - side]
    down = flat[..., 2 * side :] - flat[..., : -2 * side]
    area = np.empty_like(grid[:, 0])
    area[:, 1:-1] = ((across[:, 0] * down[:, 1] - across[:, 1] * down[:, 0]) / 4).reshape(len(grid), -1, side)
    area[:, 1:-1, 0], area[:, 1:-1, -1] = area[:, 1:-1, 1], area[:, 1:-1, -2]
    area[:, 0], area[:, -1] = area[:, 1], area[:, -2]
    return area.reshape(len(grid), -1)
