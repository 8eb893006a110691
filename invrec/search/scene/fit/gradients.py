"""Comparing the gradients of a template and of the image under it, pixel by pixel."""

from typing import NamedTuple

import numpy as np

from invrec.base.threads import threaded
from invrec.geometry.compiled import helper, kernel
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit.bilinear import WITHIN, along, gather, grid, locate, workspace
from invrec.search.scene.fit.ecc import by_size, fit_model
from invrec.search.scene.raster import Raster
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    # Edges above this share of the root mean square gradient count alike, so that light and gloss matter little.
    softness: float = 0.6
    rounding: float = 0.05  # A squared gradient below this, in grey levels a pixel, is only rounding.
    # Mean energies along a row or a column, between which it becomes a ruled line:
    line: tuple[float, float] = (0.2, 0.5)
    # The pixels of a ruled line get this weight, since staves and frames are shared by many things.
    line_weight: float = 0.06


SETTINGS = Settings()

EXACT = 0.97
"""The correlation of a copy that was taken as its example was, though it may lie between pixels or at another size."""
EXACT_AT_FIRST_LOOK = 0.95
"""The same where both are reduced, which leaves them a little different."""
PIXEL_FOR_PIXEL = 0.99
"""The correlation of the very pixels that were cut out. Only this vouches for an example with hardly any edges."""

FIRST_LOOK = 3
"""The gradients are correlated at first at up to this many times a template's coarsest radius."""

# A ruled line has at least this many pixels, since the stem of a letter crosses a tiny template too.
_SHORTEST_LINE = np.float32(30)


def correlations(scene: Scene, fits: Candidates, times: float, is_inner: bool = False) -> Array:
    """Return the correlations of the gradients and of the intensities, read at up to ``times`` the coarsest radius.

    Lines that run right across the template, along its rows or columns, count for little on either side. They are
    staves, wires, frames and rows of text, which many things share.
    """
    found = np.zeros((2, len(fits)))

    def correlate(group: tuple[Array, int, int, Array, float]) -> None:
        rows, template, size, channels, shrink = group
        raster = scene.gallery.raster(template, size, is_inner)
        found[:, rows] = _correlations(channels, shrink, raster, fits.pose[rows])

    threaded(correlate, by_size(scene, fits, times) if len(fits) else ())
    return found


def rough_correlations(scene: Scene, fits: Candidates) -> Array:
    return correlations(scene, fits, FIRST_LOOK)[0]


@helper
def _soften(plane: Array, width: int, weights: Array, floor: float, across: Array, down: Array) -> None:
    """Fill in the central differences of a flat raster, scaled towards unit length. Its rim has no weight."""
    count, half, energy, total = len(plane) - 2 * width, np.float32(0.5), np.float32(0), np.float32(1e-6)
    left, right, below, shares = plane[width - 1 :], plane[width + 1 :], plane[2 * width :], weights[width:]
    dx, dy = across[width:], down[width:]
    for i in range(count):
        dx[i], dy[i] = half * (right[i] - left[i]), half * (below[i] - plane[i])
    for i in range(count):
        energy, total = energy + shares[i] * (dx[i] * dx[i] + dy[i] * dy[i]), total + shares[i]
    knee = np.float32(SETTINGS.softness**2 * energy / total + floor)
    for i in range(count):
        gain = np.float32(1) / np.sqrt(dx[i] * dx[i] + dy[i] * dy[i] + knee)
        dx[i], dy[i] = dx[i] * gain, dy[i] * gain


@helper
def _from_own_colour(colours: Array, opacity: Array, within: Array, seen: Array) -> None:
    """Fill in each pixel's distance from a plain part's colour. That has one polarity whatever lies behind the part."""
    seen[:] = 0
    for channel in range(len(colours)):
        values, own, total = colours[channel], np.float32(0), np.float32(1e-9)
        for i in range(len(seen)):
            squared = opacity[i] * within[i] * opacity[i] * within[i] + np.float32(1e-6)
            # With so high a power, the middle of a thin stroke stands for it.
            weight = squared * squared * squared * squared
            own, total = own + weight * values[i], total + weight
        own /= total
        for i in range(len(seen)):
            seen[i] += (values[i] - own) * (values[i] - own)
    for i in range(len(seen)):
        seen[i] = np.sqrt(seen[i])


@helper
def _gradients(channels: Array, shrink: float, raster: Raster, points: Array, pose: Array) -> tuple[Array, float]:
    """Return five flat planes: the x and y gradients of the template's model, those of the image, and the weights.

    With them, the correlation of the pixels.
    """
    count, width, opacity, own = (
        raster.values.size,
        raster.values.shape[1],
        raster.opacity.ravel(),
        raster.weights.ravel(),
    )
    (corners, shares), colours = workspace(count), np.empty((channels.shape[2], count), np.float32)
    seen, model, planes = np.empty(count, np.float32), np.empty(count, np.float32), np.zeros((5, count), np.float32)
    locate(channels, pose, shrink, points, corners, shares)
    gather(channels, corners, shares, colours if raster.is_outline_only else colours[:3])
    within = shares[WITHIN]
    for i in range(count):
        within[i] *= own[i]
    if raster.is_outline_only:
        _from_own_colour(colours, opacity, within, seen)
    else:
        along(colours, raster.axis, seen)
    intensity_correlation = fit_model(raster.values.ravel(), opacity, seen, within, model)[0]
    left, right, below, weights = within[width - 1 :], within[width + 1 :], within[2 * width :], planes[4, width:]
    for i in range(count - 2 * width):  # A difference counts where both its pixels do.
        weights[i] = min(min(left[i], right[i]), min(within[i], below[i]))
    _soften(model, width, planes[4], 1e-9, planes[0], planes[1])
    _soften(seen, width, planes[4], SETTINGS.rounding, planes[2], planes[3])
    return planes, intensity_correlation


@helper
def _off_lines(across: Array, down: Array, weights: Array, width: int) -> Array:
    """Return a weight for each pixel: 1, or down to `Settings.line_weight` on a line along its row or its column."""
    height, zero, one = len(weights) // width, np.float32(0), np.float32(1)
    upright, energy = np.empty_like(weights), np.empty_like(weights)
    for i in range(len(weights)):
        xx, yy = across[i] * across[i], down[i] * down[i]
        cosine = (xx - yy) / (xx + yy + np.float32(1e-9))  # This is the cosine of the doubled angle.
        upright[i], energy[i] = cosine * abs(cosine), weights[i] * (xx + yy)
    rows, columns, heights = np.empty(height, np.float32), np.zeros(width, np.float32), np.zeros(width, np.float32)
    for y in range(height):
        start, total, length = np.uint64(y * width), zero, zero
        for x in range(np.uint64(width)):
            columns[x] += energy[start + x] * max(upright[start + x], zero)
            heights[x] += weights[start + x]
            total, length = total + energy[start + x] * max(-upright[start + x], zero), length + weights[start + x]
        rows[y] = total / max(length, _SHORTEST_LINE)
    for x in range(width):
        columns[x] /= max(heights[x], _SHORTEST_LINE)
    for y in range(height):
        start, along_row = np.uint64(y * width), rows[y]
        for x in range(np.uint64(width)):
            line = max(upright[start + x] * columns[x], -upright[start + x] * along_row)
            share = min(
                max((line - np.float32(SETTINGS.line[0])) / np.float32(SETTINGS.line[1] - SETTINGS.line[0]), zero), one
            )
            root = one - share * np.float32(1 - SETTINGS.line_weight**0.5)
            upright[start + x] = root * root
    return upright


@kernel
def _correlations(channels: Array, shrink: float, raster: Raster, poses: Array) -> Array:
    (height, width), found = raster.weights.shape, np.zeros((2, len(poses)))
    points = grid(raster.to_unit, height, width)
    for n in range(len(poses)):
        planes, found[1, n] = _gradients(channels, shrink, raster, points, poses[n])
        x, y, u, v, weights = planes[0], planes[1], planes[2], planes[3], planes[4]
        first, second = _off_lines(x, y, weights, width), _off_lines(u, v, weights, width)
        shared = known = seen = np.float32(0)
        for i in range(len(weights)):
            weight = weights[i] * min(first[i], second[i])
            shared += weight * (x[i] * u[i] + y[i] * v[i])
            known, seen = known + weight * (x[i] * x[i] + y[i] * y[i]), seen + weight * (u[i] * u[i] + v[i] * v[i])
        found[0, n] = min(shared / np.sqrt((known + 1e-9) * (seen + 1e-9)), 1)
    return found
