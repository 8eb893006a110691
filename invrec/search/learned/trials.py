"""An object under trial warps: each is normalized anew and read as a small image."""

from typing import NamedTuple

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.groups import Group, Similarity
from invrec.geometry.matrices import Array, affine, flip_where, move, pixel_grid, rotation_matrix, window
from invrec.geometry.moments import point_moments, upper_root
from invrec.geometry.sampling import sample
from invrec.search.view import View

EXTENT = 2.8  # A normalized image reaches this many standard deviations, and few objects reach further.


class Trials(NamedTuple):
    """Each field has one row a trial."""

    rotation: Array
    mirrored: Array
    parameters: Array

    def take(self, rows: Array | list[int]) -> "Trials":
        return Trials(*(column[rows] for column in self))

    @classmethod
    def grid(cls, rotations: Array, mirror: bool, starts: Array) -> "Trials":
        start, hand, step = np.indices((len(starts), 1 + mirror, len(rotations))).reshape(3, -1)
        return cls(rotations[step], hand > 0, starts[start])


class Subject:
    """One object, ready to be read under many trials. Here the group maps normalized coordinates to its own."""

    def __init__(self, cutout: Cutout, group: Group, size: int) -> None:
        self.group, self.size = group, size
        self.view = View(cutout, whiten=not isinstance(group, Similarity))
        self.to_image = cutout.to_image @ self.view.unit
        side = int(np.clip(1.3 * size * self.view.extent / EXTENT, 8, 96))
        self._canvas, self._to_canvas = self.view.reduced(side, 0.5)[0], self.view.to_canvas(side)
        plain = np.linalg.solve(self.view.unit, self.view.frame)
        self._upright = affine(upper_root(plain[:2, :2] @ plain[:2, :2].T), plain[:2, 2])

    def frames(self, trials: Trials) -> tuple[Array, Array]:
        """Return each trial's frame, from canonical coordinates to where the group acts, and whether it has no fold."""
        frames, unfolded = np.tile(self._upright, (len(trials.rotation), 1, 1)), np.ones(len(trials.rotation), bool)
        if trials.parameters.any():
            points, weights = self.view.mass(16)
            distinct, which = np.unique(
                np.vstack([0 * trials.parameters[0], trials.parameters]), axis=0, return_inverse=True
            )
            fine, moved, areas = self.group.unfolded(distinct, points[None], 5)
            moved[~fine], areas[~fine] = points, 1
            _, centres, covariances = point_moments(moved, weights / areas, 1e-6)
            coarse, which = affine(upper_root(covariances), centres), which.ravel()
            # These few points give only the change of frame, so that no warp means exactly the upright frame.
            frames, unfolded = coarse[which[1:]] @ np.linalg.solve(coarse[which[0]], self._upright), fine[which[1:]]
        return frames @ rotation_matrix(trials.rotation) @ flip_where(trials.mirrored), unfolded

    def images(self, trials: Trials, frames: Array) -> Array:
        points = move(frames @ window(self.size, EXTENT), pixel_grid(self.size, self.size))
        if trials.parameters.any():
            points = self.group.apply(trials.parameters, points)
        x, y = move(self._to_canvas, points).swapaxes(0, 1)
        return sample(self._canvas, x, y).reshape(-1, self.size, self.size)
