"""Comparing the gradients of a template and of the image under it, pixel by pixel."""

from typing import NamedTuple

import numpy as np

from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit.ecc import along, fit_model, rasters, sample
from invrec.search.scene.pyramid import PackedPyramid
from invrec.search.scene.raster import Raster
from invrec.search.scene.scene import Scene

_SOFTNESS = 0.6  # of the root mean square gradient: stronger edges count alike, so that light and gloss matter little
_ROUNDING = 0.05  # squared grey levels a pixel, below which a gradient is only rounding
_SHORTEST_LINE = np.float32(30)  # pixels; the stem of a letter crosses a tiny template too
_LINE, _LINE_WEIGHT = (0.2, 0.5), 0.06  # the mean energy along a row or column, between which it becomes a line


class Products(NamedTuple):
    """Of the softened gradients, at each pixel of a raster."""

    known: Array
    seen: Array
    shared: Array
    weights: Array


def correlations(scene: Scene, fits: Candidates, largest: Array) -> Array:
    """Of the gradients, at radii up to ``largest``.

    Lines that run right across the template, along its rows or columns, count for little on either side. They are
    staves, wires, frames and rows of text, which many things share.
    """
    found = np.zeros(len(fits))
    for rows, raster, octave in rasters(scene, fits, largest):
        found[rows] = _correlations(scene.pyramid.packed, octave, raster, fits.pose[rows])
    return found


def products(scene: Scene, template: int, pose: Array, largest: float) -> Products:
    ((_, raster, octave),) = rasters(scene, Candidates.of([template], pose), np.array([largest]))
    known, seen, weights = _gradients(scene.pyramid.packed, octave, raster, np.ascontiguousarray(pose))
    return Products((known**2).sum(0) * weights, (seen**2).sum(0) * weights, (known * seen).sum(0) * weights, weights)


@inlined
def _softened(plane: Array, weights: Array, floor: float) -> Array:
    """Central differences, (2, h, w), scaled towards unit length."""
    gradients, energy, total = np.zeros((2, *plane.shape), np.float32), 0.0, 1e-6
    for y in range(1, plane.shape[0] - 1):
        for x in range(1, plane.shape[1] - 1):
            across, down = (plane[y, x + 1] - plane[y, x - 1]) / 2, (plane[y + 1, x] - plane[y - 1, x]) / 2
            gradients[0, y, x], gradients[1, y, x] = across, down
            energy, total = energy + weights[y, x] * (across * across + down * down), total + weights[y, x]
    knee = np.float32(_SOFTNESS**2 * energy / total + floor)
    for y in range(plane.shape[0]):
        for x in range(plane.shape[1]):
            gain = np.float32(1) / np.sqrt(gradients[0, y, x] ** 2 + gradients[1, y, x] ** 2 + knee)
            gradients[0, y, x] *= gain
            gradients[1, y, x] *= gain
    return gradients


@inlined
def _from_own_colour(colours: Array, opacity: Array, seen: Array) -> None:
    """Each pixel's distance from a plain part's colour, which has one polarity whatever lies behind the part."""
    own, total = np.zeros(4), 1e-9
    for y in range(seen.shape[0]):
        for x in range(seen.shape[1]):
            weight = np.float64(opacity[y, x]) ** 8  # so that the middles of thin strokes stand for them
            total += weight
            for c in range(4):
                own[c] += weight * colours[y, x, c]
    for y in range(seen.shape[0]):
        for x in range(seen.shape[1]):
            squared = 0.0
            for c in range(4):
                squared += (colours[y, x, c] - own[c] / total) ** 2
            seen[y, x] = np.sqrt(squared)


@kernel
def _gradients(packed: PackedPyramid, octave: int, raster: Raster, pose: Array) -> tuple[Array, Array, Array]:
    """Of the template's model and of the image, and the weights of the pixels whose neighbours count too."""
    seen, within, model = np.empty_like(raster.values), np.empty_like(raster.values), np.empty_like(raster.values)
    colours = np.empty((*seen.shape, 4), np.float32)
    sample(packed, octave, raster, pose, colours, within)
    if raster.is_plain:
        _from_own_colour(colours, raster.opacity * within, seen)
    else:
        along(colours, raster.axis, seen)
    fit_model(raster, seen, within, model)
    weights = np.zeros_like(within)
    for y in range(1, within.shape[0] - 1):
        for x in range(1, within.shape[1] - 1):
            weights[y, x] = min(within[y, x - 1], within[y, x + 1], within[y - 1, x], within[y + 1, x])
    return _softened(model, weights, 1e-9), _softened(seen, weights, _ROUNDING), weights


@inlined
def _off_lines(gradients: Array, weights: Array) -> Array:
    """For each pixel, 1; or down to `_LINE_WEIGHT` where it lies on a line along its row or its column."""
    height, width = weights.shape
    upright, rows, columns = np.empty_like(weights), np.zeros((2, height), np.float32), np.zeros((2, width), np.float32)
    zero, one = np.float32(0), np.float32(1)
    for y in range(height):
        for x in range(width):
            xx, yy = gradients[0, y, x] ** 2, gradients[1, y, x] ** 2
            cosine = (xx - yy) / (xx + yy + np.float32(1e-9))  # of the doubled angle
            upright[y, x] = cosine * abs(cosine)
            columns[0, x] += weights[y, x] * (xx + yy) * max(upright[y, x], zero)
            rows[0, y] += weights[y, x] * (xx + yy) * max(-upright[y, x], zero)
            columns[1, x] += weights[y, x]
            rows[1, y] += weights[y, x]
    rows[1], columns[1] = np.maximum(rows[1], _SHORTEST_LINE), np.maximum(columns[1], _SHORTEST_LINE)
    for y in range(height):
        for x in range(width):
            along_row, along_column = rows[0, y] / rows[1, y], columns[0, x] / columns[1, x]
            line = max(upright[y, x] * along_column, -upright[y, x] * along_row)
            share = min(max(np.float32((line - _LINE[0]) / (_LINE[1] - _LINE[0])), zero), one)
            upright[y, x] = (one - share * np.float32(1 - np.sqrt(_LINE_WEIGHT))) ** 2
    return upright


@kernel
def _correlations(packed: PackedPyramid, octave: int, raster: Raster, poses: Array) -> Array:
    found = np.zeros(len(poses))
    for n in range(len(poses)):
        known, seen, weights = _gradients(packed, octave, raster, poses[n])
        first, second = _off_lines(known, weights), _off_lines(seen, weights)
        shared, known_energy, seen_energy = 0.0, 1e-9, 1e-9
        for y in range(weights.shape[0]):
            for x in range(weights.shape[1]):
                weight = weights[y, x] * min(first[y, x], second[y, x])
                shared += weight * (known[0, y, x] * seen[0, y, x] + known[1, y, x] * seen[1, y, x])
                known_energy += weight * (known[0, y, x] ** 2 + known[1, y, x] ** 2)
                seen_energy += weight * (seen[0, y, x] ** 2 + seen[1, y, x] ** 2)
        found[n] = shared / np.sqrt(known_energy * seen_energy)
    return found
