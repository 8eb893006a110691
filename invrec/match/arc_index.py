"""An index of the examples' normalized arcs. A query's arcs, looked up in it, propose poses."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from invrec.geometry.arcs import cosines, normalize_arcs
from invrec.geometry.matrices import FLIP, Array, stretches
from invrec.geometry.outlines import Curve

_SAMPLES, _POINTS, _TERMS = 33, 24, 7
_LEAST_BULGE = 0.035  # width over length: a straighter arc carries nothing
_EXAMPLE_SHARES = 0.07 * 1.13 ** np.arange(20)
_EXAMPLE_STARTS = 112
_QUERY_SHARES = np.array([0.14, 0.2, 0.28, 0.38, 0.5, 0.65])
_EMPHASIS = np.arange(1, _TERMS + 1) ** 0.5  # the first terms are much alike in all whitened arcs


class Arcs(NamedTuple):
    keys: Array
    frames: Array
    """(n, 2, 3), float32."""


def _arcs(curves: list[Curve], lengths: Array, step: float, whiten: bool) -> Arcs:
    """Arcs of each length, starting every ``step`` along each curve."""
    pieces = [np.empty((0, _SAMPLES, 2))]
    for curve in curves:
        total, places = curve.length(), [np.empty((0, _SAMPLES))]
        for length in lengths[lengths <= total * 1.0001]:
            room = total if curve.closed else max(total - length, 0)
            starts = np.linspace(0, room, int(np.ceil(room / step)) + (not curve.closed), endpoint=not curve.closed)
            places.append(starts[:, None] + np.linspace(0, length, _SAMPLES))
        pieces.append(curve.at(np.concatenate(places)))
    arcs = np.ascontiguousarray(np.concatenate(pieces).swapaxes(1, 2), np.float32)
    if not len(arcs):
        return Arcs(np.empty((0, 2 * _TERMS), np.float32), np.empty((0, 2, 3), np.float32))
    frames, points = normalize_arcs(arcs, whiten, _POINTS, rounds=3)
    if whiten:
        longer, shorter = stretches(frames)
    else:
        longer, shorter = points.real.std(1), points.imag.std(1)
    curved = shorter > _LEAST_BULGE * longer
    keys = (points[curved] @ (cosines(_POINTS, _TERMS) * _EMPHASIS)).astype(np.complex64).view(np.float32)
    return Arcs(keys, frames[curved, :2].astype(np.float32))


def example_arcs(curves: list[Curve], whiten: bool) -> Arcs:
    """Dense in start and length, so that any arc of a query has one near it."""
    longest = max(curve.length() for curve in curves)
    scale = max(longest, sum(curve.length() for curve in curves) / 2)
    return _arcs(curves, longest * _EXAMPLE_SHARES, scale / _EXAMPLE_STARTS, whiten)


class ArcIndex:
    def __init__(self, arcs: list[Arcs], whiten: bool) -> None:
        self.whiten = whiten
        self._owners = np.repeat(np.arange(len(arcs), dtype=np.int32), [len(each.keys) for each in arcs])
        self._frames = np.concatenate([each.frames for each in arcs])
        self._tree = KDTree(np.concatenate([each.keys for each in arcs]), 32, balanced_tree=False)

    def propose(self, curves: list[Curve], effort: float, both_ways: bool, mirror: bool) -> tuple[Array, Array]:
        """Examples, and for each a matrix from the curves' coordinates to its own."""
        longest = max(curve.length() for curve in curves)
        scale = max(longest, sum(curve.length() for curve in curves) / 2)
        shares = _QUERY_SHARES if effort <= 1 else np.r_[0.07, 0.1, _QUERY_SHARES]
        if not all(curve.closed for curve in curves):
            shares = np.r_[shares, 0.8, 1.0]
        examples, matrices = [np.empty(0, np.int32)], [np.empty((0, 3, 3))]
        for flip in (np.eye(3), FLIP)[: 1 + mirror]:
            # A mirror also reverses the direction of travel round the object.
            seen = [curve.moved(flip).reversed() if flip is FLIP else curve for curve in curves]
            seen += [curve.reversed() for curve in seen] * both_ways
            keys, frames = _arcs(seen, longest * shares, scale / (28 * effort), self.whiten)
            count = min(5, self._tree.n)
            if not len(keys) or not count:
                continue
            nearest = self._tree.query(keys, list(range(1, count + 1)), eps=1.5)[1]
            found = _square(self._frames[nearest]) @ (np.linalg.inv(_square(frames)) @ flip)[:, None]
            examples.append(self._owners[nearest].ravel())
            matrices.append(found.reshape(-1, 3, 3))
        return np.concatenate(examples), np.concatenate(matrices)


def _square(frames: Array) -> Array:
    matrices = np.zeros((*frames.shape[:-2], 3, 3))
    matrices[..., :2, :], matrices[..., 2, 2] = frames, 1
    return matrices
