"""How much of each pixel an object covers, from its contrast with the background."""

import cv2
import numpy as np

from invrec.foreground.extraction import FAINT
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import slopes

_SHARP = 2  # pixels that a sharp edge takes to rise
_LEAST_INSIDE = 0.1  # of the marked pixels; with less clear of the outline, the object is made of strokes
_FAINTER_TONES = 1 / 16  # this share of the inside may be paler than full coverage
_EVEN = 0.98  # of the strongest contrast: an object whose fainter tones reach this has one tone
_TONES_SAMPLED = 1000  # pixels, which fix a quantile well enough


def coverage(contrast: Array) -> Array:
    """The contrast over that of full coverage: the object's fainter tones, or near its edge the tone beside it."""
    top = float(contrast.max())
    level = _full_level(contrast, top, _SHARP)
    if np.ndim(level):  # the tones on a soft edge are not the object's own
        rise = int(top / cv2.magnitude(*slopes(contrast)).max())
        level = _full_level(contrast, top, rise) if rise > _SHARP else level
    return np.minimum(contrast / level, np.float32(1))


def _full_level(contrast: Array, top: float, rise: int) -> Array:
    """One number for an object of one tone, and otherwise one a pixel."""
    square = np.ones((2 * rise + 1,) * 2, np.uint8)
    nearby, marked = cv2.dilate(contrast, square), (contrast > FAINT * top).view(np.uint8)
    inside = cv2.erode(marked, square).view(bool)
    tones = cv2.erode(nearby, square)[inside]  # closed, since a thin dark line may be a gap
    if len(tones) < _LEAST_INSIDE * np.count_nonzero(contrast):  # only the middles of strokes are fully covered
        tones = nearby[contrast > 0.5 * top]
        tones = tones[tones >= np.median(tones)]
    tones = tones[:: max(1, len(tones) // _TONES_SAMPLED)]
    rank = int(_FAINTER_TONES * len(tones))
    level = np.partition(tones, rank)[rank]
    return level if level >= _EVEN * top else np.where(inside, level, np.maximum(nearby, level))
