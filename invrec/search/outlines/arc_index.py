"""An index of the examples' normalized arcs. A query's arcs, looked up in it, propose poses."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from invrec.geometry.arcs import cosines, normalize_arcs
from invrec.geometry.matrices import FLIP, Array, inverse_affine, stretches
from invrec.geometry.outlines import Curve
from invrec.search.tables import Columns, Table


class Settings(NamedTuple):
    # An arc whose width is under this share of its length is too straight to identify anything.
    least_bulge: float = 0.035
    # This many arcs start along an example's outline, so that any arc of a query has one near it.
    example_starts: int = 112
    query_starts: int = 20  # This many start along a query's closed outline, at a density of 1.
    open_starts: int = 24  # This many start along the part of it that an occluder's edge leaves.
    edge_share: float = 0.1  # A straight run with this share of the outline's length may be an occluder's edge.
    least_rest: int = 8  # Such an edge must leave this many pixels.


SETTINGS = Settings()

# An arc is cut with this many points, is normalized with this many, and has this many cosines in its key.
SAMPLES, _POINTS, _TERMS = 33, 24, 7
STRAIGHTNESS = 0.8
"""An edge is straight within this many pixels, which allows for the stairs of aliasing."""

_EXAMPLE_SHARES = 0.07 * 1.13 ** np.arange(22)  # An example's arcs have these shares of its outline, from 7% to 91%.
# A query's arcs have these shares. They need not be dense too.
_QUERY_SHARES = np.array([0.14, 0.2, 0.28, 0.38, 0.5, 0.65])
# These are shares of what an occluder's edge leaves, nearly all of which is the object's outline.
_OPEN_SHARES = np.array([0.45, 0.56, 0.68, 0.8, 0.9, 1.0])
_SHORT_SHARES = np.array([0.07, 0.1])  # A thorough search adds these, for an object that is hidden in many places.
_ALONG = np.linspace(0, 1, SAMPLES)
_EMPHASIS = np.arange(1, _TERMS + 1) ** 0.5  # The first terms are much alike in all whitened arcs.
_REVERSED = np.repeat((-1.0) ** np.arange(_TERMS), 2)
_CONJUGATE = np.tile([1, -1], _TERMS)
_HALF_TURN = np.diag([-1.0, -1.0, 1.0])
ARC_COLUMNS: Columns = {"keys": ("f2", 2 * _TERMS), "frames": ("f2", 2, 3)}


class Arcs(NamedTuple):
    keys: Array
    frames: Array
    """The frames are float32, of the shape (n, 2, 3)."""


def _pieces(curve: Curve, lengths: Array, step: float) -> Array:
    """Arcs of each length, starting every ``step`` along the curve, as (arcs, samples, 2)."""
    total, places = curve.length(), [np.empty((0, SAMPLES))]
    for length in lengths[lengths <= total * 1.0001]:
        room = total if curve.closed else max(total - length, 0)
        count = int(np.ceil(room / step))
        places.append((np.arange(count + (not curve.closed)) * room / max(count, 1))[:, None] + length * _ALONG)
    return curve.at(np.concatenate(places))


def _normalized(pieces: list[Array], whiten: bool) -> Arcs:
    arcs = np.ascontiguousarray(np.concatenate(pieces).swapaxes(1, 2), np.float32)
    if not len(arcs):
        return Arcs(np.empty((0, 2 * _TERMS), np.float32), np.empty((0, 2, 3), np.float32))
    frames, points = normalize_arcs(arcs, whiten, _POINTS, rounds=3)
    if whiten:
        longer, shorter = stretches(frames)
    else:
        longer, shorter = points.real.std(1), points.imag.std(1)
    curved = shorter > SETTINGS.least_bulge * longer
    keys = (points[curved] @ (cosines(_POINTS, _TERMS) * _EMPHASIS)).astype(np.complex64).view(np.float32)
    return Arcs(keys, frames[curved, :2].astype(np.float32))


def _without_edges(curve: Curve, count: int) -> list[Curve]:
    """A closed curve without each of its longest straight runs, which may well be an occluder's edge."""
    if not curve.closed:
        return [curve]
    corners, total = curve.corners(STRAIGHTNESS), curve.length()
    runs = np.diff(corners)
    longest = [
        run
        for run in np.argsort(-runs)[:count]
        if SETTINGS.edge_share * total < runs[run] < total - SETTINGS.least_rest
    ]
    return [Curve(curve.at(np.linspace(corners[run + 1] + 1, corners[run] + total - 1, 200)), False) for run in longest]


def _lengths(curves: list[Curve]) -> tuple[float, float]:
    """The length that arcs are shares of, and the one that the steps between their starts are."""
    lengths = [curve.length() for curve in curves]
    return max(lengths), max(*lengths, sum(lengths) / 2)


def example_arcs(curves: list[Curve], whiten: bool) -> Table:
    """Cut curves in the unit disc into many arcs, so that any arc of a query has one near it."""
    longest, scale = _lengths(curves)
    arcs = _normalized(
        [_pieces(curve, longest * _EXAMPLE_SHARES, scale / SETTINGS.example_starts) for curve in curves], whiten
    )
    return {name: column.astype(np.float16) for name, column in arcs._asdict().items()}


class ArcIndex:
    def __init__(self, arcs: Table, whiten: bool) -> None:
        self.whiten, self._owners, self._frames = whiten, arcs["example"], arcs["frames"]
        self._tree = KDTree(arcs["keys"], 32, balanced_tree=False)

    def propose(
        self, curves: list[Curve], density: float, nearest: tuple[int, float], both_ways: bool, mirror: bool
    ) -> tuple[Array, Array]:
        """Examples, and for each a matrix from the curves' coordinates to its own."""
        pieces = [np.empty((0, SAMPLES, 2))]
        if curves:
            longest, scale = _lengths(curves)
            shares = _QUERY_SHARES if density <= 1 else np.r_[_SHORT_SHARES, _QUERY_SHARES]
            pieces += [_pieces(curve, longest * shares, scale / (SETTINGS.query_starts * density)) for curve in curves]
            for rest in _without_edges(max(curves, key=Curve.length), max(1, round(density))):
                pieces.append(
                    _pieces(rest, rest.length() * _OPEN_SHARES, rest.length() / (SETTINGS.open_starts * density))
                )
        examples, known, seen = self.look_up(pieces, *nearest, both_ways=both_ways, mirror=mirror)
        return examples, known @ inverse_affine(seen)

    def look_up(
        self, pieces: list[Array], count: int, slack: float, *, both_ways: bool, mirror: bool
    ) -> tuple[Array, Array, Array]:
        """Find the ``count`` known arcs nearest to each piece. Return their examples and frames, and the pieces'.

        ``slack`` is the share by which they may be further than the truly nearest.
        """
        keys, frames = _normalized(pieces, self.whiten)
        # A reversed or mirrored arc has the same terms but for their signs. A mirror also reverses the direction of
        # travel round the object.
        ways = [(1, np.eye(3)), (_REVERSED, _HALF_TURN)][: 1 + both_ways]
        ways += [(signs * _REVERSED * _CONJUGATE, matrix @ FLIP) for signs, matrix in ways] * mirror
        count = min(count, self._tree.n)
        if not len(keys) or not count:
            return np.empty(0, np.int32), np.empty((0, 3, 3)), np.empty((0, 3, 3))
        keys = np.concatenate([keys * signs for signs, _ in ways])
        frames = np.concatenate([_square(frames) @ matrix for _, matrix in ways])
        nearest = self._tree.query(keys, list(range(1, count + 1)), eps=slack)[1].ravel()
        return self._owners[nearest], _square(self._frames[nearest]), np.repeat(frames, count, 0)


def _square(frames: Array) -> Array:
    matrices = np.zeros((*frames.shape[:-2], 3, 3))
    matrices[..., :2, :], matrices[..., 2, 2] = frames, 1
    return matrices
