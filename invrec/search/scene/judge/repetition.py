"""Grain, weave and tiles offer the same fit again a little way off. An object does not: it ends at its outline."""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array, zoom
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.edges import MOST_POINTS
from invrec.search.scene.fit import edge_search, evidence
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    beyond_patterns: float = 0.75  # an agreement or a correlation; no pattern mimics an object this well
    far_beyond: int = 10  # times the evidence of chance, which even a pattern's gain would leave sure
    away: float = 0.4  # share of the object's side by which it is moved: so far that a comb loses teeth
    leeway: float = 0.15  # share of the side round that, which stays short of a packed neighbour
    most_leeway: int = 20  # pixels of the octave, which bounds the cost
    same_octave: float = 1.3  # times the radius in an octave: any limit below twice that picks the octave
    slack: float = 0.8  # pixels by which an edge may miss, as when it was measured
    # Shares of the agreement that are kept there: an object keeps a fifth, and a pattern most:
    repeated: tuple[float, float] = (0.65, 0.85)
    pattern_gain: float = 0.2  # the factor on a pattern's evidence


SETTINGS = Settings()

_STILL, _NUDGES = np.zeros((1, 2)), 0.4 * (np.indices((3, 3)).reshape(2, -1).T - 1)  # pixels
_STAGES = ((100, _STILL, 48), (4, _NUDGES, 96), (2, _STILL, MOST_POINTS))
"""How many of the best shifts go on, how each is varied, and how many points are read."""


def without_patterns(scene: Scene, candidate: Candidate, chance: float) -> Candidate:
    """With less evidence, if the pose can be moved along both its sides and agree as well as before."""
    agreement = float(_mean_within(candidate.edges.own, candidate.edges.outside))
    is_beyond = (
        max(agreement, candidate.correlation) >= SETTINGS.beyond_patterns
        or candidate.evidence > SETTINGS.far_beyond * chance
    )
    if candidate.matched_on_plain_background or candidate.classified or is_beyond or not agreement:
        return candidate
    if candidate.bend:  # a pattern that fits only when bent does not repeat its bend
        return candidate
    corners = cv2.boxPoints(cv2.minAreaRect(candidate.hull.astype(np.float32)))
    sides = np.diff(corners[:3], axis=0) / candidate.edges.pixel
    lengths = np.linalg.norm(sides, axis=1) + 1e-6
    steps = (
        np.arange(-reach, reach + 1)
        for reach in np.minimum(SETTINGS.leeway * lengths, SETTINGS.most_leeway).astype(int)
    )
    window = np.stack(np.meshgrid(*steps), -1).reshape(-1, 2) @ (sides / lengths[:, None])
    kept = np.inf
    for away in SETTINGS.away * sides:
        shifted = _best_agreement(scene, candidate, np.r_[window + away, window - away])
        kept = min(kept, float(shifted / agreement))
        if kept <= SETTINGS.repeated[0]:
            return candidate
    return replace(
        candidate, evidence=candidate.evidence * float(np.interp(kept, SETTINGS.repeated, (1, SETTINGS.pattern_gain)))
    )


def _best_agreement(scene: Scene, candidate: Candidate, shifts: Array) -> float:
    packed, edges, reach = scene.pyramid.packed, scene.gallery.edges, edge_search.everywhere(len(shifts))
    templates, poses, radii = _trials(candidate, shifts)
    merits = edge_search.quick_merits(packed, edges, templates, poses, reach, radii)
    for most, nudges, points in _STAGES:
        shifts = (shifts[np.argsort(-merits)[:most], None] + nudges).reshape(-1, 2)
        appearances = np.full(len(shifts), candidate.appearance)
        readings = edge_search.read(packed, edges, *_trials(candidate, shifts), appearances, points, SETTINGS.slack)
        own, outside = evidence.own_agreements(readings), readings.saliences < 0
        merits = _mean_within(own.reshape(len(shifts), -1), outside.reshape(len(shifts), -1))
    return float(merits.max())


def _trials(candidate: Candidate, shifts: Array) -> tuple[Array, Array, Array]:
    """As `edge_search` takes them: templates, poses, and the radii wanted."""
    count, pixel = len(shifts), candidate.edges.pixel
    return (
        np.full(count, candidate.template),
        zoom(np.ones(count), shifts * pixel) @ candidate.pose,
        np.full(count, SETTINGS.same_octave * candidate.radius / pixel),
    )


def _mean_within(agreements: Array, outside: Array) -> Array:
    """Over the points in the image, or over half of all if that is more: a few agree too easily."""
    return agreements.sum(-1) / np.maximum((~outside).sum(-1), max(outside.shape[-1] / 2, 1))
