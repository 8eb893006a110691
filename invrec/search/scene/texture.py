"""A template's printing or relief, ready to be laid over an image by its features alone."""

from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.groups import MatrixGroup
from invrec.geometry.matrices import Array, move, pixel_grid, window
from invrec.geometry.sampling import resample
from invrec.search.scene.patches import PARTS, Patch, balanced, image_patch, texture_score
from invrec.search.scene.pyramid import Pyramid


class Settings(NamedTuple):
    steps: int = 5  # at most; look-alikes start within a pixel or two
    # Only the share of the texture that matches pulls, so a step is lengthened by one over that share:
    least_shared: float = 0.3
    longest_step: float = 1.2  # pixels at the rim, beyond which slopes say nothing
    at_rest: float = 0.04  # pixels that a step moves the rim, below which the score no longer changes
    damping: float = 0.02  # of the mean curvature: rings fix no turn, and stripes no shift


SETTINGS = Settings()


@cache
def _motions(group: MatrixGroup, side: int) -> Array:
    """How each parameter moves each pixel, (parameters, 2 * pixels), in pixels."""
    points = move(window(side, 1.0), pixel_grid(side, side))[None]
    axes = np.broadcast_to(np.eye(2, dtype=np.float32)[:, :, None], (2, 2, side * side))
    return np.hstack(list(group.gradient(np.zeros((2, group.n_parameters)), points.repeat(2, 0), axes))) * (side / 2)


class Texture:
    def __init__(self, patch: Patch, group: MatrixGroup) -> None:
        self.patch, self.group, self.side, self.weights = patch, group, len(patch.weights), patch.inner_weights()
        self.features = balanced(patch.features(patch.weights), self.weights)
        self._normal_equations: tuple[Array, Array] | None = None

    def seen_in(self, pyramid: Pyramid, pose: Array) -> tuple[Array, Array]:
        """The image's features there, and the weights of those that it holds."""
        seen = image_patch(pyramid, pose, self.side)
        return seen.features(self.patch.weights * seen.weights), self.weights * seen.weights

    def score(self, pyramid: Pyramid, pose: Array) -> float:
        return texture_score(self.features, *self.seen_in(pyramid, pose))

    def aligned(self, pyramid: Pyramid, pose: Array) -> tuple[Array, float]:
        """The nearby pose at which it is most like the image, and its score there. By Lucas-Kanade."""
        features, weights = self.seen_in(pyramid, pose)
        features = balanced(features, weights) * (weights > 0)[..., None]
        weighted = self.features * weights[..., None]
        if np.vdot(weighted[..., PARTS[0]], features[..., PARTS[0]]) < -np.vdot(weighted, features) / 2:
            features[..., PARTS[0]] *= -1
        halves = [np.ascontiguousarray(half) for half in np.split(features, 2, 2)]
        slopes, solver = self._prepared()
        to_unit, warp, best = window(self.side, 1.0), np.eye(3), (float(np.vdot(weighted, features)), np.eye(3))
        for _ in range(SETTINGS.steps):
            residual = features / np.float32(max(best[0], SETTINGS.least_shared)) - self.features
            step = solver @ np.einsum("kyxc,yxc->kyx", slopes, residual).ravel()
            length = np.abs(step).max() * self.side / 2
            if length < SETTINGS.at_rest:
                break
            warp = warp @ np.linalg.inv(self.group.matrix(step[None] * min(1, SETTINGS.longest_step / length))[0])
            frame = np.linalg.solve(to_unit, warp @ to_unit)
            frame[2] = 0, 0, 1
            features = np.dstack([resample(half, frame, weights.shape) for half in halves])
            energy = np.einsum("yxc,yxc,yx->", features, features, weights)
            best = max(
                best, (float(np.vdot(weighted, features) / np.sqrt(energy + 1e-9)), warp), key=lambda fit: fit[0]
            )
        return pose @ best[1], best[0]

    def _prepared(self) -> tuple[Array, Array]:
        if self._normal_equations is None:
            kernel = np.array([[-0.5, 0, 0.5]], np.float32)
            slopes = np.array([cv2.filter2D(self.features, -1, each) for each in (kernel, kernel.T)])
            weighted, motions = slopes * self.weights[..., None], _motions(self.group, self.side)
            tensor = np.einsum("jyxc,kyxc->jkyx", weighted, slopes).reshape(2, 2, -1)
            pulled = np.einsum("jkn,pkn->pjn", tensor, motions.reshape(len(motions), 2, -1)).reshape(len(motions), -1)
            curvature = pulled @ motions.T
            curvature += (SETTINGS.damping * np.trace(curvature) / len(curvature) + 1e-9) * np.eye(len(curvature))
            self._normal_equations = weighted, np.linalg.solve(curvature, motions).astype(np.float32)
        return self._normal_equations
