"""Poses from the correlation of a picture's colours with the image's, at one size and rotation.

Only the brightness loses its mean, so an even colour counts. That finds a small plain part whose edges are weak or
glossy, which the sweep over edge directions misses.
"""

from functools import reduce
from typing import NamedTuple

import cv2
import numpy as np

from invrec.base.threads import threaded
from invrec.geometry.matrices import Array, affine, project, zoom
from invrec.geometry.sampling import warp
from invrec.search.scene.pyramid import Pyramid


class Settings(NamedTuple):
    least_side: float = 14.0  # The root of the area, in pixels, that a reduced picture keeps. It shows a coarse shape.
    least_correlation: float = 0.6  # A glossy copy keeps this much.
    apart: float = 0.6  # Share of that root, within which only the highest peak is kept.
    noise: float = 4.0  # Squared grey levels that are added to the image's variance, so that a flat patch scores 0.


SETTINGS = Settings()


def correlation_peaks(pyramid: Pyramid, picture: Array, weights: Array, to_unit: Array, linear: Array) -> Array:
    """Poses with the 2 x 2 part ``linear``, the best first.

    The picture has the channels of `channels_of`, and ``to_unit`` goes from its pixels to unit coordinates.
    """
    to_image = affine(linear) @ to_unit
    side = np.sqrt(np.count_nonzero(weights) * abs(np.linalg.det(to_image)))
    octave = int(np.clip(np.log2(side / SETTINGS.least_side), pyramid.finest, pyramid.n_octaves - 1))
    corners = project(to_image, np.argwhere(weights > 0)[:, ::-1].astype(float))
    reach = np.ceil(np.abs(corners).max(0) / 2**octave).astype(int)
    frame, shape = np.linalg.solve(to_image, zoom(2**octave, -reach * 2**octave)), tuple(2 * reach[::-1] + 1)
    scores = _correlations(pyramid.channels(octave), warp(picture, frame, shape), warp(weights, frame, shape))
    window = np.ones((int(SETTINGS.apart * side / 2**octave) | 1,) * 2, np.uint8)
    y, x = np.nonzero((scores > SETTINGS.least_correlation) & (scores >= cv2.dilate(scores, window)))
    order, padded = np.argsort(-scores[y, x], kind="stable"), np.pad(scores, 1, "reflect")
    x, y = x[order], y[order]
    across = _vertex(padded[y + 1, x], scores[y, x], padded[y + 1, x + 2])
    down = _vertex(padded[y, x + 1], scores[y, x], padded[y + 2, x + 1])
    return affine(np.tile(linear, (len(x), 1, 1)), np.c_[x + across, y + down] * 2**octave)


def _correlations(channels: Array, picture: Array, weights: Array) -> Array:
    """Return the correlation with the picture's middle at each pixel."""
    weights = weights / (weights.sum() + np.float32(1e-9))
    planes, own = cv2.split(channels)[:3], np.array(cv2.split(picture)[: channels.shape[2]][:3])
    own[0] -= np.vdot(own[0], weights)

    def filtered(plane_and_kernel: tuple[Array, Array]) -> Array:
        plane, kernel = plane_and_kernel
        return cv2.filter2D(plane, -1, kernel, borderType=cv2.BORDER_REPLICATE)

    squares = reduce(cv2.add, (plane * plane for plane in planes[: len(own)]))
    mean, mean_square, *shared = threaded(
        filtered, [(planes[0], weights), (squares, weights), *zip(planes, weights * own, strict=False)]
    )
    variance = mean_square - mean**2
    return sum(shared) / np.sqrt((variance.clip(0) + SETTINGS.noise) * (np.vdot((own**2).sum(0), weights) + 1e-6))


def _vertex(before: Array, here: Array, after: Array) -> Array:
    """The offset of the top of the parabola through three values."""
    return (after - before) / (2 * (2 * here - before - after) + 1e-9)
