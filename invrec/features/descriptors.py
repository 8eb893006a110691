"""Descriptions of an object that no turn or mirror changes: histograms over its outline and its inside.

Each is a block of about unit length. All are taken in the object's canonical frame, so they hold for its group.
"""

from functools import cache
from itertools import pairwise

import cv2
import numpy as np

from invrec.geometry.arcs import cosines, normalize_arcs
from invrec.geometry.matrices import Array, move, window
from invrec.geometry.outlines import Curve, spread, trace
from invrec.geometry.sampling import blur, derivatives, sample, warp

BLOCK_WIDTHS = (245, 105, 360, 1024, 1024, 80, 336)  # the columns that each descriptor gives
# Of the blocks in the kernel, set by cross-validation on leaves and silhouettes:
BLOCK_WEIGHTS = (1.0, 2.0, 1.5, 2.0, 1.0, 1.0, 1.0)

_POINTS = 512  # along an outline: about one a pixel, for a cutout of usual size


def describe(cover: Array, shading: Array, frame: Array, extent: float) -> list[Array]:
    """The blocks for float32 planes whose canonical ``frame`` shows the object within ``extent``."""
    side = 192
    to_canonical = window(side, extent)
    mask = warp(cover, frame @ to_canonical, (side, side))
    curves = trace(mask, to_canonical)
    curves = [curve for curve in curves[:40] if curve.length() > 0.3] or curves[:1]
    points, normals = spread(curves, _POINTS, 0.02)
    blocks = [
        _roundness(mask, move(np.linalg.inv(to_canonical), points.T), 2 * extent / side),
        _turning(curves[0]),
        _pairs(points[::8] @ [1, 1j], normals[::8] @ [1, 1j]),
        _arcs(curves[0], whiten=True),
        _arcs(curves[0], whiten=False),
        _radial(points, normals),
        _grain(warp(shading, frame @ to_canonical, (side, side)), mask),
    ]
    return [block.astype(np.float32) for block in blocks]


def _bins(values: Array, low: float, high: float, count: int) -> Array:
    """Each value shared between its two nearest bins, (..., count)."""
    places = ((np.clip(values, low, high) - low) * ((count - 1) / (high - low))).astype(np.float32)
    return np.maximum(1 - np.abs(places[..., None] - np.arange(count, dtype=np.float32)), 0)


def _joined(histograms: list[Array]) -> Array:
    """Roots of shares, between which plain distances compare histograms well."""
    return np.sqrt(np.concatenate([h.ravel() / (h.sum() + 1e-9) for h in histograms]) / len(histograms))


def _roundness(mask: Array, pixels: Array, step: float) -> Array:
    """How much of the surroundings of each outline point is object, jointly at neighbouring scales."""
    shares = []
    for scale in (0.02, 0.04, 0.08, 0.16, 0.32, 0.64):
        side = max(4, round(len(mask) / max(1, scale / step / 1.5)))
        ratio = side / len(mask)
        smooth = blur(cv2.resize(mask, (side, side), interpolation=cv2.INTER_AREA), ratio * scale / step)
        x, y = (pixels[:, None] + 0.5) * ratio - 0.5
        shares.append(_bins(np.tanh(5 * (sample(smooth, x, y)[0] - 0.5)), -1, 1, 7))
    return _joined([fine.T @ coarse for fine, coarse in pairwise(shares)])


def _turning(outline: Curve) -> Array:
    """The angles between successive chords, from teeth to lobes."""
    z = outline.at(np.arange(_POINTS) * outline.length() / _POINTS) @ [1, 1j]
    angles = [np.angle((np.roll(z, -step) - z) * np.conj(z - np.roll(z, step))) for step in 2 ** np.arange(7)]
    return _joined([_bins(np.arcsinh(4 * angle), -3.2, 3.2, 15).sum(0) for angle in angles])


def _pairs(points: Array, normals: Array) -> Array:
    """For each two points of the outline, their distance and how each faces the other."""
    chords = points[:, None] - points
    facing = _bins(np.abs(np.angle(chords * normals[:, None].conj())), 0, np.pi, 6)
    both = (facing[..., None] * facing.swapaxes(0, 1)[:, :, None]).reshape(-1, 36)
    return _joined([_bins(np.sqrt(np.abs(chords)), 0, 2.4, 10).reshape(-1, 10).T @ both])


def _radial(points: Array, normals: Array) -> Array:
    """How far each point of the outline is from the centre, and how it faces away from it."""
    radii = np.hypot(*points.T) + 1e-9
    facing = np.arccos(((points * normals).sum(1) / radii).clip(-1, 1))
    return _joined([_bins(radii, 0, 3.5, 10).T @ _bins(facing, 0, np.pi, 8)])


@cache
def _frequencies() -> Array:
    # The legacy generator's stream is frozen, and saved models depend on these numbers.
    return (3 * np.random.RandomState(0).normal(size=(16, 256))).astype(np.float32)


def _arcs(outline: Curve, whiten: bool) -> Array:
    """Which normalized arcs (Section 4B) occur, as the mean of random waves over their shapes.

    A limb that moves, or a part that grows, changes only the arcs that cross it.
    """
    blocks = []
    for shares in ((0.03, 0.05, 0.08, 0.12), (0.18, 0.26, 0.36, 0.5)):
        places = (np.arange(80) / 80)[:, None, None] + np.outer(shares, np.linspace(0, 1, 25))
        arcs = outline.at(places * outline.length()).reshape(-1, 25, 2).swapaxes(1, 2).astype(np.float32)
        terms = normalize_arcs(arcs, whiten, 24, 2, 0.02)[1] @ (cosines(24, 8) * np.arange(1, 9) ** 0.5)
        mirrored = terms.conj() * (-1.0) ** np.arange(8)
        phases = np.concatenate([terms, mirrored]).astype(np.complex64).view(np.float32) @ _frequencies()
        waves = np.r_[np.cos(phases).mean(0), np.sin(phases).mean(0)]
        blocks.append(waves / np.linalg.norm(waves) / np.sqrt(2))
    return np.concatenate(blocks)


def _grain(shading: Array, mask: Array) -> Array:
    """The mix of slopes, ridges and spots inside, at three scales, whatever their contrast."""
    inside = cv2.erode((mask > 0.7).astype(np.float32), np.ones((5, 5), np.uint8))
    places, histograms = np.flatnonzero(inside)[::3], []
    for scale in (0.7, 1.4, 2.8):
        x, y = derivatives(blur(shading * inside, scale) / (blur(inside, scale) + np.float32(1e-3)))
        (xx, xy), (_, yy) = ([plane.ravel()[places] for plane in derivatives(first)] for first in (x, y))
        forms = np.array(
            [np.hypot(x.ravel()[places], y.ravel()[places]) * 0.7 / scale, np.hypot(xx - yy, 2 * xy), xx + yy]
        )
        forms /= np.linalg.norm(forms, axis=0).sum() / max(len(places), 1) + 3e-4
        first = (_bins(forms[0], 0, 1.5, 4)[:, :, None] * _bins(forms[1], 0, 1.5, 4)[:, None]).reshape(-1, 16)
        histograms.append(first.T @ _bins(forms[2], -1.5, 1.5, 7))
    return _joined(histograms)
