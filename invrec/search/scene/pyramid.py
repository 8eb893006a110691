"""An image as the scene search reads it: smooth channels and their edges, at every octave."""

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
_QUANTIZATION = 0.35  # grey levels a pixel: the gradient that rounding and JPEG leave in a flat patch
_GRAIN_TIMES = (1.0, 3.0)  # by which an edge must stand clear of the grain, to propose a pose and to prove one
_MOST_GRAIN = 1.5  # a gradient; anything coarser is texture
_QUIETEST = 0.05  # the share of an image on which its grain is measured
_FLAT, _NEAR_FLAT = 1e-3, np.ones((7, 7), np.uint8)
_LEAST_GRAINY = 0.2  # of an image; with less, it is a drawing
_SURROUNDINGS = 2.5  # pixels of the next octave, over which a neighbourhood's contrast is taken
_CHROMA_GAIN = 1.4  # cameras and JPEG blur colour more than brightness, which weakens its edges
_AXES = np.array([[0.299, 0.587, 0.114], [0.41, -0.41, 0], [0.24, 0.24, -0.48]], np.float32)
_AXES[1:] *= _CHROMA_GAIN
FULL_SALIENCE = 100
"""`PackedPyramid.directions` has this length for an edge twice as strong as its surroundings, or more."""


class PackedPyramid(NamedTuple):
    """All octaves end to end, one row a pixel. Pixel (x, y) of octave k lies at (x, y) * 2**k."""

    channels: Array
    """Brightness, two opponent colours and opacity; float32."""
    local_contrast: Array
    """The mean magnitude round about, and a margin for the grain."""
    directions: Array
    """The direction of the strongest change, with its angle doubled, and that vector's length; int8."""
    octaves: Array
    """Each one's first row, width and height."""


class Pyramid:
    hidden: tuple[Array, ...] = ()
    """Convex polygons in which nothing is to be looked at."""

    def __init__(self, channels: Array, most_octaves: int = 16) -> None:
        """``channels`` is as from `channels_of`."""
        sizes = [channels.shape[1::-1]]
        while min(sizes[-1]) >= 2 * _LEAST_SIDE and len(sizes) < most_octaves:
            sizes.append(((sizes[-1][0] + 1) // 2, (sizes[-1][1] + 1) // 2))
        starts = np.cumsum([0] + [width * height for width, height in sizes])
        self.packed = PackedPyramid(
            np.empty((starts[-1], 4), np.float32),
            np.empty(starts[-1], np.float32),
            np.zeros((starts[-1], 3), np.int8),
            np.c_[starts[:-1], sizes].astype(np.int64),
        )
        self.width, self.height = sizes[0]
        self.magnitudes: list[Array] = []
        self._further_margins: list[np.float32] = []
        for octave in range(len(sizes)):
            source = cv2.pyrDown(self.channels(octave - 1), borderType=cv2.BORDER_REPLICATE) if octave else channels
            self._fill(octave, source, _FURTHER_SMOOTHING if octave else SMOOTHING)

    @classmethod
    def of(cls, image: Array) -> "Pyramid":
        return cls(channels_of(image))

    def without(self, polygons: Iterable[Array]) -> "Pyramid":
        other = copy(self)
        other.hidden = tuple(polygons)
        return other

    @property
    def n_octaves(self) -> int:
        return len(self.packed.octaves)

    def channels(self, octave: int) -> Array:
        return self._plane(self.packed.channels, octave)

    def local_contrast(self, octave: int) -> Array:
        return self._plane(self.packed.local_contrast, octave)

    def salience(self, octave: int, part: tuple[slice, ...]) -> Array:
        """The gradient magnitudes, over those round about and the margin for proposals."""
        return self.magnitudes[octave][part] / (self.local_contrast(octave)[part] - self._further_margins[octave])

    def directions(self, octave: int) -> Array:
        return self._plane(self.packed.directions, octave)

    @cached_property
    def has_colour(self) -> bool:
        return bool(np.ptp(self.channels(min(1, self.n_octaves - 1))[::2, ::2, 1:3], axis=(0, 1)).max() > 2)

    @cached_property
    def flat_share(self) -> float:
        """Of the pixels that have no gradient at all. A camera's noise leaves none, except where it saturates."""
        return float(np.mean(self.magnitudes[0][1:-1:2, 1:-1:2] < _FLAT)) if min(self.width, self.height) > 2 else 0.0

    def _plane(self, rows: Array, octave: int) -> Array:
        start, width, height = self.packed.octaves[octave]
        return rows[start : start + width * height].reshape(height, width, *rows.shape[1:])

    def _fill(self, octave: int, source: Array, smoothing: float) -> None:
        channels, local_contrast = self.channels(octave), self.local_contrast(octave)
        cv2.GaussianBlur(source, (5, 5), smoothing, channels, borderType=cv2.BORDER_REPLICATE)
        magnitude, doubled = np.zeros(channels.shape[:2], np.float32), np.zeros((*channels.shape[:2], 2), np.float32)
        _strongest_change(channels, magnitude, doubled)
        around = cv2.GaussianBlur(cv2.pyrDown(magnitude), (0, 0), _SURROUNDINGS)
        grain = _grain(magnitude, around)
        hinted, proven = (np.float32(max(_QUANTIZATION, times * grain)) for times in _GRAIN_TIMES)
        cv2.resize(around + hinted, magnitude.shape[::-1], local_contrast)
        self.magnitudes.append(magnitude)
        self._further_margins.append(proven - hinted)
        _weigh(doubled, magnitude / local_contrast, self.directions(octave))
        local_contrast += proven - hinted


def _grain(magnitude: Array, around: Array) -> float:
    """The mean magnitude in the quietest places. Quite flat ones, as a black bar or a burnt-out sky, have none."""
    flat = cv2.dilate((magnitude[::2, ::2] < _FLAT).view(np.uint8), _NEAR_FLAT)[::4, ::4]
    grainy = around[::4, ::4][flat == 0]
    return min(float(np.quantile(grainy, _QUIETEST)), _MOST_GRAIN) if len(grainy) > _LEAST_GRAINY * flat.size else 0.0


def channels_of(image: Array, *, stretch: bool = True) -> Array:
    """An image from `read_image` as (h, w, 4) float32. Its range is stretched to 255, so exposure does not matter."""
    colour = image[..., :3] if image.ndim == 3 else image[..., None]
    low, high = (float(colour.min()), float(colour.max())) if stretch else (0, 255)
    channels = np.zeros((*image.shape[:2], 4), np.float32)
    for top in range(0, len(image), _BAND):
        scaled = (colour[top : top + _BAND] - np.float32(low)) * np.float32(255 / max(high - low, 1e-30))
        channels[top : top + _BAND, :, : colour.shape[2]] = cv2.transform(scaled, _AXES) if image.ndim == 3 else scaled
    if image.shape[2:] == (4,) and image[..., 3].min() < 255:
        channels *= image[..., 3:] / np.float32(255)
        channels[..., 3] = image[..., 3]
    return channels


@kernel
def _strongest_change(channels: Array, magnitude: Array, doubled: Array) -> None:
    """The size and the doubled direction of the colour gradient, from its structure tensor."""
    for y in range(1, channels.shape[0] - 1):
        for x in range(1, channels.shape[1] - 1):
            xx = yy = xy = np.float32(0)
            for channel in range(4):
                across = channels[y, x + 1, channel] - channels[y, x - 1, channel]
                down = channels[y + 1, x, channel] - channels[y - 1, x, channel]
                xx, yy, xy = xx + across * across, yy + down * down, xy + across * down
            total = xx + yy + np.float32(1e-12)
            magnitude[y, x] = np.sqrt(total) * np.float32(0.5)
            doubled[y, x, 0], doubled[y, x, 1] = (xx - yy) / total, (xy + xy) / total


@kernel
def _weigh(doubled: Array, salience: Array, directions: Array) -> None:
    for y in range(salience.shape[0]):
        for x in range(salience.shape[1]):
            length = min(salience[y, x], np.float32(2)) * np.float32(FULL_SALIENCE / 2)
            directions[y, x, 0], directions[y, x, 1] = doubled[y, x, 0] * length, doubled[y, x, 1] * length
            directions[y, x, 2] = np.sqrt(doubled[y, x, 0] ** 2 + doubled[y, x, 1] ** 2) * length
