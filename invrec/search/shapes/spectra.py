"""Comparing an object with many, at every turn at once, through the harmonics of their rings."""

from dataclasses import dataclass

import numpy as np

from invrec.geometry.groups import Group
from invrec.geometry.matrices import Array, affine, move, window
from invrec.geometry.moments import point_moments, symmetric_root
from invrec.geometry.sampling import polar_grid, ring_radii, sample
from invrec.search.view import View

SIDE = 32
TURNS = np.linspace(0, 2 * np.pi, 96, endpoint=False)

_RINGS, _ANGLES, _HARMONICS, _EXTENT = 12, 64, 20, 3.0
_SIGNATURE_HARMONICS = 14
_GRID = polar_grid(_RINGS, _ANGLES, _EXTENT)
_ORDERS = np.arange(_HARMONICS)
# Scaled so that a squared distance between spectra is the integral of the squared difference.
_RING_WEIGHTS = np.sqrt(2 * np.pi * ring_radii(_RINGS, _EXTENT) * _EXTENT / _RINGS).astype(np.float32)[:, None]
_ANALYSIS = (
    np.exp(-2j * np.pi * np.outer(np.arange(_ANGLES), _ORDERS) / _ANGLES) * np.sqrt(2 - (_ORDERS == 0)) / _ANGLES
)
_ANALYSIS = _ANALYSIS.astype(np.complex64).view(np.float32)
_SYNTHESIS = np.stack([np.cos(np.outer(_ORDERS, TURNS)), -np.sin(np.outer(_ORDERS, TURNS))], 1)
_SYNTHESIS = _SYNTHESIS.reshape(-1, len(TURNS)).astype(np.float32)


def _spectra(view: View, pixels: Array, seen: Array | float = 1.0) -> Array:
    """From where each polar grid lies on the canvas, (m, 2, n), to (m, harmonics, layers * rings)."""
    rings = np.stack([sample(layer, pixels[:, 0], pixels[:, 1]) * seen for layer in view.canvas(SIDE)], 1)
    weighted = rings.reshape(-1, _RINGS, _ANGLES) * _RING_WEIGHTS
    harmonics = (weighted.reshape(-1, _ANGLES) @ _ANALYSIS).view(np.complex64)
    return harmonics.reshape(len(pixels), -1, _HARMONICS).swapaxes(1, 2)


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
    """Magnitudes, which no turn or mirror changes. Their distance never exceeds that of the spectra."""
    return np.abs(spectra[:, :_SIGNATURE_HARMONICS]).reshape(len(spectra), -1)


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
        """Squared distances, (entries, hands, turns), between query(x) and entry(turn @ flip @ x)."""
        energy = float(np.vdot(query, query).real)
        query = _to_width(query, self.spectra.shape[-1])
        hands = [query.conj(), query * (1 - 2 * (_ORDERS[:, None] % 2)).astype(np.float32)][: 1 + mirror]
        products = self.spectra[entries].swapaxes(0, 1) @ np.stack(hands, -1)
        pairs = np.ascontiguousarray(products.transpose(1, 2, 0)).view(np.float32).reshape(-1, 2 * _HARMONICS)
        correlation = (pairs @ _SYNTHESIS).reshape(len(entries), len(hands), -1)
        return (self.energies[entries] + energy)[:, None, None] - 2 * correlation
