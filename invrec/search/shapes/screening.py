"""Naming many clean silhouettes at once, by their spectra alone. Any that is in doubt is left to the full search."""

from collections.abc import Sequence
from math import sqrt
from typing import Any, NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array
from invrec.geometry.moments import PIXEL_VARIANCE
from invrec.geometry.sampling import blur, resample, warp
from invrec.search.shapes import spectra
from invrec.search.shapes.spectra import SIDE, SpectrumIndex
from invrec.search.view import MARGIN, WIDEST
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    blur: float = 0.8  # Together with the reduction, this blur makes a canvas as soft as `View.canvas`.
    # Samples may lie this many pixels apart without filtering. A silhouette tolerates more than a texture would.
    longest_step: float = 4.5
    least_area: int = 100  # The moments of a silhouette with fewer pixels are too noisy to screen by.
    lead: float = 1.5  # Every other class must have this many times the best mismatch.


SETTINGS = Settings()

UNSURE = -1


def screen(
    items: Sequence[Any] | Array, index: SpectrumIndex, classes: Array, allowed: ViewsAllowed, worst: float
) -> Array:
    """Return each item's class, or `UNSURE`. ``classes`` belong to the index's entries, and ``worst`` is a mismatch."""
    numbers = np.full(len(items), UNSURE)
    rows, entries, mismatches, beyond = _nearest(items, index, allowed)
    if len(rows):
        least, best = mismatches.min(1), classes[entries[np.arange(len(rows)), mismatches.argmin(1)]]
        rival = np.minimum(np.where(classes[entries] == best[:, None], np.inf, mismatches).min(1), beyond)
        is_sure = (least < worst) & (rival > SETTINGS.lead * least + spectra.ROUGH)
        numbers[rows[is_sure]] = best[is_sure]
    return numbers


def least_mismatch(cover: Array, index: SpectrumIndex, allowed: ViewsAllowed) -> float:
    """Return the least mismatch before any refining, or 0 for a shape that is too small to tell."""
    rows, _, mismatches, _ = _nearest([cover], index, allowed)
    return float(mismatches.min()) if len(rows) else 0.0


def _nearest(items: Sequence[Any] | Array, index: SpectrumIndex, allowed: ViewsAllowed) -> tuple[Array, ...]:
    """Which items can be screened, and for those `SpectrumIndex.nearest_outlines`, in mismatches."""
    canvases = np.zeros((len(items), SIDE, SIDE), np.float32)
    extents = np.array([_draw(item, allowed.whiten, canvas) for item, canvas in zip(items, canvases, strict=True)])
    rows = np.flatnonzero(extents)
    if not len(rows):
        return rows, rows, rows, rows
    canvases = blur(canvases[rows].reshape(-1, SIDE), SETTINGS.blur).reshape(-1, SIDE, SIDE)
    entries, distances, beyond = index.nearest_outlines(spectra.canvas_spectra(canvases, extents[rows]), allowed.mirror)
    down, across = (np.square(np.diff(canvases, axis=axis)).sum((1, 2)) for axis in (1, 2))
    slopes = down + across + np.float32(1e-9)
    return rows, entries, distances / slopes[:, None], beyond / slopes


def _draw(image: Any, whiten: bool, canvas: Array) -> float:
    """The object in the canonical frame of a `View`, and its extent; 0 unless it lies on zero, in eight bits."""
    if not (isinstance(image, np.ndarray) and image.ndim == 2 and image.dtype == np.uint8 and image.size):
        return 0.0
    left, top, width, height = cv2.boundingRect(image)
    if not (left and top and left + width < image.shape[1] and top + height < image.shape[0]) or width < 3:
        return 0.0
    cover = image[top : top + height, left : left + width]
    full, moments = int(cover.max()), cv2.moments(cover)
    mass = moments["m00"]
    if mass < SETTINGS.least_area * full:
        return 0.0
    x, y = moments["m10"] / mass, moments["m01"] / mass
    xx, xy, yy = (
        moments["mu20"] / mass + PIXEL_VARIANCE,
        moments["mu11"] / mass,
        moments["mu02"] / mass + PIXEL_VARIANCE,
    )
    # `symmetric_root` and `isotropic_root`, in plain numbers: for one matrix, numpy takes ten times as long.
    root = sqrt(max(xx * yy - xy * xy, 0))
    a, b, d = (term / sqrt(xx + yy + 2 * root) for term in (xx + root, xy, yy + root))
    a, b, d = (a, b, d) if whiten else (sqrt((xx + yy) / 2), 0.0, sqrt((xx + yy) / 2))
    outlines = cv2.findContours((cover > full // 4).view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    white = (np.concatenate(outlines)[:, 0] - (x, y)) @ (d - 1j * b, 1j * a - b)
    extent = MARGIN * min((float(np.abs(white).max()) + max(a, d)) / (a * d - b * b), WIDEST)
    step, corner = extent / SIDE, extent / SIDE / 2 - extent
    frame = np.array(
        [[a * step, b * step, x + (a + b) * corner], [b * step, d * step, y + (b + d) * corner], [0, 0, 1]]
    )
    fine = (resample if max(a, d) * step < SETTINGS.longest_step else warp)(cover, frame, (2 * SIDE, 2 * SIDE))
    np.divide(cv2.resize(fine, (SIDE, SIDE), interpolation=cv2.INTER_AREA), full, canvas, dtype=np.float32)
    return extent
