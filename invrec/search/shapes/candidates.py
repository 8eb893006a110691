"""Ways in which a query might be an example, and the bank of spectra that proposes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import Array, flip_where, rotation_matrix, rotation_of, scale_of
from invrec.search.rows import Rows
from invrec.search.shapes import spectra
from invrec.search.shapes.spectra import ROTATIONS, SpectrumIndex
from invrec.search.view import View
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    starts: int = 601  # An example is stored under up to this many of the group's warps.
    start_budget: int = 50_000  # Example n gets at most this number over n of them, so that a large index grows slowly.
    size_slack: float = 12.0  # A size that is known only from moments may be off by this many percent.
    entries: int = 4  # For each candidate that is wanted, this many entries are compared at all rotations.
    rotations: int = 8  # For each candidate that is wanted, this many rotations are kept.
    far: float = 1e9  # This distance stands for a rotation that is not allowed.


SETTINGS = Settings()

ODDS_POWER = 6
"""The odds of two fits are the ratio of their mismatches to this power."""
COLOUR_FLOOR = 1e-4
"""A mismatch that every fit is taken to have, so that colour decides between exact ones."""
FEWEST_STARTS = 37  # Every example gets this many starting warps, however many examples there are.


@dataclass(frozen=True)
class Candidates(Rows):
    example: Array
    frame: Array
    """Each frame goes from the query's canonical coordinates to where the group acts."""
    start: Array
    parameters: Array
    mismatch: Array
    converged: Array
    colour: Array
    """What their colours speak against them, in nats."""

    @classmethod
    def of(cls, examples: Array, frames: Array, starts: Array, mismatch: Array) -> "Candidates":
        return cls(examples, frames, starts, starts, mismatch, np.zeros(len(examples), bool), np.zeros(len(examples)))

    @property
    def cost(self) -> Array:
        """What they are ranked by. Only the mismatch goes into the score."""
        if not self.colour.any():
            return self.mismatch
        return self.mismatch + (self.mismatch + COLOUR_FLOOR) * np.expm1(self.colour / ODDS_POWER)


class Bank:
    """Each entry is one example under one of the group's starting warps, normalized anew."""

    index: SpectrumIndex

    def __init__(self, allowed: ViewsAllowed) -> None:
        self.allowed, self.starts = allowed, allowed.group.starts(SETTINGS.starts)
        self.owners, self._start, self._frames = np.empty(0, int), np.empty(0, int), np.empty((0, 3, 3))
        self._radii = np.empty(0)
        """These are the examples' radii, in the pixels of their images."""

    def extend(self, total: int, view_of: Callable[[int], View]) -> None:
        new, banks, radii = range(len(self._radii), total), [], []
        for number in new:  # Later examples get fewer starts, so that the index stops growing fast.
            view, count = view_of(number), max(FEWEST_STARTS, SETTINGS.start_budget // (number + 1))
            banks.append(spectra.warped_spectra(view, self.allowed.group, self.starts[:count]))
            radii.append(scale_of(view.cutout.to_image @ view.unit))
        starts, frames, blocks = zip(*banks, strict=True)
        self.index = SpectrumIndex.of([*([self.index.spectra] if new.start else []), *blocks])
        self._radii = np.r_[self._radii, radii]
        self.owners = np.r_[self.owners, np.repeat(new, [len(start) for start in starts])]
        self._start, self._frames = np.concatenate([self._start, *starts]), np.concatenate([self._frames, *frames])

    def scales(self, query: View, examples: Array, frames: Array) -> Array:
        """``frames`` go from the query's canonical coordinates to each example's unit ones."""
        return scale_of(query.cutout.to_image @ query.frame) / (scale_of(frames) * self._radii[examples])

    def propose(self, query: View, shortlist: int, width: int, barred: Array | None = None) -> Candidates:
        """The best rotations of the best entries. ``barred`` says which examples are to come last."""
        own, admitted = spectra.spectrum(query), None
        if self.allowed.scale_range:
            admitted = self.allowed.admits_scale(self.scales(query, self.owners, self._frames), SETTINGS.size_slack)
        entries = self.index.shortlist(own, shortlist, admitted)
        if not len(entries):
            return Candidates.of(entries, self._frames[:0], self.starts[:0], np.empty(0))
        distances = self.index.distances(own, entries, self.allowed.mirror)
        if barred is not None:
            distances[barred[self.owners[entries]]] = SETTINGS.far
        if self.allowed.max_rotation < 180:
            distances[~self._within_rotation(query, entries, distances.shape[1])] = SETTINGS.far
        best = distances.min((1, 2)).argsort(kind="stable")[: SETTINGS.entries * width]
        entries, distances = entries[best], distances[best].astype(float)
        wrapped = np.concatenate([distances[..., -1:], distances, distances[..., :1]], -1)
        before, after = wrapped[..., :-2], wrapped[..., 2:]
        lowest = np.nonzero((distances <= before) & (distances <= after))
        kept = distances[lowest].argsort(kind="stable")[: SETTINGS.rotations * width]
        rows, hands, rotations = places = tuple(axis[kept] for axis in lowest)
        before, here, after = before[places], distances[places], after[places]
        offset = (
            (before - after) / (2 * (before + after - 2 * here) + 1e-12) * (np.maximum(before, after) < SETTINGS.far)
        )
        entries, here = entries[rows], np.maximum(here - (before - after) * offset / 4, 0)
        frames = (
            self._frames[entries]
            @ rotation_matrix(ROTATIONS[rotations] + offset * ROTATIONS[1])
            @ flip_where(hands > 0)
        )
        mismatch = here * query.weight(spectra.SIDE) / (2 * query.extent / spectra.SIDE) ** 2
        return Candidates.of(self.owners[entries], frames, self.starts[self._start[entries]], mismatch)

    def _within_rotation(self, query: View, entries: Array, hands: int) -> Array:
        """Return which rotations are allowed, as (entries, mirrors, rotations). The one nearest to none always is."""
        ahead = (
            query.frame[:2, :2]
            @ flip_where(np.arange(hands) > 0)[:, None, :2, :2]
            @ rotation_matrix(-ROTATIONS)[:, :2, :2]
        )
        back = np.linalg.inv(self._frames[entries, :2, :2])
        rotations = np.abs(rotation_of(np.einsum("htij,ejk->ehtik", ahead, back, optimize=True)))
        return (rotations <= self.allowed.max_rotation) | (rotations == rotations.min(-1, keepdims=True))
