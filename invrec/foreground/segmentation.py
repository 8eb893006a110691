"""Telling objects from the noise and the soft shadows on paper. Levels are shares of the objects' typical contrast."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import derivatives

NO_OBJECT = "no object stands out from the background"

_SMOOTHING = 0.9  # The contrast is blurred by this many pixels.
_PROBES = 50  # The paper is measured at this many points along each side.
# Pixels below the first level may be paper, and the paper's own level is this quantile of them.
_QUIET, _FLOOR_QUANTILE = 0.5, 0.3
_CLEAR, _NOTICEABLE, _ABOVE_NOISE = 12, 4, 2  # These are multiples of the grain, which is the paper's median gradient.
_SHARP, _LEAST_SHARP = 0.035, 8  # An edge has this gradient, and an object has at least this many edge pixels.
_BARE = 0.1  # A pixel is bare paper within this much of the floor.
# A patch is paper if this share of it is bare, and a part if it has this share of the objects' area.
_LEAST_PATCH = 0.02
_SHADOW_QUANTILE, _SHADOW_SLACK = 0.97, 1.15  # A hole may be as dark as the deepest shadow outside, and a little more.
_DEEPEST_IN_HOLE = 0.45  # Anything in a hole that is darker than this is part of the object.
# Shadows up to these levels are taken out of the objects, and from under their edges.
_DEEPEST_SHADOW, _DEEPEST_BESIDE = 0.8, 0.7
_THIN = 0.2  # A thin line stands out by this much from what is beside it.
# Pixels over which a shadow is averaged; and the share of them that must be background:
_SHADOW_WINDOW, _LEAST_OUTSIDE = (9, 9), 0.02
# `_typical_contrast` uses these to settle on a median.
_FAINTEST, _SAMPLED, _OUTLYING, _AT_LEAST_HALF, _SETTLING = 0.08, 5000, 40, 0.55, 4
_SQUARE_5, _SQUARE_7 = np.ones((5, 5), np.uint8), np.ones((7, 7), np.uint8)


class _Levels(NamedTuple):
    typical: float
    floor: float
    grain: float


def segment(contrast: Array, least_contrast: float) -> Array:
    """Set the noise and soft shadows in ``contrast`` to zero, and leave the objects' edges as soft as they are."""
    smooth = cv2.GaussianBlur(contrast, (5, 5), _SMOOTHING)
    slope = cv2.magnitude(*derivatives(smooth))
    typical, floor, grain = levels = _levels(smooth, slope, least_contrast)
    sharp = slope > max(_SHARP * typical, _NOTICEABLE * grain)
    if typical - floor < _CLEAR * grain or np.count_nonzero(sharp) < _LEAST_SHARP:
        raise BadInput(NO_OBJECT)
    bare = smooth < floor + max(_BARE * typical, _NOTICEABLE * grain)
    core = (smooth > (typical + floor) / 2).view(np.uint8)
    reach = cv2.dilate(core, _SQUARE_5)
    if not (reach | bare).all():  # There are shadows, pale parts or thin lines.
        reach = cv2.dilate(_objects(smooth, sharp, bare, core.view(bool), levels), _SQUARE_5)
    outside = (1 - reach).astype(np.float32)
    shadow = cv2.blur(contrast * outside, _SHADOW_WINDOW) / (cv2.blur(outside, _SHADOW_WINDOW) + _LEAST_OUTSIDE)
    shadow = cv2.min(shadow, _DEEPEST_BESIDE * typical)
    lifted = (contrast - shadow) / (1 - shadow / np.float32(typical))
    return cv2.threshold(lifted * reach, min(_ABOVE_NOISE * grain, _BARE * typical), 0, cv2.THRESH_TOZERO)[1]


def _levels(smooth: Array, slope: Array, least_contrast: float) -> _Levels:
    typical = _typical_contrast(smooth)
    probes = np.s_[:: max(1, len(smooth) // _PROBES), :: max(1, smooth.shape[1] // _PROBES)]
    quiet = smooth[probes] < _QUIET * typical
    if typical <= least_contrast or not quiet.any():
        raise BadInput(NO_OBJECT)
    return _Levels(typical, _quantile(smooth[probes][quiet], _FLOOR_QUANTILE), _quantile(slope[probes][quiet], 0.5))


def _objects(smooth: Array, sharp: Array, bare: Array, core: Array, levels: _Levels) -> Array:
    """A shadow fades into the paper without an edge; a pale part of the object is fenced in by one."""
    typical, _, grain = levels
    count, patches = cv2.connectedComponents((~sharp).view(np.uint8), connectivity=4)
    area = np.bincount(patches.ravel(), minlength=count)

    def are_paper(bare: Array) -> Array:
        return np.r_[False, (np.bincount(patches[bare], minlength=count) > _LEAST_PATCH * area)[1:]]

    # A fenced-in patch that is no darker than the shadow outside is paper too, seen through a hole.
    beside = cv2.dilate(core.view(np.uint8), _SQUARE_7, iterations=2).view(bool)
    if (shadow := smooth[beside][are_paper(bare)[patches[beside]]]).size:
        bare = bare | (smooth < min(_SHADOW_SLACK * _quantile(shadow, _SHADOW_QUANTILE), _DEEPEST_IN_HOLE * typical))
    is_paper = are_paper(bare)
    is_part = ~is_paper & (area > _LEAST_PATCH * np.count_nonzero(core))
    is_part[0] = False
    on_paper = is_paper.take(patches)
    objects = (core & ~(on_paper & (smooth < _DEEPEST_SHADOW * typical))).view(np.uint8)
    if is_part.any():
        objects |= cv2.dilate(is_part.take(patches).view(np.uint8), _SQUARE_5) & ~bare
    objects |= cv2.morphologyEx(smooth, cv2.MORPH_TOPHAT, _SQUARE_7) > max(_THIN * typical, _CLEAR * grain)
    return objects | (filled(objects) & ~on_paper & ~bare)


def _typical_contrast(smooth: Array) -> float:
    """The median of what is at least half as strong as that median, found from the top: the object may be tiny."""
    values = smooth[smooth > _FAINTEST * smooth.max()]
    if not values.size:
        return 0.0
    step = max(1, len(values) // _SAMPLED)
    values = np.sort(values[::step])
    level = values[-1 - min(len(values) // 4, max(_OUTLYING // step, _OUTLYING // 4))]
    for _ in range(_SETTLING):
        level = values[(values.searchsorted(np.float32(_AT_LEAST_HALF * level)) + len(values)) // 2]
    return float(level)


def _quantile(values: Array, share: float) -> float:
    rank = round(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


def filled(mask: Array) -> Array:
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    return cv2.drawContours(np.zeros_like(mask), outlines, -1, 1, cv2.FILLED)
