"""Refining poses by the correlation of a template's pixels with the image's, as OpenCV's ECC does."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.base.threads import threaded
from invrec.geometry.compiled import helper, kernel
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit.bilinear import WITHIN, along, gather, locate, workspace
from invrec.search.scene.fit.steps import move, solved
from invrec.search.scene.raster import PixelSample
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    most_enlarged: float = 2**0.25  # The image is read no finer than this many times the example's own resolution.
    # This share of the Hessian's mean diagonal is added to it, since rings fix no rotation and stripes no shift.
    damping: float = 1e-3
    # A step moves the rim by at most this many pixels, since gradients say nothing about more.
    longest_step: float = 1.5
    # A fit has converged well enough for ranking once a step moves the rim by fewer pixels than this.
    at_rest: float = 0.02
    final_rest: float = 0.004  # A pose that is reported must converge to this many pixels.
    longest_stride: float = 12.0  # An extrapolated step is at most this many times the Gauss-Newton step.
    # The converged pose discounts outliers, so its correlation may fall short of the best by this much.
    same_correlation: float = 0.1
    outlier: float = 2.5  # A pixel's weight is halved at this many times the root mean square residual.
    reach: float = 1.1  # Refinement may read this many radii round a pose.
    rounding: float = 0.25  # Any image has this variance in squared grey levels, from rounding.


SETTINGS = Settings()

DETAIL = 8
"""Times its coarsest radius, at which a template shows all the detail that tells it from another."""
COARSE, MIDDLE, FINE = (2, 4, 300), (4, 2, 600), (DETAIL, 3, 1200)
"""Each is a multiple of the coarsest radius, steps and pixels, as `aligned` takes them. Each prepares for the next."""


def by_size(scene: Scene, fits: Candidates, times: float) -> Iterator[tuple[Array, int, int, Array, float]]:
    """Groups of fits that are read alike, each in the finest octave where it is at most ``times`` its coarsest.

    Yields their rows, their template and its size as `Gallery.raster` takes it, the octave's channels and its scale.
    """
    radii, own = fits.radius(), scene.gallery.stored_radii[fits.template]
    largest = times * scene.gallery.coarsest[fits.template]
    octaves = np.ceil(np.log2(radii / np.minimum(largest, SETTINGS.most_enlarged * own))).clip(
        0, scene.pyramid.n_octaves - 1
    )
    sizes = np.maximum(np.rint(2 * np.log2(own * 2**octaves / radii)), 0)
    groups: dict[tuple[int, int, int], list[int]] = {}
    for row, key in enumerate(zip(fits.template.tolist(), *np.array([sizes, octaves], int).tolist(), strict=True)):
        groups.setdefault(key, []).append(row)
    for (template, size, octave), members in groups.items():
        rows = np.array(members)
        channels = scene.pyramid.near(octave, fits.pose[rows, :2, 2], SETTINGS.reach * radii[rows])
        yield rows, template, size, channels, 0.5**octave


def aligned(
    scene: Scene,
    fits: Candidates,
    times: float,
    steps: int,
    pixels: int | Callable[[int, int], PixelSample],
    *,
    hopeless: float = 0.0,
    is_inner: bool = False,
    to_the_end: bool = False,
) -> Candidates:
    """Move the poses to correlate best, at up to ``times`` their coarsest radius. Score them by that correlation.

    About so many ``pixels`` of each template are read, or those that a function gives for a template and its size.
    A fit is given up if one step leaves it ``hopeless``. With ``to_the_end``, it is followed
    even where the image hardly fixes it. ``is_inner`` is as for `Gallery.raster`.
    """
    if not len(fits):
        return fits
    group = scene.gallery.allowed.rigid_group
    poses, quick_scores, converged = fits.pose.copy(), np.zeros(len(fits)), np.zeros(len(fits), bool)
    tasks = []
    for rows, template, size, channels, shrink in by_size(scene, fits, times):
        sample = (
            pixels(template, size)
            if callable(pixels)
            else scene.gallery.pixel_sample(template, size, pixels, is_inner, group)
        )
        tasks.append((channels, shrink, sample, rows))
    threaded(lambda task: _align(*task, steps, hopeless, to_the_end, poses, quick_scores, converged), tasks)
    return replace(fits, pose=poses, quick_score=quick_scores, converged=converged)


@helper
def fit_model(values: Array, opacity: Array, seen: Array, weights: Array, model: Array) -> tuple[float, ...]:
    """Fill ``model`` with the least-squares fit of a `Raster`'s.

    Returns the correlation, the residuals' variance, and the gain and the contrast that were fitted.
    """
    total = t = a = s = tt = ta = aa = ts = as_ = ss = np.float32(0)
    for i in range(len(weights)):
        total, t = total + weights[i], t + weights[i] * values[i]
        a, s = a + weights[i] * opacity[i], s + weights[i] * seen[i]
    share = np.float32(1 / (total + 1e-9))
    t, a, s = t * share, a * share, s * share
    for i in range(len(weights)):
        w, value, alpha, pixel = weights[i] * share, values[i] - t, opacity[i] - a, seen[i] - s
        tt, ta, aa = tt + w * value * value, ta + w * value * alpha, aa + w * alpha * alpha
        ts, as_, ss = ts + w * value * pixel, as_ + w * alpha * pixel, ss + w * pixel * pixel
    values_variance, opacity_variance, variance = tt + SETTINGS.rounding, aa + 1e-6, ss + 1e-3
    determinant = values_variance * opacity_variance - np.float64(ta) * ta
    gain = np.float32((ts * opacity_variance - np.float64(as_) * ta) / determinant)
    contrast = np.float32((as_ * values_variance - np.float64(ts) * ta) / determinant)
    for i in range(len(model)):
        model[i] = s + gain * (values[i] - t) + contrast * (opacity[i] - a)
    explained = np.minimum(np.maximum(np.float64(gain) * ts + np.float64(contrast) * as_, 0.0), variance)
    return np.sqrt(explained / variance), variance - explained, np.float64(gain), np.float64(contrast)


@helper
def _step(sample: PixelSample, residuals: Array, weights: Array, gain: float, contrast: float, terms: Array) -> Array:
    """Return a step in the group's parameters. The gradients are the template's, which hold no noise and no clutter."""
    count = len(terms)
    for p in range(count):
        of_values, of_opacity, out = sample.slopes[0, p], sample.slopes[1, p], terms[p]
        for i in range(len(out)):
            out[i] = np.float32(gain) * of_values[i] + np.float32(contrast) * of_opacity[i]
    hessian, gradient, trace = np.empty((count, count)), np.empty(count), 0.0
    for p in range(count):
        for q in range(p, count + 1):
            first, second, total = terms[p], terms[q] if q < count else residuals, np.float32(0)
            for i in range(len(weights)):
                total += weights[i] * first[i] * second[i]
            if q < count:
                hessian[p, q] = hessian[q, p] = total
            else:
                gradient[p] = total
        trace += hessian[p, p]
    for p in range(count):
        hessian[p, p] += SETTINGS.damping * trace / count + 1e-9
    return solved(hessian, gradient)


@kernel
def _align(
    channels: Array,
    shrink: float,
    sample: PixelSample,
    rows: Array,
    steps: int,
    hopeless: float,
    to_the_end: bool,
    poses: Array,
    quick_scores: Array,
    converged: Array,
) -> None:
    count = len(sample.weights)
    corners, shares = workspace(count)
    seen, weights, model = np.empty(count, np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    colours, terms = np.empty((min(channels.shape[2], 3), count), np.float32), np.empty_like(sample.slopes[0])
    for n in rows:
        pose, last, strides = poses[n].copy(), np.zeros(len(terms)), np.ones(len(terms))
        for step in range(steps + 1):
            locate(channels, pose, shrink, sample.points, corners, shares)
            gather(channels, corners, shares, colours)
            along(colours, sample.axis, seen)
            for i in range(count):
                weights[i] = sample.weights[i] * shares[WITHIN, i]
            correlation, variance, gain, contrast = fit_model(sample.values, sample.opacity, seen, weights, model)
            if correlation > quick_scores[n] - (SETTINGS.same_correlation if converged[n] else 0):
                quick_scores[n] = correlation
                for entry in range(9):
                    poses[n, entry // 3, entry % 3] = pose[entry // 3, entry % 3]
            if step == steps or converged[n] or (step and quick_scores[n] < hopeless):
                break
            spread = np.float32(SETTINGS.outlier**2 * variance + 1e-3)
            for i in range(count):
                model[i] -= seen[i]
                weights[i] *= spread / (spread + model[i] * model[i])
            change, length = _step(sample, model, weights, gain, contrast, terms), 0.0
            for p in range(len(change)):
                # Only the gradients that the image shares count, so steps fall short. The last two tell by how much.
                shrinking = change[p] / last[p] if to_the_end and abs(last[p]) > abs(change[p]) else 0.0
                last[p], strides[p] = (
                    change[p],
                    min(max(strides[p] / (1 - shrinking), 1), SETTINGS.longest_stride) if shrinking else 1,
                )
                change[p] *= strides[p]
                length = max(length, abs(change[p]) / sample.pixel)
            converged[n] = not length > (SETTINGS.final_rest if to_the_end else SETTINGS.at_rest)
            for p in range(len(change)):
                change[p] *= SETTINGS.longest_step / max(length, SETTINGS.longest_step)
            move(pose, sample.generators, change)
