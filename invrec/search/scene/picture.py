"""A picture as the scene search reads it: smooth tones and their edges, at every octave."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.compiled import kernel
from invrec.geometry.matrices import Array

SMOOTHING = 0.7
"""In pixels: enough that the direction of an edge does not follow the pixel grid."""

_FURTHER_SMOOTHING = 0.4  # what an octave needs on top of the pyramid's own filter
_LEAST_SIDE = 24
_BAND = 256  # rows that are converted at a time, to save memory
_QUANTIZATION = 0.35  # grey levels a pixel: the slope that rounding and JPEG leave in a flat patch
_GRAIN_TIMES = (1.0, 3.0)  # by which an edge must stand clear of the grain, to propose a pose and to prove one
_MOST_GRAIN = 1.5  # a slope; anything coarser is texture
_QUIETEST = 0.05  # the share of a picture on which its grain is measured
_FLAT, _NEAR_FLAT = 1e-3, np.ones((7, 7), np.uint8)
_LEAST_GRAINY = 0.2  # of a picture; with less, it is a drawing
_SURROUNDINGS = 2.5  # pixels of the next octave, over which a neighbourhood's busyness is taken
_CHROMA_GAIN = 1.4  # cameras and JPEG blur colour more than brightness, which weakens its edges
_AXES = np.array([[0.299, 0.587, 0.114], [0.41, -0.41, 0], [0.24, 0.24, -0.48]], np.float32)
_AXES[1:] *= _CHROMA_GAIN
FULL_SALIENCE = 100
"""`Pyramid.directions` has this length for an edge twice as strong as its surroundings, or more."""


class Pyramid(NamedTuple):
    """All octaves end to end, one row a pixel. Pixel (x, y) of octave k lies at (x, y) * 2**k."""

    tones: Array
    """Brightness, two opponent colours and opacity; float32."""
    busyness: Array
    """The mean slope round about, and a margin for the grain."""
    directions: Array
    """The direction of the strongest change, with its angle doubled, and that vector's length; int8."""
    octaves: Array
    """Each one's first row, width and height."""


class Picture:
    hidden: tuple[Array, ...] = ()
    """Convex polygons in which nothing is to be looked at."""

    def __init__(self, tones: Array, most_octaves: int = 16) -> None:
        """``tones`` is as from `tones_of`."""
        sizes = [tones.shape[1::-1]]
        while min(sizes[-1]) >= 2 * _LEAST_SIDE and len(sizes) < most_octaves:
            sizes.append(((sizes[-1][0] + 1) // 2, (sizes[-1][1] + 1) // 2))
        starts = np.cumsum([0] + [width * height for width, height in sizes])
        self.pyramid = Pyramid(
            np.empty((starts[-1], 4), np.float32),
            np.empty(starts[-1], np.float32),
            np.zeros((starts[-1], 3), np.int8),
            np.c_[starts[:-1], sizes].astype(np.int64),
        )
        self.width, self.height = sizes[0]
        self.slopes: list[Array] = []
        self._further_margins: list[np.float32] = []
        for octave in range(len(sizes)):
            source = cv2.pyrDown(self.tones(octave - 1), borderType=cv2.BORDER_REPLICATE) if octave else tones
            self._fill(octave, source, _FURTHER_SMOOTHING if octave else SMOOTHING)

    @classmethod
    def of(cls, image: Array) -> "Picture":
        return cls(tones_of(image))

    def without(self, polygons: Iterable[Array]) -> "Picture":
        other = copy(self)
        other.hidden = tuple(polygons)
        return other

    @property
    def n_octaves(self) -> int:
        return len(self.pyramid.octaves)

    def tones(self, octave: int) -> Array:
        return self._plane(self.pyramid.tones, octave)

    def busyness(self, octave: int) -> Array:
        return self._plane(self.pyramid.busyness, octave)

    def salience(self, octave: int, part: tuple[slice, ...]) -> Array:
        """The slopes, over those round about and the margin for proposals."""
        return self.slopes[octave][part] / (self.busyness(octave)[part] - self._further_margins[octave])

    def directions(self, octave: int) -> Array:
        return self._plane(self.pyramid.directions, octave)

    @cached_property
    def has_colour(self) -> bool:
        return bool(np.ptp(self.tones(min(1, self.n_octaves - 1))[::2, ::2, 1:3], axis=(0, 1)).max() > 2)

    def _plane(self, rows: Array, octave: int) -> Array:
        start, width, height = self.pyramid.octaves[octave]
        return rows[start : start + width * height].reshape(height, width, *rows.shape[1:])

    def _fill(self, octave: int, source: Array, smoothing: float) -> None:
        tones, busyness = self.tones(octave), self.busyness(octave)
        cv2.GaussianBlur(source, (5, 5), smoothing, tones, borderType=cv2.BORDER_REPLICATE)
        slope, doubled = np.zeros(tones.shape[:2], np.float32), np.zeros((*tones.shape[:2], 2), np.float32)
        _strongest_change(tones, slope, doubled)
        around = cv2.GaussianBlur(cv2.pyrDown(slope), (0, 0), _SURROUNDINGS)
        grain = _grain(slope, around)
        hinted, proven = (np.float32(max(_QUANTIZATION, times * grain)) for times in _GRAIN_TIMES)
        cv2.resize(around + hinted, slope.shape[::-1], busyness)
        self.slopes.append(slope)
        self._further_margins.append(proven - hinted)
        _weigh(doubled, slope / busyness, self.directions(octave))
        busyness += proven - hinted


def _grain(slope: Array, around: Array) -> float:
    """The mean slope in the quietest places. Quite flat ones, as a black bar or a burnt-out sky, have none."""
    flat = cv2.dilate((slope[::2, ::2] < _FLAT).view(np.uint8), _NEAR_FLAT)[::4, ::4]
    grainy = around[::4, ::4][flat == 0]
    return min(float(np.quantile(grainy, _QUIETEST)), _MOST_GRAIN) if len(grainy) > _LEAST_GRAINY * flat.size else 0.0


def tones_of(image: Array, *, stretch: bool = True) -> Array:
    """An image from `read_image` as (h, w, 4) float32. Its range is stretched to 255, so exposure does not matter."""
    colour = image[..., :3] if image.ndim == 3 else image[..., None]
    low, high = (float(colour.min()), float(colour.max())) if stretch else (0, 255)
    tones = np.zeros((*image.shape[:2], 4), np.float32)
    for top in range(0, len(image), _BAND):
        scaled = (colour[top : top + _BAND] - np.float32(low)) * np.float32(255 / max(high - low, 1e-30))
        tones[top : top + _BAND, :, : colour.shape[2]] = cv2.transform(scaled, _AXES) if image.ndim == 3 else scaled
    if image.shape[2:] == (4,) and image[..., 3].min() < 255:
        tones *= image[..., 3:] / np.float32(255)
        tones[..., 3] = image[..., 3]
    return tones


@kernel
def _strongest_change(tones: Array, slope: Array, doubled: Array) -> None:
    """The size and the doubled direction of the colour gradient, from its structure tensor."""
    for y in range(1, tones.shape[0] - 1):
        for x in range(1, tones.shape[1] - 1):
            xx = yy = xy = np.float32(0)
            for channel in range(4):
                across = tones[y, x + 1, channel] - tones[y, x - 1, channel]
                down = tones[y + 1, x, channel] - tones[y - 1, x, channel]
                xx, yy, xy = xx + across * across, yy + down * down, xy + across * down
            total = xx + yy + np.float32(1e-12)
            slope[y, x] = np.sqrt(total) * np.float32(0.5)
            doubled[y, x, 0], doubled[y, x, 1] = (xx - yy) / total, (xy + xy) / total


@kernel
def _weigh(doubled: Array, salience: Array, directions: Array) -> None:
    for y in range(salience.shape[0]):
        for x in range(salience.shape[1]):
            length = min(salience[y, x], np.float32(2)) * np.float32(FULL_SALIENCE / 2)
            directions[y, x, 0], directions[y, x, 1] = doubled[y, x, 0] * length, doubled[y, x, 1] * length
            directions[y, x, 2] = np.sqrt(doubled[y, x, 0] ** 2 + doubled[y, x, 1] ** 2) * length
