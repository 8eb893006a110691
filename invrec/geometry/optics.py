"""The differences between two images of one shape that come from the camera."""

import cv2
import numpy as np

from invrec.geometry.matrices import Array, zoom
from invrec.geometry.sampling import blur, derivatives, warp

_BLURS = (0.5, 0.75, 1.0)  # pixels by which one image may be softer than the other
_MOST_BLOOM = 0.4  # and by which exposure may move all its edges
_MOST_GAIN = 0.15  # the coverage of a thin part is judged from its own peak
_MARGIN = 3  # pixels, for the blur to spread into


def left_by_optics(first: Array, second: Array, to_second: Array) -> float:
    """The share of two coverages' squared difference that no blur, bloom or gain explains, in the coarser's pixels."""
    if np.count_nonzero(second) < np.count_nonzero(first):
        first, second, to_second = second, first, np.linalg.inv(to_second)
    first = np.pad(first, _MARGIN).astype(np.float32)
    second = warp(second.astype(np.float32), to_second @ zoom(1, (-_MARGIN, -_MARGIN)), first.shape)
    whole, pairs = cv2.norm(first, second, cv2.NORM_L2SQR), [(first, second)]
    for sigma in _BLURS:
        pairs += [(blur(first, sigma), second), (first, blur(second, sigma))]
    first, second = min(pairs, key=lambda pair: cv2.norm(*pair, cv2.NORM_L2SQR))
    ways = np.array([cv2.magnitude(*derivatives(first)).ravel(), first.ravel()])
    residual, limits = (second - first).ravel(), np.array([_MOST_BLOOM, _MOST_GAIN])
    amounts = np.linalg.solve(ways @ ways.T + 1e-6 * np.eye(2), ways @ residual).clip(-limits, limits)
    return min(float(np.sum((residual - amounts @ ways) ** 2)), float(residual @ residual)) / (whole + 1e-9)
