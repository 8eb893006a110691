"""An image as the scene search reads it: smooth channels and their edges, at every octave."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.matrices import Array
from invrec.search.scene.channels import SMOOTHING, channels_of, range_of


class Settings(NamedTuple):
    further_smoothing: float = 0.4  # An octave is blurred by this many pixels on top of the pyramid's own filter.
    reduced_smoothing: float = 0.55  # It is blurred by this many where the finer octaves were not smoothed.
    least_side: int = 24  # The coarsest octave has at least this many pixels a side.
    quantization: float = 0.35  # Rounding and JPEG leave this gradient in a flat patch, in grey levels a pixel.
    # An edge must be this many times the grain to propose a pose, and this many to count as evidence.
    grain_times: tuple[float, float] = (1.0, 3.0)
    most_grain: float = 1.5  # A stronger gradient than this is texture, and not grain.
    quietest: float = 0.05  # The grain is measured on this share of the image, the quietest.
    least_grainy: float = 0.2  # An image with grain on a smaller share of its pixels is a drawing.
    surroundings: float = 2.5  # The local contrast is taken over this many pixels of the next octave.


SETTINGS = Settings()

# A gradient below this is none at all, and the pixels within this window are near such a place.
_FLAT, _NEAR_FLAT = 1e-3, np.ones((7, 7), np.uint8)
_DRAWN = 0.25  # On a screen or in a drawing, at least this share of the pixels is flat.
_BORDER = cv2.BORDER_REPLICATE
FULL_SALIENCE = 100
"""`PackedPyramid.directions` has this length for an edge twice as strong as its surroundings, or more."""


class PackedPyramid(NamedTuple):
    """The octaves from ``finest`` on, end to end, one row a pixel. Pixel (x, y) of octave k lies at (x, y) * 2**k."""

    channels: Array
    """Brightness, two opponent colours and opacity; of a grey image, brightness alone. float32."""
    local_contrast: Array
    """The mean magnitude round about, and a margin for the grain."""
    directions: Array
    """The direction of the strongest change, with its angle doubled; that vector's length; and a spare. int8."""
    octaves: Array
    """Each octave has its first row, its width and its height."""
    finest: int
    depth: int
    """How many of the channels are in use."""


class Pyramid:
    hidden: tuple[Array, ...] = ()
    """Convex polygons in which nothing is to be looked at."""

    def __init__(self, channels: Array, most_octaves: int = 16, finer: "_FinerOctaves | None" = None) -> None:
        """``channels`` is as from `channels_of`, at the octave that follows the ``finer`` ones."""
        self._finer, sizes = finer, [each.shape[1::-1] for each in (*(finer.images if finer else ()), channels)]
        self.finest = len(sizes) - 1
        while min(sizes[-1]) >= 2 * SETTINGS.least_side and len(sizes) < most_octaves:
            sizes.append(((sizes[-1][0] + 1) // 2, (sizes[-1][1] + 1) // 2))
        starts = np.cumsum([0] * (1 + self.finest) + [width * height for width, height in sizes[self.finest :]])
        self.packed = PackedPyramid(
            np.empty((starts[-1], channels.shape[2]), np.float32),
            np.empty(starts[-1], np.float32),
            np.empty((starts[-1], 4), np.int8),
            np.column_stack([starts[:-1], sizes]).astype(np.int64),
            self.finest,
            3 if channels.shape[2] == 4 and not channels[..., 3].any() else channels.shape[2],
        )
        self.width, self.height = sizes[0]
        self.magnitudes: dict[int, Array] = {}
        self._further_margins: dict[int, np.float32] = {}
        self._fill(self.finest, channels, _first_smoothing(self.finest))
        for octave in range(self.finest + 1, len(sizes)):
            self._fill(octave, cv2.pyrDown(self.channels(octave - 1), borderType=_BORDER), SETTINGS.further_smoothing)

    @classmethod
    def of(cls, image: Array, finest: int = 0) -> "Pyramid":
        """Build an image's pyramid. Octaves finer than ``finest`` are worked out only where `near` asks for them."""
        images = [_grey_if_colourless(image)]
        while len(images) <= finest and min(images[-1].shape[:2]) >= 2 * SETTINGS.least_side:
            images.append(cv2.pyrDown(images[-1], borderType=_BORDER))
        ends = range_of(images[-1])
        channels = channels_of(images[-1], ends)
        return cls(channels, finer=_FinerOctaves(images[:-1], ends, channels.shape[2]))

    def without(self, polygons: Iterable[Array]) -> "Pyramid":
        other = copy(self)
        other.hidden = tuple(polygons)
        return other

    @property
    def n_octaves(self) -> int:
        return len(self.packed.octaves)

    def channels(self, octave: int) -> Array:
        return self._plane(self.packed.channels, octave)

    def near(self, octave: int, centres: Array, reach: Array) -> Array:
        """The `channels` of any octave, which hold within ``reach`` of some points of the image, (n, 2)."""
        if octave >= self.finest:
            return self.channels(octave)
        assert self._finer is not None
        return self._finer.channels(octave, np.hstack([centres - reach[:, None], centres + reach[:, None]]) / 2**octave)

    def local_contrast(self, octave: int) -> Array:
        return self._plane(self.packed.local_contrast, octave)

    def salience(self, octave: int, part: tuple[slice, ...]) -> Array:
        """The gradient magnitudes, over those round about and the margin for proposals."""
        return self.magnitudes[octave][part] / (self.local_contrast(octave)[part] - self._further_margins[octave])

    def directions(self, octave: int) -> Array:
        return self._plane(self.packed.directions, octave)

    @cached_property
    def has_colour(self) -> bool:
        chroma = self.channels(min(self.finest + 1, self.n_octaves - 1))[::2, ::2, 1:3]
        return any(np.ptp(chroma[..., axis]) > 2 for axis in range(chroma.shape[2]))

    @cached_property
    def is_drawn(self) -> bool:
        """Whether many pixels have no gradient at all. A camera's noise leaves none, except where it saturates."""
        inner = self.magnitudes[self.finest][1:-1:4, 1:-1]
        return bool(np.count_nonzero(inner < _FLAT) > _DRAWN * inner.size)

    def _plane(self, rows: Array, octave: int) -> Array:
        start, width, height = self.packed.octaves[octave].tolist()
        return rows[start : start + width * height].reshape(height, width, *rows.shape[1:])

    def _fill(self, octave: int, source: Array, smoothing: float) -> None:
        channels, local_contrast = self.channels(octave), self.local_contrast(octave)
        cv2.GaussianBlur(source, (5, 5), smoothing, channels, borderType=_BORDER)
        magnitude = _magnitudes(channels)
        around = cv2.GaussianBlur(cv2.pyrDown(magnitude), (0, 0), SETTINGS.surroundings)
        grain = _grain(magnitude, around)
        hinted, proven = (np.float32(max(SETTINGS.quantization, times * grain)) for times in SETTINGS.grain_times)
        around += proven
        cv2.resize(around, magnitude.shape[::-1], local_contrast)
        self.magnitudes[octave], self._further_margins[octave] = magnitude, proven - hinted
        words = self.packed.directions.view(np.uint32).ravel()
        _directions(channels, local_contrast, proven - hinted, self._plane(words, octave))


class _FinerOctaves:
    """Large objects are found in a reduced image, and only their last refinement needs these."""

    def __init__(self, images: list[Array], ends: tuple[float, float], depth: int) -> None:
        self.images, self._ends, self._depth = images, ends, depth
        self._planes: dict[int, Array] = {}
        self._pixels_read = [0] * len(images)

    def channels(self, octave: int, boxes: Array) -> Array:
        """Return an octave, filled within the ``boxes``. It is filled all over once the boxes have cost as much."""
        image = self.images[octave]
        height, width = image.shape[:2]
        if octave not in self._planes:
            # Pages of memory that are never touched cost nothing.
            self._planes[octave] = np.zeros((height, width, self._depth), np.float32)
        if self._pixels_read[octave] < height * width:
            corners = (boxes + np.array([-4, -4, 5, 5])).clip(0, (width, height) * 2).astype(int)
            self._pixels_read[octave] += int((corners[:, 2:] - corners[:, :2]).prod(1).sum())
            is_much = self._pixels_read[octave] >= height * width
            for box in [(0, 0, width, height)] if is_much else corners.tolist():
                self._fill(octave, *box)
        return self._planes[octave]

    def _fill(self, octave: int, left: int, top: int, right: int, bottom: int) -> None:
        if left < right and top < bottom:
            x, y = max(left - 2, 0), max(top - 2, 0)  # The blur needs this margin.
            channels = channels_of(self.images[octave][y : bottom + 2, x : right + 2], self._ends)
            cv2.GaussianBlur(channels, (5, 5), _first_smoothing(octave), channels, borderType=_BORDER)
            self._planes[octave][top:bottom, left:right] = channels[top - y : bottom - y, left - x : right - x]


def _first_smoothing(octave: int) -> float:
    return SETTINGS.reduced_smoothing if octave else SMOOTHING


def _grey_if_colourless(image: Array) -> Array:
    """Scans and the frames of grey cameras are often saved as RGB."""
    if image.shape[2:] != (3,) or np.ptp(image[::32, ::32], axis=2).any():
        return image
    red, green, blue = cv2.split(image)
    return red if np.array_equal(red, green) and np.array_equal(red, blue) else image


def _grain(magnitude: Array, around: Array) -> float:
    """The mean magnitude in the quietest places. Quite flat ones, as a black bar or a burnt-out sky, have none."""
    flat = cv2.dilate((magnitude[::2, ::2] < _FLAT).view(np.uint8), _NEAR_FLAT)[::4, ::4]
    grainy = around[::4, ::4][flat == 0]
    if len(grainy) <= SETTINGS.least_grainy * flat.size:
        return 0.0
    rank = round(SETTINGS.quietest * (len(grainy) - 1))
    return min(float(np.partition(grainy, rank)[rank]), SETTINGS.most_grain)


@inlined
def _tensor_row(channels: Array, y: int, tensor: Array) -> None:
    """The structure tensor along one row, from its second pixel on: xx, yy and xy."""
    depth, above, row, below = channels.shape[2], channels[y - 1].ravel(), channels[y].ravel(), channels[y + 1].ravel()
    if depth == 1:
        for x in range(tensor.shape[1]):
            across, down = row[x + 2] - row[x], below[x + 1] - above[x + 1]
            tensor[0, x], tensor[1, x], tensor[2, x] = across * across, down * down, across * down
        return
    for x in range(tensor.shape[1]):
        xx = yy = xy = np.float32(0)
        for c in range(4):
            across, down = row[4 * x + 8 + c] - row[4 * x + c], below[4 * x + 4 + c] - above[4 * x + 4 + c]
            xx, yy, xy = xx + across * across, yy + down * down, xy + across * down
        tensor[0, x], tensor[1, x], tensor[2, x] = xx, yy, xy


@kernel
def _magnitudes(channels: Array) -> Array:
    """Return the magnitude of the colour gradient."""
    height, width = channels.shape[:2]
    magnitude, tensor = np.zeros((height, width), np.float32), np.empty((3, max(width - 2, 0)), np.float32)
    for y in range(1, height - 1):
        _tensor_row(channels, y, tensor)
        for x in range(width - 2):
            magnitude[y, x + 1] = np.sqrt(tensor[0, x] + tensor[1, x]) * np.float32(0.5)
    return magnitude


@kernel
def _directions(channels: Array, local_contrast: Array, margin: float, words: Array) -> None:
    """Fill `PackedPyramid.directions`. Its four bytes are written as one word, so that the loop vectorizes."""
    height, width = channels.shape[:2]
    tensor = np.empty((3, max(width - 2, 0)), np.float32)
    words[0], words[-1], words[:, 0], words[:, -1] = 0, 0, 0, 0
    for y in range(1, height - 1):
        _tensor_row(channels, y, tensor)
        contrast, out = local_contrast[y, 1:], words[y, 1:]
        for x in range(width - 2):
            total = tensor[0, x] + tensor[1, x] + np.float32(1e-12)
            salience = np.sqrt(total) * np.float32(0.5) / (contrast[x] - margin)
            gain = min(salience, np.float32(2)) * np.float32(FULL_SALIENCE / 2) / total
            cos, sin = (tensor[0, x] - tensor[1, x]) * gain, (tensor[2, x] + tensor[2, x]) * gain
            out[x] = np.int32(cos) & 255 | (np.int32(sin) & 255) << 8 | np.int32(np.sqrt(cos * cos + sin * sin)) << 16
