"""How much of each pixel an object covers, from its contrast with the background."""

import cv2
import numpy as np

from invrec.foreground.extraction import FAINT
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import derivatives

_SHARP = 2  # A sharp edge rises within this many pixels.
_LEAST_INSIDE = 0.1  # An object is made of strokes if less than this share of its pixels is clear of the outline.
_FAINTER_QUANTILE = 1 / 16  # This share of the inside may be paler than full coverage.
_EVEN = 0.98  # An object has one intensity if its fainter parts reach this share of the strongest contrast.
_INTENSITIES_SAMPLED = 1000  # This many pixels fix a quantile well enough.


def coverage(contrast: Array) -> Array:
    """Divide the contrast by that of full coverage: the object's fainter parts, or near its edge the part beside it."""
    top = float(contrast.max())
    level = _full_level(contrast, top, _SHARP)
    if np.ndim(level):  # The intensities on a soft edge are not the object's own.
        rise = int(top / cv2.magnitude(*derivatives(contrast)).max())
        level = _full_level(contrast, top, rise) if rise > _SHARP else level
    return np.minimum(contrast / level, np.float32(1))


def _full_level(contrast: Array, top: float, rise: int) -> Array:
    """One number for an object of one intensity, and otherwise one a pixel."""
    square = np.ones((2 * rise + 1,) * 2, np.uint8)
    nearby, marked = cv2.dilate(contrast, square), (contrast > FAINT * top).view(np.uint8)
    inside = cv2.erode(marked, square).view(bool)
    intensities = cv2.erode(nearby, square)[inside]  # This is a closing, since a thin dark line may be a gap.
    if len(intensities) < _LEAST_INSIDE * np.count_nonzero(contrast):  # Only the middles of strokes are fully covered.
        intensities = nearby[contrast > 0.5 * top]
        intensities = intensities[intensities >= np.median(intensities)]
    intensities = intensities[:: max(1, len(intensities) // _INTENSITIES_SAMPLED)]
    rank = int(_FAINTER_QUANTILE * len(intensities))
    level = np.partition(intensities, rank)[rank]
    return level if level >= _EVEN * top else np.where(inside, level, np.maximum(nearby, level))
