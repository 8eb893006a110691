"""Where an object has probably gone since the last frame: by its velocity, and by optical flow."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array, affine, project, rotation_matrix, zoom
from invrec.search.result import Match


class Settings(NamedTuple):
    # The share of the velocity that is kept from frame to frame, so that one bad pose cannot turn it:
    memory: float = 0.5
    # Optical flow follows at most this many points. More would cost time and fix the motion no better.
    most_points: int = 32
    least_points: int = 6  # This many points must agree on a motion, since three fit any.
    working_side: int = 160  # The frames are halved until the points span fewer pixels than this.
    margin: int = 40  # The flow reads this many reduced pixels round the points, which is as far as it can reach.
    window: tuple[int, int] = (11, 11)  # Each point is matched in this window.
    levels: int = 3  # With this many levels, the flow's pyramid reaches as far as the margin.
    inlier_distance: float = 0.8  # A point agrees with a motion within this many reduced pixels.
    # A window is still the same thing if its pixels differ on average by less than this share of their spread.
    most_change: float = 0.6


SETTINGS = Settings()

_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.05)


class Velocity(NamedTuple):
    """An object's change of place, rotation and size in one frame."""

    x: float = 0.0
    y: float = 0.0
    rotation: float = 0.0
    """The rotation is in radians."""
    growth: float = 0.0
    """The logarithm of the ratio of sizes."""

    @classmethod
    def between(cls, before: Match, after: Match, frames: int) -> "Velocity":
        assert before.angle is not None and after.angle is not None and before.scale and after.scale
        period = 360 / after.symmetry if after.symmetry else 1e-9  # The pose may leap by a symmetry.
        degrees = (after.angle - before.angle + period / 2) % period - period / 2
        change = np.r_[after.centre - before.centre, np.radians(degrees), np.log(after.scale / before.scale)]
        return cls(*(change / frames).tolist())

    def blended(self, new: "Velocity") -> "Velocity":
        return Velocity(
            *(SETTINGS.memory * old + (1 - SETTINGS.memory) * each for old, each in zip(self, new, strict=True))
        )

    def motion(self, centre: Array, frames: int) -> Array:
        """The matrix that moves an object with that ``centre`` on, for so many frames."""
        linear = (
            np.exp(self.growth) * rotation_matrix(self.rotation * frames)[:2, :2]
        )  # No object goes on growing for long.
        return affine(linear, centre + frames * np.array(self[:2]) - linear @ centre)


class Flow(NamedTuple):
    motion: Array
    """The motion goes from the pixels of one frame to those of the next."""
    points: Array
    """These points moved with it, and are given in the next frame."""


def optical_flow(before: Array, after: Array, points: Array, guess: Array, may_stretch: bool) -> Flow | None:
    """The motion of most of the ``points``, by Lucas-Kanade and RANSAC. ``guess`` is a motion to start from."""
    points = points[((points >= 0) & (points < before.shape[1::-1])).all(1)]
    if len(points) < SETTINGS.least_points or before.shape != after.shape:
        return None
    points = points[:: -(-len(points) // SETTINGS.most_points)]
    expected = project(guess, points)
    step = 2 ** max(int(np.ceil(np.log2(np.ptp(points, axis=0).max() / SETTINGS.working_side + 1e-9))), 0)
    both = np.r_[points, expected.clip(0, before.shape[1::-1])]
    low, high = (
        (both.min(0) - SETTINGS.margin * step).clip(0).astype(int),
        (both.max(0) + SETTINGS.margin * step).astype(int),
    )
    first, second = _reduced([each[low[1] : high[1], low[0] : high[0]] for each in (before, after)], step)
    to_image = zoom(step, low)
    source, start = (((each - low) / step).astype(np.float32) for each in (points, expected))
    target, is_found, change = cv2.calcOpticalFlowPyrLK(
        first,
        second,
        source,
        start,
        None,
        None,
        SETTINGS.window,
        SETTINGS.levels,
        _CRITERIA,
        cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    is_same = (is_found[:, 0] > 0) & (change[:, 0] < SETTINGS.most_change * _spreads(first, source))
    if np.count_nonzero(is_same) < SETTINGS.least_points:
        return None
    estimate = cv2.estimateAffine2D if may_stretch else cv2.estimateAffinePartial2D
    matrix, inliers = estimate(
        source[is_same], target[is_same], ransacReprojThreshold=SETTINGS.inlier_distance, maxIters=50
    )
    if (
        matrix is None
        or np.count_nonzero(inliers) < SETTINGS.least_points
        or not 0.5 < np.linalg.det(matrix[:, :2]) < 2
    ):
        return None
    motion = to_image @ affine(matrix[:, :2], matrix[:, 2]) @ np.linalg.inv(to_image)
    return Flow(motion, project(to_image, target[is_same][inliers[:, 0] > 0].astype(float)))


def grey(image: Array) -> Array:
    """Convert an image from `read_image` to grey, in the same type."""
    if image.ndim == 2:
        return image
    plane = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    return plane if image.shape[2] == 3 else cv2.multiply(plane, np.ascontiguousarray(image[..., 3]), scale=1 / 255)


def _reduced(crops: list[Array], step: int) -> list[Array]:
    """Reduce the crops, and make them grey in eight bits with one gain for all."""
    crops = list(map(grey, crops))
    for _ in range(step.bit_length() - 1):
        crops = list(map(cv2.pyrDown, crops))
    if all(each.dtype == np.uint8 for each in crops):
        return crops
    low, high = float(crops[0].min()), float(crops[0].max())
    return [((each - low) * (255 / max(high - low, 1e-30))).clip(0, 255).astype(np.uint8) for each in crops]


def _spreads(image: Array, points: Array) -> Array:
    """The standard deviation in the window round each point."""
    offsets = np.arange(SETTINGS.window[0]) - SETTINGS.window[0] // 2
    x, y = ((points[:, axis, None].astype(int) + offsets).clip(0, image.shape[1 - axis] - 1) for axis in (0, 1))
    return image[y[:, :, None], x[:, None]].std((1, 2), dtype=np.float32)
