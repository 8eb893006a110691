"""Refining poses by the correlation of a template's pixels with the image's, as OpenCV's ECC does."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.groups import generators
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.pyramid import PackedPyramid
from invrec.search.scene.raster import Raster
from invrec.search.scene.scene import Scene

_MOST_ENLARGED = 2**0.25  # the image is read no finer than this many times the example's own resolution
_DAMPING = 1e-3  # of the mean curvature: rings fix no turn, and stripes no shift
_LONGEST_STEP = 1.5  # pixels at the rim, beyond which gradients say nothing
_AT_REST = 0.02  # pixels at the rim
_OUTLIER = 2.5  # times the residuals' root mean square, at which a pixel's weight is halved


def rasters(scene: Scene, fits: Candidates, largest: Array) -> Iterator[tuple[Array, Raster, int]]:
    """Groups of fits: their rows, their template, and the finest octave where their radius is within ``largest``."""
    radii, own = fits.radius(), scene.gallery.stored_radii[fits.template]
    octaves = np.ceil(np.log2(radii / np.minimum(largest, _MOST_ENLARGED * own))).clip(0, scene.pyramid.n_octaves - 1)
    sizes = np.rint(2 * np.log2(own * 2**octaves / radii)).clip(0)
    keys = np.c_[fits.template, sizes, octaves].astype(int)
    _, firsts, groups = np.unique(keys @ [1 << 16, 1 << 8, 1], return_index=True, return_inverse=True)
    for group, (template, size, octave) in enumerate(keys[firsts].tolist()):
        yield np.flatnonzero(groups == group), scene.gallery.raster(template, size), octave


def aligned(scene: Scene, fits: Candidates, largest: Array, steps: int) -> Candidates:
    """The nearby poses that correlate best, at radii up to ``largest``. Their merit is that correlation."""
    group, groups = scene.gallery.allowed.rigid_group, list(rasters(scene, fits, largest))
    basis, count = generators(group)[:, :8], len(fits)
    poses, best_poses, best = fits.pose.copy(), fits.pose.copy(), np.full(count, -1.0)
    equations, correlations, pixels = np.zeros((count, 9, 9)), np.zeros(count), np.ones(count)
    is_moving = np.ones(count, bool)
    for step in range(steps + 1):
        for rows, raster, octave in groups:
            pixels[rows] = raster.to_unit[0, 0]
            _equations(scene.pyramid.packed, octave, raster, poses, rows[is_moving[rows]], equations, correlations)
        is_better = correlations > best
        best_poses[is_better], best[is_better] = poses[is_better], correlations[is_better]
        if step == steps:
            break
        curvature = basis @ equations[:, :8, :8] @ basis.T
        curvature += (_DAMPING * np.trace(curvature, 0, 1, 2)[:, None, None] / len(basis) + 1e-9) * np.eye(len(basis))
        moves = np.linalg.solve(curvature, (equations[:, :8, 8] @ basis.T)[..., None])[..., 0]
        lengths = np.abs(moves).max(1, initial=0) / pixels
        is_moving &= lengths > _AT_REST
        if not is_moving.any():
            break
        poses = poses @ group.matrix(moves * (is_moving * _LONGEST_STEP / np.maximum(lengths, _LONGEST_STEP))[:, None])
        poses /= poses[:, 2:, 2:]
    return replace(fits, pose=best_poses, merit=best, converged=~is_moving)


@inlined
def sample(packed: PackedPyramid, octave: int, raster: Raster, pose: Array, colours: Array, weights: Array) -> None:
    """Fill ``colours`` with the image on the raster's pixels, and ``weights`` with those of the ones that it holds."""
    origin, width, height = packed.octaves[octave, 0], packed.octaves[octave, 1], packed.octaves[octave, 2]
    channels, to_unit, shrink = packed.channels, raster.to_unit, 1 / (1 << octave)
    across, below = np.uint64(width > 1), np.uint64(width * (height > 1))
    for row in range(weights.shape[0]):
        v = to_unit[1, 1] * row + to_unit[1, 2]
        for column in range(weights.shape[1]):
            u = to_unit[0, 0] * column + to_unit[0, 2]
            gain = shrink / (pose[2, 0] * u + pose[2, 1] * v + pose[2, 2])
            x = (pose[0, 0] * u + pose[0, 1] * v + pose[0, 2]) * gain
            y = (pose[1, 0] * u + pose[1, 1] * v + pose[1, 2]) * gain
            is_within = gain > 0 and -0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5
            weights[row, column] = raster.weights[row, column] if is_within else 0
            x, y = max(0.0, min(width - 1.001, x)), max(0.0, min(height - 1.001, y))
            left, top = np.int64(x), np.int64(y)
            right, down, i = np.float32(x - left), np.float32(y - top), np.uint64(origin + top * width + left)
            for c in range(4):
                upper = channels[i, c] + right * (channels[i + across, c] - channels[i, c])
                lower = channels[i + below, c] + right * (channels[i + below + across, c] - channels[i + below, c])
                colours[row, column, c] = upper + down * (lower - upper)


@inlined
def along(colours: Array, axis: Array, seen: Array) -> None:
    for y in range(seen.shape[0]):
        for x in range(seen.shape[1]):
            seen[y, x] = colours[y, x, 0] * axis[0] + colours[y, x, 1] * axis[1] + colours[y, x, 2] * axis[2]


@inlined
def fit_model(raster: Raster, seen: Array, weights: Array, model: Array) -> tuple[float, float]:
    """Fill ``model`` with the least-squares fit of `Raster`'s. Returns the correlation, and the residuals' variance."""
    values, opacity, image, shares = raster.values.ravel(), raster.opacity.ravel(), seen.ravel(), weights.ravel()
    total, t, a, s, tt, ta, aa, ts, as_, ss = 1e-9, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(shares)):
        w, value, alpha, pixel = (
            np.float64(shares[i]),
            np.float64(values[i]),
            np.float64(opacity[i]),
            np.float64(image[i]),
        )
        total, t, a, s = total + w, t + w * value, a + w * alpha, s + w * pixel
        tt, ta, aa = tt + w * value * value, ta + w * value * alpha, aa + w * alpha * alpha
        ts, as_, ss = ts + w * value * pixel, as_ + w * alpha * pixel, ss + w * pixel * pixel
    t, a, s = t / total, a / total, s / total
    tt, ta, aa = tt / total - t * t + 0.25, ta / total - t * a, aa / total - a * a + 1e-6  # a quarter: rounding
    ts, as_, ss = ts / total - t * s, as_ / total - a * s, ss / total - s * s + 1e-3
    gain, contrast = (ts * aa - as_ * ta) / (tt * aa - ta * ta), (as_ * tt - ts * ta) / (tt * aa - ta * ta)
    out = model.ravel()
    for i in range(len(out)):
        out[i] = s + gain * (values[i] - t) + contrast * (opacity[i] - a)
    explained = min(max(gain * ts + contrast * as_, 0.0), ss)
    return np.sqrt(explained / ss), ss - explained


@kernel
def _equations(
    packed: PackedPyramid, octave: int, raster: Raster, poses: Array, rows: Array, equations: Array, correlations: Array
) -> None:
    """For the poses in ``rows``, the normal equations of a step, as in `edge_search`, and the correlation."""
    seen, weights, model = np.empty_like(raster.values), np.empty_like(raster.values), np.empty_like(raster.values)
    to_unit, width, colours = raster.to_unit, seen.shape[1], np.empty((*seen.shape, 4), np.float32)
    terms, shares = np.zeros((9, width), np.float32), np.zeros(width, np.float32)
    for n in rows:
        sample(packed, octave, raster, poses[n], colours, weights)
        along(colours, raster.axis, seen)
        correlations[n], variance = fit_model(raster, seen, weights, model)
        equations[n] = 0
        # The mean of both gradients gives steps of second order.
        half, spread = np.float32(0.25 / to_unit[0, 0]), np.float32(_OUTLIER**2 * variance + 1e-3)
        for y in range(1, seen.shape[0] - 1):
            v = np.float32(to_unit[1, 1] * y + to_unit[1, 2])
            for x in range(1, width - 1):
                u, residual = np.float32(to_unit[0, 0] * x + to_unit[0, 2]), model[y, x] - seen[y, x]
                across = half * (model[y, x + 1] - model[y, x - 1] + seen[y, x + 1] - seen[y, x - 1])
                down = half * (model[y + 1, x] - model[y - 1, x] + seen[y + 1, x] - seen[y - 1, x])
                depth = -(across * u + down * v)
                terms[0, x], terms[1, x], terms[2, x] = across * u, across * v, across
                terms[3, x], terms[4, x], terms[5, x] = down * u, down * v, down
                terms[6, x], terms[7, x], terms[8, x] = depth * u, depth * v, residual
                shares[x] = weights[y, x] * spread / (spread + residual * residual)
            for a in range(8):
                for b in range(a, 9):
                    total = np.float32(0)
                    for x in range(width):
                        total += shares[x] * terms[a, x] * terms[b, x]
                    equations[n, a, b] += total
        for a in range(8):
            for b in range(a):
                equations[n, a, b] = equations[n, b, a]
