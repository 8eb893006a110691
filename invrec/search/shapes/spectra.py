"""Comparing an object with many, at every rotation at once, through the harmonics of their rings."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from invrec.geometry.groups import Group
from invrec.geometry.matrices import Array, affine, move, window
from invrec.geometry.moments import point_moments, symmetric_root
from invrec.geometry.sampling import polar_grid, ring_radii, sample
from invrec.search.view import View


class Settings(NamedTuple):
    screened: float = 1.5  # This many times the root of the number of entries are compared in full.
    rings: int = 12  # There is about one ring for each pixel of the canvas's radius.
    angles: int = 64  # Each ring has this many samples.
    harmonics: int = 20  # Each ring has this many harmonics. Higher ones do not survive the canvas's blur.
    extent: float = 3.0  # The rings reach this many standard deviations.
    signature_harmonics: int = 14  # The shortlist uses this many of the harmonics.


SETTINGS = Settings()

SIDE = 32  # Spectra are read from a canvas of this many pixels a side.
ROTATIONS = np.linspace(0, 2 * np.pi, 96, endpoint=False)

ROUGH = 2e-4
"""A difference between two mismatches that means nothing before they are refined."""

_GRID = polar_grid(SETTINGS.rings, SETTINGS.angles, SETTINGS.extent)
_ORDERS = np.arange(SETTINGS.harmonics)
# Scaled so that a squared distance between spectra is the integral of the squared difference.
_RING_WEIGHTS = np.sqrt(
    2 * np.pi * ring_radii(SETTINGS.rings, SETTINGS.extent) * SETTINGS.extent / SETTINGS.rings
).astype(np.float32)[:, None]
_ANALYSIS = (
    np.exp(-2j * np.pi * np.outer(np.arange(SETTINGS.angles), _ORDERS) / SETTINGS.angles)
    * np.sqrt(2 - (_ORDERS == 0))
    / SETTINGS.angles
)
_ANALYSIS = _ANALYSIS.astype(np.complex64).view(np.float32)
_SYNTHESIS = np.stack([np.cos(np.outer(_ORDERS, ROTATIONS)), -np.sin(np.outer(_ORDERS, ROTATIONS))], 1)
_SYNTHESIS = _SYNTHESIS.reshape(-1, len(ROTATIONS)).astype(np.float32)


def _spectra(view: View, pixels: Array, seen: Array | float = 1.0) -> Array:
    """Return spectra, (m, harmonics, layers * rings), from where each polar grid lies on the canvas, (m, 2, n)."""
    rings = np.stack([sample(layer, pixels[:, 0], pixels[:, 1]) * seen for layer in view.canvas(SIDE)], 1)
    return _harmonics(rings)


def _harmonics(rings: Array) -> Array:
    weighted = rings.reshape(-1, SETTINGS.rings, SETTINGS.angles) * _RING_WEIGHTS
    harmonics = (weighted.reshape(-1, SETTINGS.angles) @ _ANALYSIS).view(np.complex64)
    return harmonics.reshape(len(rings), -1, SETTINGS.harmonics).swapaxes(1, 2)


def canvas_spectra(canvases: Array, extents: Array) -> Array:
    """Return the `spectrum` of each in a stack of coverage canvases, which have blank rims."""
    pixels = (_GRID * (SIDE / 2 / extents).astype(np.float32)[:, None, None] + (SIDE - 1) / 2).clip(0, SIDE - 1)
    rows = pixels[:, 1] + SIDE * np.arange(len(canvases), dtype=np.float32)[:, None]
    return _harmonics(sample(canvases.reshape(-1, SIDE), pixels[:, 0], rows))


def spectrum(view: View) -> Array:
    return _spectra(view, move(np.linalg.inv(window(SIDE, view.extent)), _GRID)[None])[0]


def warped_spectra(view: View, group: Group, starts: Array) -> tuple[Array, Array, Array]:
    """The object under each start that does not fold it, normalized anew.

    Returns those starts' numbers, their frames (from canonical coordinates to the group's) and their spectra.
    """
    frames, spectra = np.linalg.solve(view.unit, view.frame)[None], spectrum(view)[None]
    if len(starts) == 1:
        return np.zeros(1, int), frames, spectra
    # Moments under a warp need no resampling: move the points, and weight them by the Jacobian.
    points, weights = (part.astype(np.float32) for part in view.mass(16))
    unfolded, moved, areas = group.unfolded(starts[1:], points[None], 6)
    usable = np.flatnonzero(unfolded)
    if not len(usable):
        return np.zeros(1, int), frames, spectra
    _, centres, covariances = point_moments(moved[usable].astype(float), weights / areas[usable], 1e-6)
    bent_frames, usable = affine(symmetric_root(covariances), centres), usable + 1
    grids = move(bent_frames, _GRID)
    near_side = group.areas(starts[usable], grids) > 0
    bent = _spectra(view, move(view.to_canvas(SIDE), group.apply(starts[usable], grids)), near_side)
    return np.r_[0, usable], np.concatenate([frames, bent_frames]), np.concatenate([spectra, bent])


def _to_width(spectra: Array, width: int) -> Array:
    """Add an empty texture layer, or drop the texture."""
    missing = width - spectra.shape[-1]
    return np.pad(spectra, [(0, 0)] * (spectra.ndim - 1) + [(0, missing)]) if missing > 0 else spectra[..., :width]


def _signatures(spectra: Array) -> Array:
    """Return the magnitudes, which no rotation or mirror changes. Their distance never exceeds that of the spectra."""
    return np.abs(spectra[:, : SETTINGS.signature_harmonics]).reshape(len(spectra), -1)


@dataclass(frozen=True)
class SpectrumIndex:
    spectra: Array
    energies: Array
    signatures: Array
    signature_energies: Array

    @classmethod
    def of(cls, blocks: list[Array]) -> "SpectrumIndex":
        width = max(block.shape[-1] for block in blocks)
        spectra = np.ascontiguousarray(np.concatenate([_to_width(block, width) for block in blocks]))
        signatures = _signatures(spectra)
        return cls(spectra, (np.abs(spectra) ** 2).sum((1, 2)), signatures, (signatures**2).sum(1))

    def shortlist(self, query: Array, count: int, admitted: Array | None = None) -> Array:
        """The entries whose signatures are nearest, of those that are ``admitted``."""
        entries = np.arange(len(self.spectra)) if admitted is None else np.flatnonzero(admitted)
        if len(entries) <= count:
            return entries
        signature = _signatures(_to_width(query, self.spectra.shape[-1])[None])[0]
        distances = self.signature_energies - 2 * (self.signatures @ signature)
        return entries[np.sort(np.argpartition(distances if admitted is None else distances[entries], count)[:count])]

    def distances(self, query: Array, entries: Array, mirror: bool) -> Array:
        """Squared distances, (entries, hands, rotations), between query(x) and entry(rotation @ flip @ x)."""
        correlation = _correlations(self.spectra[entries], _to_width(query, self.spectra.shape[-1]), mirror)
        return (self.energies[entries] + float(np.vdot(query, query).real))[:, None, None] - 2 * correlation

    @cached_property
    def is_mostly_plain(self) -> bool:
        return bool(self.spectra[..., SETTINGS.rings :].any((1, 2)).mean() < 0.5)

    @cached_property
    def _outlines(self) -> "SpectrumIndex":
        return self.of([self.spectra[..., : SETTINGS.rings]]) if self.spectra.shape[-1] > SETTINGS.rings else self

    def nearest_outlines(self, queries: Array, mirror: bool) -> tuple[Array, Array, Array]:
        """Each query's near entries, their distances at the best rotation, and a bound on all other distances."""
        index, signatures = self._outlines, _signatures(queries)
        bounds = index.signature_energies - 2 * (signatures @ index.signatures.T)
        count = int(SETTINGS.screened * np.sqrt(len(self.spectra)))
        if count < len(self.spectra):
            order = np.argpartition(bounds, count, 1)
            entries, beyond = order[:, :count], bounds[np.arange(len(order)), order[:, count]] + (signatures**2).sum(1)
        else:
            entries, beyond = np.indices(bounds.shape)[1], np.full(len(bounds), np.inf)
        correlation = _correlations(index.spectra[entries], queries, mirror).max((2, 3))
        return entries, index.energies[entries] + (np.abs(queries) ** 2).sum((1, 2))[:, None] - 2 * correlation, beyond


def _correlations(known: Array, query: Array, mirror: bool) -> Array:
    """Correlate known spectra, (..., entries, harmonics, rings), with a query at each mirror and rotation."""
    hands = [query.conj(), query * (1 - 2 * (_ORDERS[:, None] % 2)).astype(np.float32)][: 1 + mirror]
    products = np.ascontiguousarray(np.moveaxis(known.swapaxes(-3, -2) @ np.stack(hands, -1), -3, -1))
    return (products.view(np.float32).reshape(-1, 2 * SETTINGS.harmonics) @ _SYNTHESIS).reshape(
        *products.shape[:-1], -1
    )
