"""Normalizing arcs by their own moments (Section 4B). Arcs are arrays of points, (m, 2, n)."""

from functools import cache

import numpy as np
from scipy.optimize import brentq

from invrec.geometry.matrices import Array, affine, determinant, inverse_affine, move, rotation_matrix
from invrec.geometry.moments import isotropic_root, symmetric_root
from invrec.geometry.outlines import Curve


def _segment_lengths(arcs: Array) -> Array:
    steps = arcs[..., 1:] - arcs[..., :-1]
    return np.sqrt(steps[:, 0] ** 2 + steps[:, 1] ** 2)


def arc_frames(arcs: Array, whiten: bool, rounds: int = 4, floor: float = 1e-4) -> Array:
    """The frames in which arcs are centred with unit variance, weighted by their length in that same frame.

    The moments of each straight segment are exact, so a polygon needs only its corners. ``floor``, a share of the
    larger variance, keeps a straight arc's frame finite.
    """
    origin = arcs[..., :1]
    arcs = arcs - origin
    middles, steps = (arcs[..., 1:] + arcs[..., :-1]) / 2, arcs[..., 1:] - arcs[..., :-1]
    (x, y), (dx, dy) = middles.swapaxes(0, 1), steps.swapaxes(0, 1)
    squares = np.array([dx * dx, dx * dy, dy * dy])
    terms = np.concatenate([[np.ones_like(x), x, y], np.array([x * x, x * y, y * y]) + squares / 12])
    metric = np.array([[1], [0], [1]], arcs.dtype)
    for _ in range(rounds if whiten else 1):
        weights = np.sqrt(np.maximum((metric[..., None] * squares).sum(0), 0))
        sums = np.einsum("tmn,mn->tm", terms, weights).astype(float)
        u, v, uu, uv, vv = sums[1:] / np.maximum(sums[0], 1e-20)
        uu, uv, vv = uu - u * u, uv - u * v, vv - v * v
        least = floor * (uu + vv) + 1e-20
        metric = np.array([vv + least, -2 * uv, uu + least], arcs.dtype)
    centre, covariance = np.array([u, v]).T, np.array([[uu + least, uv], [uv, vv + least]]).T
    return affine((symmetric_root if whiten else isotropic_root)(covariance), centre + origin[..., 0])


def resampled(arcs: Array, count: int) -> Array:
    """``count`` points on each arc, evenly spaced in its length, as complex numbers (m, count)."""
    lengths = np.zeros(arcs[:, 0].shape)
    np.add.accumulate(_segment_lengths(arcs), 1, float, lengths[:, 1:])
    rows = 2.0 * np.arange(len(arcs))[:, None]  # arcs end to end, for one call to interp
    known, wanted = lengths / np.maximum(lengths[:, -1:], 1e-20) + rows, np.arange(count) / (count - 1) + rows
    return np.interp(wanted, known.ravel(), (arcs[:, 0] + 1j * arcs[:, 1]).ravel())


@cache
def cosines(count: int, terms: int) -> Array:
    """The cosine series of ``count`` points, without its constant, scaled to keep root-mean-square distances."""
    return np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(1, terms + 1)) / count) * np.sqrt(2) / count


def normalize_arcs(arcs: Array, whiten: bool, count: int, rounds: int = 4, floor: float = 1e-4) -> tuple[Array, Array]:
    """Each arc's frame, and ``count`` points of it in that frame, (m, count) complex. It runs along the x axis."""
    frames = arc_frames(arcs, whiten, rounds, floor)
    points = resampled(move(inverse_affine(frames), arcs), count)
    heading = np.angle(-points @ cosines(count, 1))
    return frames @ rotation_matrix(heading[:, 0]), points * np.exp(-1j * heading)


def normalized_length(arc: Array, whiten: bool) -> float:
    """The length of an arc, (2, n), in its own frame; 0 where whitening would only magnify a straight arc's noise."""
    frame = arc_frames(arc[None], whiten, 8, 1e-7)
    if whiten and determinant(frame)[0] < 0.02 * (frame[0, :2, :2] ** 2).sum():
        return 0.0
    return float(_segment_lengths(move(inverse_affine(frame), arc[None])).sum())


def arc_of_length(curve: Curve, length: float, whiten: bool) -> Array | None:
    """The arc, (2, n), from the curve's start to the first P' where its normalized length is ``length``."""
    path, distances = curve.path, curve.distances

    def arc(distance: float) -> Array:
        return np.vstack([path[: np.searchsorted(distances, distance)], curve.at(np.array(distance))]).T

    def excess(distance: float) -> float:
        return normalized_length(arc(distance), whiten) - length

    # The probes depend on no more of the curve than they reach, so what lies beyond P' cannot matter.
    probes = 1.06 ** np.arange(np.floor(np.log(distances[1]) / np.log(1.06)), np.log(distances[-1]) / np.log(1.06))
    last = probes[0]
    for probe in [*probes[1:], distances[-1]]:
        if excess(probe) >= 0:
            return arc(brentq(excess, last, probe, xtol=1e-10 * probe))
        last = probe
    return None
