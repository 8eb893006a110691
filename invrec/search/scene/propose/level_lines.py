"""Very many segmentations of one image: the level lines of its brightness and its colours, at every octave."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import cv2
import numpy as np

from invrec.base.threads import threaded
from invrec.geometry.compiled import helper, kernel
from invrec.geometry.matrices import Array, zoom
from invrec.search.scene.pyramid import Pyramid


class Settings(NamedTuple):
    # Brightness has this weight in a colour distance, since light changes it more than the hue.
    brightness_in_distance: float = 0.7
    colour_bin: float = 10.0  # Colours are counted in bins of this many grey levels, about the noise of an even patch.
    colour_spacing: float = 17.0  # The colours from which distances are taken lie this many grey levels apart.
    most_colours: int = 20  # An image has at most this many such colours, since each costs as much as a channel.
    colour_samples: int = 40_000  # This many pixels are counted to find them.
    even_share: float = 0.7  # Only this share of the pixels, the flattest, is counted, since edges mix colours.
    least_points: int = 18  # A line with fewer pixel crossings has no shape.
    # A line must run along edges that are, on average, this strong against their surroundings:
    least_salience: float = 0.85
    arc_points: int = 60  # A line with this many points is kept anyway, since it may hold a salient arc.


SETTINGS = Settings()

_BRIGHTNESS_LEVELS = (np.linspace(np.sqrt(10), np.sqrt(262), 30) ** 2 - 8).astype(np.float32)
"""Closer together in the dark, where an object's contrast is small too."""
_CHROMA_LEVELS = np.array([3, 7, 12, 19, 28, 40, 55, 75, 100], np.float32)
_CHROMA_LEVELS = np.r_[-_CHROMA_LEVELS[::-1], np.float32(0.01), _CHROMA_LEVELS]
_OPACITY_LEVELS = np.array([127], np.float32)
# Lines are traced at these distances from a colour, in grey levels. They range from noise to uneven light.
_COLOUR_DISTANCES = np.array([9, 14, 21, 31, 46], np.float32) ** 2
_STEP_X, _STEP_Y = np.array([1, 0, -1, 0]), np.array([0, 1, 0, -1])  # These lead to a pixel's four sides.


class Lines(NamedTuple):
    """Closed lines of one window, end to end, in its pixels. The higher side is on the left when y points up."""

    points: Array
    """The points are (n, 3): x, y and the salience of the edge there, which is negative on the image's border."""
    starts: Array
    shape: tuple[int, ...]
    """This is the shape of the window that they were traced in."""
    to_image: Array


class Window(NamedTuple):
    """Part of an octave."""

    octave: int
    rows: slice = slice(0, None)
    columns: slice = slice(0, None)


def level_lines(pyramid: Pyramid, window: Window, *, of_colours: bool = False) -> Lines:
    """``of_colours`` adds the lines round each common colour, which follow a plain part across any background."""
    channels = np.ascontiguousarray(pyramid.channels(window.octave)[window[1:]])
    planes = chain(_channels(pyramid, channels), _colour_distances(pyramid, window, channels) if of_colours else ())
    to_image = zoom(2.0**window.octave) @ zoom(1, (window.columns.start, window.rows.start))
    return trace(planes, pyramid.salience(window.octave, window[1:]), to_image)


def trace(planes: Iterable[tuple[Array, Array]], salience: Array, to_image: Array) -> Lines:
    """The lines of each plane at its levels, of which there may be 32."""
    shape, salience = salience.shape, cv2.copyMakeBorder(salience, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=-1)

    def follow(plane_and_levels: tuple[Array, Array]) -> tuple[Array, Array]:
        plane, levels = plane_and_levels
        return _follow(cv2.copyMakeBorder(plane, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=-1e9), levels, salience)

    points, lengths = zip(*threaded(follow, planes), strict=True)
    return Lines(np.concatenate(points), np.cumsum(np.concatenate([[0], *lengths])), shape, to_image)


def _channels(pyramid: Pyramid, channels: Array) -> Iterator[tuple[Array, Array]]:
    planes = cv2.split(channels)
    yield planes[0], _BRIGHTNESS_LEVELS
    if pyramid.has_colour:
        yield from ((chroma, _CHROMA_LEVELS) for chroma in planes[1:3])
    yield from ((opacity, _OPACITY_LEVELS) for opacity in planes[3:] if opacity.any())


def _colour_distances(pyramid: Pyramid, window: Window, channels: Array) -> Iterator[tuple[Array, Array]]:
    if not pyramid.has_colour:
        return
    scales = np.array([SETTINGS.brightness_in_distance, 1, 1], np.float32)
    planes = np.ascontiguousarray(np.moveaxis(channels[..., :3] * scales, 2, 0))
    for colour in _common_colours(pyramid, window, scales):
        yield _squared_distance(planes, colour), _COLOUR_DISTANCES


def _common_colours(pyramid: Pyramid, window: Window, scales: Array) -> Array:
    """The modes of the colours of even patches, which the next octave shows with less grain."""
    octave = min(window.octave + 1, pyramid.n_octaves - 1)
    part = tuple(slice(span.start // 2, span.stop and span.stop // 2) for span in (window.rows, window.columns))
    magnitude, channels = pyramid.magnitudes[octave][part], pyramid.channels(octave)[part]
    step = 1 + int(np.sqrt(magnitude.size / SETTINGS.colour_samples))
    magnitude, channels = magnitude[::step, ::step], channels[::step, ::step, :3] * scales
    even = channels[magnitude <= np.quantile(magnitude, SETTINGS.even_share)]
    cells = np.rint(even / SETTINGS.colour_bin).astype(int) @ [1 << 16, 1 << 8, 1]
    _, cell_of, counts = np.unique(cells, return_inverse=True, return_counts=True)
    means = np.stack([np.bincount(cell_of, channel) for channel in even.T], 1) / counts[:, None]
    colours: list[Array] = []
    while len(colours) < SETTINGS.most_colours and counts.any():
        colours.append(means[counts.argmax()])
        counts = counts * (np.linalg.norm(means - colours[-1], axis=1) > SETTINGS.colour_spacing)
    return np.array(colours, np.float32)


@kernel
def _squared_distance(planes: Array, colour: Array) -> Array:
    result = np.empty(planes.shape[1:], np.float32)
    for y in range(planes.shape[1]):
        for x in range(planes.shape[2]):
            a, b, c = planes[0, y, x] - colour[0], planes[1, y, x] - colour[1], planes[2, y, x] - colour[2]
            result[y, x] = a * a + b * b + c * c
    return result


@helper
def _crossings(plane: Array, levels: Array) -> tuple[Array, Array, int]:
    """Return how many levels each pixel is above, a bit for each that falls to its right, and the crossings in all."""
    ranks, falls, total = np.zeros(plane.shape, np.uint8), np.zeros(plane.shape, np.uint32), np.int32(0)
    for y in range(1, len(plane)):
        row, own, above, right = plane[y], ranks[y], ranks[y - 1], ranks[y, 1:]
        for level in levels:
            for x in range(len(row)):
                own[x] += row[x] > level
        for x in range(len(right)):
            falls[y, x] = ((1 << own[x]) - 1) >> right[x] << right[x]
            total += abs(np.int32(own[x]) - np.int32(right[x])) + abs(np.int32(own[x]) - np.int32(above[x]))
    return ranks.ravel(), falls.ravel(), int(total)


@kernel
def _follow(plane: Array, levels: Array, salience: Array) -> tuple[Array, Array]:
    """Marching squares at all levels in one scan. The plane's rim is below every level, so every line closes."""
    width, values, strengths = plane.shape[1], plane.ravel(), salience.ravel()
    ranks, untraced, room = _crossings(plane, levels)
    points, lengths = np.empty((room, 3), np.float32), np.empty(room // SETTINGS.least_points + 1, np.int64)
    steps, used, lines = _STEP_X + width * _STEP_Y, 0, 0
    for first in range(len(untraced)):
        if not untraced[first]:
            continue
        for rank in range(np.int64(ranks[first + 1]), np.int64(ranks[first])):
            if not untraced[first] >> rank & 1:
                continue
            # The line passes between a high pixel and its low neighbour on the side `side`.
            at, side, x, y, count, total = first, 0, first % width - 1, first // width - 1, 0, np.float32(0)
            while not count or at != first or side:
                # Unsigned indices need no wraparound, and a line turns too erratically for branches.
                high, low, point = np.uint64(at), np.uint64(at + steps[side]), np.uint64(used + count)
                untraced[high] &= ~np.uint32((side == 0) << rank)
                share = (values[high] - levels[rank]) / (values[high] - values[low])
                strength = strengths[high] + share * (strengths[low] - strengths[high]) if strengths[low] >= 0 else -1
                points[point, 0], points[point, 1] = x + share * _STEP_X[side], y + share * _STEP_Y[side]
                points[point, 2] = strength
                count, total = count + 1, total + np.float32(min(max(strength, 0), 2))
                ahead = (side + 1) & 3
                goes_on = np.int64(ranks[np.uint64(at + steps[ahead])] > rank)
                turns = goes_on & (ranks[np.uint64(at + steps[side] + steps[ahead])] > rank)
                at += (steps[ahead] & -goes_on) + (steps[side] & -turns)
                x += (_STEP_X[ahead] & -goes_on) + (_STEP_X[side] & -turns)
                y += (_STEP_Y[ahead] & -goes_on) + (_STEP_Y[side] & -turns)
                side = (ahead - goes_on - turns) & 3
            if count >= SETTINGS.arc_points or (
                count >= SETTINGS.least_points and total >= SETTINGS.least_salience * count
            ):
                lengths[lines] = count
                used, lines = used + count, lines + 1
    return points[:used], lengths[:lines]
