"""What lies within an outline, at a few pixels: whether a plain part is even, and whether a texture correlates."""

from functools import cache
from typing import NamedTuple

import numpy as np

from invrec.geometry.compiled import helper, kernel
from invrec.geometry.matrices import Array, move, pixel_grid, window
from invrec.search.scene import patches
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit.bilinear import WITHIN, gather, locate, workspace
from invrec.search.scene.patches import DARKEST, SOFTNESS, Interior
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    # A texture is correlated at this radius in pixels. Finer detail would need an exact pose.
    texture_radius: float = 15.0
    plain_radius: float = 30.0  # A plain inside is read at this radius in pixels, so that thin strokes have an inside.
    even: float = 8.0  # An inside whose colours spread by this many grey levels is half even.
    # A pixel in a gap could belong to the part if it is within this many spreads of the part's colour.
    same_colour: float = 3.0
    rounding: float = 0.5  # This many grey levels are added to that limit, for drawings with no noise.
    # The channels have these weights, since light changes brightness more than hue.
    uneven_light: tuple[float, ...] = (0.6, 1.0, 1.0)
    fewest_pixels: int = 5  # An inside with fewer pixels is too thin to judge.


SETTINGS = Settings()


def likeness(scene: Scene, fits: Candidates) -> Array:
    """Return the evenness of the image within a plain template, or its correlation with any other, from 0 to 1."""
    gallery, radii, found = scene.gallery, fits.radius(), np.zeros(len(fits))
    sides = patches.side_for(
        np.minimum(
            radii, np.where(gallery.is_outline_only[fits.template], SETTINGS.plain_radius, SETTINGS.texture_radius)
        )
    )
    octaves, blurs = patches.octave_for(scene.pyramid, radii, sides)
    groups: dict[tuple[int, int, int], list[int]] = {}
    for row, key in enumerate(zip(fits.template.tolist(), sides.tolist(), octaves.tolist(), strict=True)):
        groups.setdefault(key, []).append(row)
    for (template, side, octave), members in groups.items():
        rows, known = np.array(members), gallery.interior(template, side)
        channels = scene.pyramid.near(octave, fits.pose[rows, :2, 2], 1.5 * radii[rows])
        found[rows] = _likeness(channels, 0.5**octave, known, _points(side), fits.pose[rows], blurs[rows])
    return found


@cache
def _points(side: int) -> Array:
    return np.ascontiguousarray(move(window(side, 1.0), pixel_grid(side, side)), np.float32)


@helper
def _blur(plane: Array, side: int, sigma: float) -> None:
    """Blur in place with five taps. Rows run on into each other, which shows only on the square's unused rim."""
    near, far = np.exp(-0.5 / sigma**2), np.exp(-2 / sigma**2)
    total = 1 + 2 * near + 2 * far
    own, first, second = np.float32(1 / total), np.float32(near / total), np.float32(far / total)
    for step in (1, side):
        old, out = plane.copy(), plane[2 * step :]
        b, c, d, e = old[step:], old[2 * step :], old[3 * step :], old[4 * step :]
        for i in range(len(plane) - 4 * step):
            out[i] = own * c[i] + first * (b[i] + d[i]) + second * (old[i] + e[i])


@helper
def _median(values: Array) -> float:
    """Find the median to a four-thousandth of the range by bisection, which vectorizes where a partition does not."""
    low, high = values.min(), values.max()
    for _ in range(12):
        middle, below = (low + high) * np.float32(0.5), np.float32(0)
        for i in range(len(values)):
            below += np.float32(values[i] <= middle)
        low, high = (low, middle) if 2 * below >= len(values) else (middle, high)
    return high


@helper
def _evenness(known: Interior, colours: Array, within: Array) -> float:
    """Return 1 for an inside of one colour, falling to 0 for a patchy one, or one too thin to tell.

    It falls too where that colour runs on through the holes and bays, as on a bare sheet.
    """
    pixels, count, inside = np.empty_like(known.pixels), 0, 0
    for i in range(len(pixels)):
        if within[known.pixels[i]]:
            pixels[count], count, inside = known.pixels[i], count + 1, inside + (i < known.n_solid)
    if inside < SETTINGS.fewest_pixels:
        return 0.0
    squared, values = np.zeros(count, np.float32), np.empty(count, np.float32)
    for c in range(len(colours)):
        for i in range(count):
            values[i] = colours[c, pixels[i]] * SETTINGS.uneven_light[c]
        usual = _median(values[:inside])
        for i in range(count):
            squared[i] += (values[i] - usual) * (values[i] - usual)
    for i in range(count):
        values[i] = np.sqrt(squared[i])
    spread, filled = _median(values[:inside]), 0
    for i in range(inside, count):
        filled += values[i] < SETTINGS.same_colour * spread + SETTINGS.rounding
    return (1 - filled / max(count - inside, SETTINGS.fewest_pixels)) / (1 + (spread / SETTINGS.even) ** 2)


@helper
def _smoothed(plane: Array, matrix: Array) -> Array:
    """Apply ``matrix`` along the columns of a flat square, and transpose the result."""
    side = len(matrix)
    out, row = np.empty_like(plane), np.empty(side, np.float32)
    for y in range(side):
        row[:] = 0
        for k in range(side):
            weight, start = matrix[y, k], np.uint64(k * side)
            for x in range(np.uint64(side)):
                row[x] += weight * plane[start + x]
        for x in range(side):
            out[x * side + y] = row[x]
    return out


@helper
def _correlation(known: Interior, colours: Array, within: Array) -> float:
    """Return the correlation of the template's `Patch.edges` with the image's."""
    side, count = len(known.smoothing), len(within)
    energy, products, half = np.zeros(count, np.float32), np.zeros(count, np.float32), np.float32(0.5)
    for c in range(len(colours)):
        plane, x, y = colours[c], known.edges[c, side:], known.edges[3 + c, side:]
        left, right, below, own, shared = (
            plane[side - 1 :],
            plane[side + 1 :],
            plane[2 * side :],
            energy[side:],
            products[side:],
        )
        for i in range(count - 2 * side):
            across, down = half * (right[i] - left[i]), half * (below[i] - plane[i])
            own[i] += across * across + down * down
            shared[i] += across * x[i] + down * y[i]
    weighted, overall, total = np.empty_like(energy), np.float32(0), np.float32(1e-3)
    for i in range(count):
        within[i] *= known.weights[i]
        weighted[i] = within[i] * energy[i]
        overall, total = overall + weighted[i], total + within[i]
    around, overall = _smoothed(_smoothed(weighted, known.smoothing), known.smoothing), overall / total
    both = first = second = np.float32(0)
    for i in range(count):
        knee = np.float32(SOFTNESS**2) * (around[i] / known.weights_around[i] + overall) + np.float32(DARKEST)
        squared_gain = np.float32(1) / (energy[i] + knee)
        both += within[i] * products[i] * np.sqrt(squared_gain)
        first, second = first + within[i] * known.energy[i], second + weighted[i] * squared_gain
    return abs(both) / np.sqrt(first * second + 1e-9)


@kernel
def _likeness(channels: Array, shrink: float, known: Interior, points: Array, poses: Array, blurs: Array) -> Array:
    found, count = np.empty(len(poses)), points.shape[1]
    (corners, shares), colours = workspace(count), np.empty((min(channels.shape[2], 3), count), np.float32)
    for n in range(len(poses)):
        locate(channels, poses[n], shrink, points, corners, shares)
        gather(channels, corners, shares, colours)
        for c in range(len(colours)):
            _blur(colours[c], len(known.smoothing), blurs[n])
        within = shares[WITHIN]
        found[n] = _evenness(known, colours, within) if known.is_outline_only else _correlation(known, colours, within)
    return found
