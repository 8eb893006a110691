"""How much of each pixel an object covers, from its contrast with the background."""

import cv2
import numpy as np

from invrec.foreground.extraction import FAINT
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import slopes

_SQUARE_5 = np.ones((5, 5), np.uint8)
_LEAST_INSIDE = 0.1  # of the marked pixels; with less clear of the outline, the object is made of strokes
_FAINTER_TONES = 1 / 16  # this share of the inside may be paler than full coverage
_EVEN = 0.98  # of the strongest contrast: an object whose fainter tones reach this has one tone
_FOOT = (FAINT, 4 * FAINT)  # the part of an edge on which its softness is measured
_SHARP, _SOFT = 1.2, 2.2  # pixels over which the contrast falls by e there; a blur of one pixel gives 0.6


def coverage(contrast: Array) -> Array:
    """The contrast over that of full coverage: the object's fainter tones, or near its edge the tone beside it."""
    top = contrast.max()
    nearby, marked = cv2.dilate(contrast, _SQUARE_5), (contrast > FAINT * top).view(np.uint8)
    inside = cv2.erode(marked, _SQUARE_5).view(bool)
    tones = cv2.erode(nearby, _SQUARE_5)[inside]  # closed, since a thin dark line may be a gap
    if len(tones) < _LEAST_INSIDE * np.count_nonzero(contrast):  # only the middles of strokes are fully covered
        tones = nearby[contrast > 0.5 * top]
        tones = tones[tones >= np.median(tones)]
    tones = tones[:: max(1, len(tones) // 1000)]
    rank = int(_FAINTER_TONES * len(tones))
    level = np.partition(tones, rank)[rank]
    if level < _EVEN * top:
        # A soft edge reaches further in than the squares above, and its tones are not the object's own.
        softness = _softness(contrast / top, marked > inside) if level < 0.5 * top else 0.0
        level = np.where(inside, level, np.maximum(nearby, level)) * (1 - softness) + top * softness
    return np.minimum(contrast / level, np.float32(1))


def _softness(shares: Array, outline: Array) -> np.float32:
    """From 0 for a sharp outline to 1 for one that has no place but its middle."""
    foot = outline & (shares < _FOOT[1])
    if np.count_nonzero(foot) < 0.5 * np.count_nonzero(outline):
        return np.float32(0)
    slope = cv2.magnitude(*slopes(shares))
    reach = shares[foot].sum() / (slope[foot].sum() + 1e-9)
    return np.float32(np.clip((reach - _SHARP) / (_SOFT - _SHARP), 0, 1))
