"""Telling objects from the plain, unevenly lit background of a photograph, which this module calls paper."""

from dataclasses import dataclass

import cv2
import numpy as np

from invrec.errors import BadInput
from invrec.geometry.groups import monomials
from invrec.geometry.matrices import Array, move, pixel_grid, resized, zoom
from invrec.geometry.sampling import shrink, slopes

NO_OBJECT = "no object stands out from the background"

_CHROMA_WEIGHT = 4.0  # a shadow changes brightness, but hardly colour
_SQUARE_5, _SQUARE_7 = np.ones((5, 5), np.uint8), np.ones((7, 7), np.uint8)


@dataclass(frozen=True)
class Paper:
    """The background's colour: a quadratic over the picture in log(value + ``lift``)."""

    weights: Array
    to_unit: Array
    lift: float

    @classmethod
    def fit(cls, image: Array, to_image: Array) -> "Paper":
        """Fit from the border inward, so that a large object is never taken for the background."""
        small, to_source = shrink(image, 56)
        height, width = small.shape[:2]
        values = small.reshape(height * width, -1).astype(float)
        lift = 0.2 * np.ptp(values) - min(values.min(), 0) + 1e-12
        logs = np.log(values + lift)
        to_unit = zoom(2 / max(height, width), (-1, -1))
        grid = pixel_grid(height, width)
        terms = monomials(move(to_unit, grid.astype(float))[None], 2)[0].T
        border = np.minimum(grid, np.array([[width - 1], [height - 1]]) - grid).min(0) < 2
        weights = np.zeros((6, logs.shape[1]))
        weights[0] = np.median(logs[border], 0)
        trusted = border
        for used, region in ((3, border), (3, border), (6, border), (6, border), *[(6, np.ones_like(border))] * 3):
            misfit = np.linalg.norm(logs - terms @ weights, axis=1)
            trusted = region & (misfit <= 3 * np.median(misfit[trusted | border]) + 0.004 * np.ptp(logs))
            rows = terms[trusted, :used]
            # The border alone hardly fixes the curvature, so lean towards none.
            ridge = np.diag([1e-9, 1e-4, 1e-4, 3e-4, 3e-4, 3e-4][:used]) * max(len(rows), 1)
            weights[:used] = np.linalg.solve(rows.T @ rows + ridge, rows.T @ logs[trusted])
        return cls(weights, to_unit @ np.linalg.inv(to_image @ to_source), lift)

    def difference(self, image: Array, to_image: Array) -> tuple[Array, Array]:
        """How far each pixel is from the paper, and how much brighter. Both are linear in coverage."""
        height, width = image.shape[:2]
        coarse = (min(height, 64), min(width, 64))
        points = move(self.to_unit @ to_image @ resized(image.shape, coarse), pixel_grid(*coarse))
        lit = np.exp(monomials(points[None], 2)[0].T @ self.weights).astype(np.float32).reshape(*coarse, -1)
        relative = (image.astype(np.float32) + np.float32(self.lift)) / cv2.resize(lit, (width, height)) - 1
        if image.ndim == 2:
            return np.abs(relative), relative
        weight = np.sqrt(_CHROMA_WEIGHT)
        axes = np.array(
            [[0.299, 0.587, 0.114], weight * np.array([0.41, -0.41, 0]), weight * np.array([0.24, 0.24, -0.48])]
        )
        brighter, red, yellow = cv2.split(cv2.transform(relative, axes))
        return np.sqrt(brighter * brighter + red * red + yellow * yellow), brighter


def segment(contrast: Array, least_contrast: float) -> Array:
    """``contrast`` with noise and soft shadows set to zero, and with the objects' edges left as soft as they are."""
    smooth = cv2.GaussianBlur(contrast, (5, 5), 0.9)
    typical = _typical_contrast(smooth)
    sparse = np.s_[:: max(1, len(smooth) // 100), :: max(1, smooth.shape[1] // 100)]
    quiet = smooth[sparse] < 0.5 * typical
    if typical <= least_contrast or not quiet.any():
        raise BadInput(NO_OBJECT)
    slope = cv2.magnitude(*slopes(smooth))
    grain = float(np.median(slope[sparse][quiet]))
    floor = float(np.quantile(smooth[sparse][quiet], 0.3))
    sharp = slope > max(0.035 * typical, 4 * grain)
    if typical - floor < 12 * grain or np.count_nonzero(sharp) < 8:
        raise BadInput(NO_OBJECT)

    # A shadow fades into the paper without an edge; a pale part of the object is fenced in by one.
    count, patches, stats, _ = cv2.connectedComponentsWithStats((~sharp).view(np.uint8), connectivity=4)
    area = stats[:, cv2.CC_STAT_AREA]
    bare = smooth < floor + max(0.1 * typical, 4 * grain)
    is_paper = np.bincount(patches[bare], minlength=count) > 0.02 * area
    is_paper[0] = False
    core = smooth > 0.5 * (typical + floor)
    # A fenced-in patch that is no darker than the shadow outside is paper too, seen through a hole.
    beside = smooth[is_paper[patches] & (cv2.dilate(core.view(np.uint8), _SQUARE_7, iterations=2) > 0)]
    if beside.size:
        bare |= smooth < min(1.15 * float(np.quantile(beside, 0.97)), 0.45 * typical)
        is_paper[1:] = (np.bincount(patches[bare], minlength=count) > 0.02 * area)[1:]
    is_part = ~is_paper & (area > 0.02 * np.count_nonzero(core))
    is_part[0] = False
    role = (is_paper + 2 * is_part).astype(np.uint8)[patches]
    core = (core & ~((role == 1) & (smooth < 0.8 * typical))).view(np.uint8)
    if is_part.any():
        core |= cv2.dilate((role == 2).view(np.uint8), _SQUARE_5) & ~bare
    thin = cv2.morphologyEx(smooth, cv2.MORPH_TOPHAT, _SQUARE_7) > max(0.2 * typical, 12 * grain)
    core |= thin.view(np.uint8)
    core |= filled(core) & (role != 1) & ~bare

    reach = cv2.dilate(core, _SQUARE_5)
    outside = (1 - reach).astype(np.float32)
    shadow = cv2.blur(contrast * outside, (9, 9)) / (cv2.blur(outside, (9, 9)) + np.float32(0.02))
    shadow = np.minimum(shadow, np.float32(0.7 * typical))
    lifted = (contrast - shadow) / (1 - shadow / np.float32(typical))
    return np.where((reach > 0) & (lifted > min(2 * grain, 0.1 * typical)), lifted, np.float32(0))


def _typical_contrast(smooth: Array) -> float:
    """The median of what is at least half as strong as that median, found from the top: the object may be tiny."""
    values = smooth[smooth > 0.08 * smooth.max()]
    if not values.size:
        return 0.0
    values = np.sort(values[:: max(1, len(values) // 20_000)])
    level = values[-1 - min(len(values) // 4, 40)]
    for _ in range(4):
        level = values[(np.searchsorted(values, 0.55 * level) + len(values)) // 2]
    return float(level)


def filled(mask: Array) -> Array:
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    return cv2.drawContours(np.zeros_like(mask), outlines, -1, 1, cv2.FILLED)
