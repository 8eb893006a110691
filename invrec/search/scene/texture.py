"""A template's printing or relief, ready to be laid over an image by its features alone."""

from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.compiled import kernel
from invrec.geometry.groups import MatrixGroup, generators
from invrec.geometry.matrices import Array, pixel_grid, window
from invrec.search.scene.patches import N_SIGNED, SIGNED_SHARE, Patch, combined, image_patch
from invrec.search.scene.pyramid import Pyramid


class Settings(NamedTuple):
    steps: int = 5  # Alignment takes at most this many steps, since look-alikes start within a pixel or two.
    # Only the share of the texture that matches pulls, so a step is lengthened by one over that share:
    least_shared: float = 0.3
    # A step moves the rim by at most this many pixels, since gradients say nothing about more.
    longest_step: float = 1.2
    at_rest: float = 0.04  # The score no longer changes once a step moves the rim by fewer pixels than this.
    # This share of the Hessian's mean diagonal is added to it, since rings fix no rotation and stripes no shift.
    damping: float = 0.02


SETTINGS = Settings()


_IDENTITY = np.eye(3)
_DEPTH = 8  # The number of features at each pixel, as `Patch.features` gives them.
_OWN, _SEEN, _SHARED, _GRADIENT = range(4)
"""The rows of `_sums`. The last is the first of six."""


class Texture:
    def __init__(self, patch: Patch, group: MatrixGroup) -> None:
        self._patch, self._group, self._side, self._weights = patch, group, len(patch.weights), patch.inner_weights()
        features = patch.features(patch.weights)
        self._features = features * _gains(np.einsum("yxc,yxc,yx->c", features, features, self._weights))
        difference = np.array([[-0.5, 0, 0.5]], np.float32)
        self._slopes = np.array([cv2.filter2D(self._features, -1, each) for each in (difference, difference.T)])

    def score(self, pyramid: Pyramid, pose: Array) -> float:
        """The score is 1 for the same texture, and about 0 for an unrelated one."""
        own, seen, shared = np.add.reduceat(self._compared(*self._seen_in(pyramid, pose))[:_GRADIENT], (0, N_SIGNED), 1)
        return float(combined(*(shared / np.sqrt(own * seen + 1e-9))))

    def aligned(self, pyramid: Pyramid, pose: Array) -> tuple[Array, float]:
        """The nearby pose at which the texture is most like the image, by Lucas-Kanade, and its score there."""
        features, weights = self._seen_in(pyramid, pose)
        sums = self._compared(features, weights)
        gains, (solver, own_gradient) = _gains(sums[_SEEN]), self._solver
        shared = sums[_SHARED] * gains
        if shared[:N_SIGNED].sum() < -shared.sum() / 2:  # Light and dark are exchanged.
            gains[:N_SIGNED] *= -1
        to_unit, warp = window(self._side, 1.0), np.eye(3)
        best = float(sums[_SHARED] @ gains), warp
        for _ in range(SETTINGS.steps):
            step = solver @ (sums[_GRADIENT:] @ gains / max(best[0], SETTINGS.least_shared) - own_gradient)
            length = np.abs(step).max() * self._side / 2
            if length < SETTINGS.at_rest:
                break
            warp = warp @ np.linalg.inv(self._group.matrix(step[None] * min(1, SETTINGS.longest_step / length))[0])
            sums = self._compared(features, weights, np.linalg.solve(to_unit, warp @ to_unit))
            if (score := float(sums[_SHARED] @ gains / np.sqrt(sums[_SEEN] @ gains**2 + 1e-9))) > best[0]:
                best = score, warp
        return pose @ best[1], best[0]

    def _seen_in(self, pyramid: Pyramid, pose: Array) -> tuple[Array, Array]:
        """The image's features under a pose, and the weights of those pixels that lie in the image."""
        seen = image_patch(pyramid, pose, self._side)
        features, weights = seen.features(self._patch.weights * seen.weights), self._weights * seen.weights
        features.reshape(-1, _DEPTH)[np.flatnonzero(weights == 0)] = 0
        return features, weights

    def _compared(self, seen: Array, weights: Array, frame: Array = _IDENTITY) -> Array:
        return _sums(self._features, self._slopes, self._weights, seen, weights, frame)

    @cached_property
    def _solver(self) -> tuple[Array, Array]:
        """The matrix from the gradient in `_sums` to a step of the group, and the texture's gradient against itself."""
        side, basis = self._side, generators(self._group)[:, :6] * (self._side / 2)
        points = window(side, 1.0) @ np.r_[pixel_grid(side, side), np.ones((1, side * side))]
        tensor = np.einsum("jyxc,kyxc->jkyx", self._slopes * self._weights[..., None], self._slopes).reshape(
            2, 2, 1, -1
        )
        hessian = basis @ ((tensor * points) @ points.T).swapaxes(1, 2).reshape(6, 6) @ basis.T
        hessian += (SETTINGS.damping * np.trace(hessian) / len(hessian) + 1e-9) * np.eye(len(hessian))
        own = self._compared(self._features * (self._weights > 0)[..., None], self._weights)
        return np.linalg.solve(hessian, basis), own[_GRADIENT:].sum(1)


def _gains(energies: Array) -> Array:
    """A factor for each feature, which gives the signed ones and the others their shares of a unit of energy."""
    parts = np.add.reduceat(energies, (0, N_SIGNED)) + 1e-6
    return np.sqrt((SIGNED_SHARE, 1 - SIGNED_SHARE) / parts).repeat((N_SIGNED, _DEPTH - N_SIGNED)).astype(np.float32)


@kernel
def _sums(known: Array, slopes: Array, own_weights: Array, seen: Array, weights: Array, frame: Array) -> Array:
    """Return weighted sums over the pixels for each feature, (9, 8), with ``seen`` read through an affine ``frame``.

    They are the energy of the texture, that of the image, their product, and the gradient of that product with respect
    to the six entries of an affine map.
    """
    side, depth, one = len(weights), np.uint64(known.shape[2]), np.float32(1)
    sums, row = np.zeros((_GRADIENT + 6, _DEPTH)), np.empty((7, _DEPTH), np.float32)
    own, across, down, flat = known.ravel(), slopes[0].ravel(), slopes[1].ravel(), seen.ravel()
    for y in range(side):
        row[:] = 0
        for x in range(side):
            if own_weights[y, x] == 0:
                continue
            u, v = frame[0, 0] * x + frame[0, 1] * y + frame[0, 2], frame[1, 0] * x + frame[1, 1] * y + frame[1, 2]
            u, v = min(u if u > 0 else 0.0, side - 1.001), min(v if v > 0 else 0.0, side - 1.001)
            right, below, unit_x = np.float32(u - int(u)), np.float32(v - int(v)), np.float32((2 * x + 1) / side - 1)
            at, upper = np.uint64(y * side + x) * depth, np.uint64(int(v) * side + int(u)) * depth
            lower, weight, own_weight = upper + np.uint64(side) * depth, weights[y, x], own_weights[y, x]
            for k in range(_DEPTH):
                c = np.uint64(k)
                value = (one - below) * (flat[upper + c] + right * (flat[upper + depth + c] - flat[upper + c]))
                value += below * (flat[lower + c] + right * (flat[lower + depth + c] - flat[lower + c]))
                by_x, by_y = own_weight * across[at + c] * value, own_weight * down[at + c] * value
                row[_OWN, k] += weight * own[at + c] * own[at + c]
                row[_SEEN, k] += weight * value * value
                row[_SHARED, k] += weight * own[at + c] * value
                row[3, k] += by_x * unit_x
                row[4, k] += by_x
                row[5, k] += by_y * unit_x
                row[6, k] += by_y
        unit_y = (2 * y + 1) / side - 1
        for k in range(_DEPTH):
            for each in range(_GRADIENT):
                sums[each, k] += row[each, k]
            for axis in range(2):
                sums[_GRADIENT + 3 * axis, k] += row[3 + 2 * axis, k]
                sums[_GRADIENT + 3 * axis + 1, k] += row[4 + 2 * axis, k] * unit_y
                sums[_GRADIENT + 3 * axis + 2, k] += row[4 + 2 * axis, k]
    return sums
