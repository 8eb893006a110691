"""The differences between two pictures of one shape that come from the camera."""

import cv2
import numpy as np

from invrec.geometry.matrices import Array
from invrec.geometry.sampling import blur, slopes

_BLURS = (0.0, 0.5, 0.75, 1.0)  # camera pixels by which one picture may be softer than the other
_MOST_BLOOM = 0.4  # and by which exposure may move all its edges
_MOST_GAIN = 0.15  # the coverage of a thin part is judged from its own peak


def explained_by_optics(known: Array, seen: Array, pixel: float) -> float:
    """How much of their squared difference goes with blur, bloom and gain. ``pixel`` is the camera's, in theirs."""
    pairs = [(known, seen)]
    for sigma in _BLURS[1:]:
        pairs += [(blur(known, sigma * pixel), seen), (known, blur(seen, sigma * pixel))]
    first, second = min(pairs, key=lambda pair: cv2.norm(*pair, cv2.NORM_L2SQR))
    ways = np.array([cv2.magnitude(*slopes(first)).ravel(), first.ravel()])
    residual, limits = (second - first).ravel(), np.array([_MOST_BLOOM * pixel, _MOST_GAIN])
    amounts = np.linalg.solve(ways @ ways.T + 1e-6 * np.eye(2), ways @ residual).clip(-limits, limits)
    left = min(float(np.sum((residual - amounts @ ways) ** 2)), float(residual @ residual))
    return float(cv2.norm(known, seen, cv2.NORM_L2SQR)) - left
