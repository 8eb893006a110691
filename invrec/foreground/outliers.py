"""Hot pixels and no-data values, which would otherwise set the range of a whole image."""

import cv2
import numpy as np

from invrec.geometry.matrices import Array
from invrec.geometry.sampling import filled_from_nearest

_SAMPLED = 20_000  # The ordinary range is taken from this many pixels.
_TAIL = 0.001  # This share of them is left out of that range at either end.
_WILD, _NO_DATA = 1.0, 4.0  # A hot pixel and a no-data value lie outside that range by these multiples of it.
# Hot pixels come in clusters of at most this size, and are at most this share of a large image.
_LARGEST_CLUSTER, _MOST_HOT = 4, 1e-4
_NEIGHBOURHOOD = (7, 7)  # Noise averages out over this window.
_LEAST_STRUCTURE = 0.5  # If blurring leaves less than this share of the range, the other pixels are only noise.


def without_outliers(image: Array) -> Array:
    """An image from `read_image`, with those values filled in from the nearest ordinary pixels."""
    colour = image[..., :3] if image.ndim == 3 else image
    step = max(1, round(np.sqrt(image.shape[0] * image.shape[1] / _SAMPLED)))
    least, greatest = float(colour.min()), float(colour.max())
    sample = colour[::step, ::step]
    sample = sample.ravel() if image.dtype == np.uint8 else sample[(least < sample) & (sample < greatest)]
    if not sample.size:
        return image
    tail = int(_TAIL * sample.size)
    ranks = [tail, sample.size - 1 - tail]
    is_bytes = image.dtype == np.uint8  # Counting bytes is ten times as quick as partitioning.
    low, high = (
        np.bincount(sample).cumsum().searchsorted(ranks, "right") if is_bytes else np.partition(sample, ranks)[ranks]
    ).tolist()
    reach = _WILD * (high - low)
    if not reach or (low - reach <= least and greatest <= high + reach):
        return image
    pixels = colour.reshape(*image.shape[:2], -1)
    wild = _isolated(((pixels < low - reach) | (pixels > high + reach)).any(2))
    far = [value for value in (least, greatest) if max(low - value, value - high) > _NO_DATA * (high - low)]
    if far and image.dtype != np.uint8:
        missing = np.isin(pixels, np.array(far, image.dtype)).any(2)
        if _has_structure(pixels, ~(missing | wild), high - low):  # Otherwise they are a bright object in the dark.
            wild |= missing
    return filled_from_nearest(image, wild) if wild.any() else image


def _isolated(marked: Array) -> Array:
    """Return the marked pixels that lie in tiny clusters, if they are few. Many of them are a dotted object."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats(marked.view(np.uint8))
    tiny = (stats[:, cv2.CC_STAT_AREA] <= _LARGEST_CLUSTER)[labels] & marked
    return tiny if np.count_nonzero(tiny) <= max(_MOST_HOT * tiny.size, _LARGEST_CLUSTER) else np.zeros_like(tiny)


def _has_structure(pixels: Array, ordinary: Array, extent: float) -> bool:
    means = cv2.blur(np.where(ordinary, pixels.max(2), 0), _NEIGHBOURHOOD)
    means = means[cv2.erode(ordinary.view(np.uint8), np.ones(_NEIGHBOURHOOD, np.uint8)).view(bool)]
    return bool(means.size and np.ptp(means) > _LEAST_STRUCTURE * extent)
