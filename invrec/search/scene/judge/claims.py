"""Which of the image's edges a candidate explains, and what that means for those that overlap it."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from invrec.geometry.boxes import size_of, within_hull
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.edges import RELIABILITY
from invrec.search.scene.judge import identity
from invrec.search.scene.judge.naming import Namer

_LEAST_REACH = 1.5  # pixels of an octave within which two points lie on one edge
_CLAIMED, _CLAIM_REACH = 0.3, 0.75  # a support; and a share of the spacing of points
_OPPOSED = -0.5  # cosine between two outlines that touch
_CONTAINED, _LEAST_FURTHER = 0.7, 0.12  # of the edge points: a simpler symbol's in the fuller, and the fuller's beyond
_ALL_THERE, _FULLER_CORRELATION = 0.75, 0.8  # the support that those need; and a share of the simpler's correlation
_SMALL_PART = 0.4  # of another's size
_SIMPLER_NATS = 6.0  # by which the simpler is then behind


def claims_of(candidate: Candidate) -> KDTree:
    edges = candidate.edges
    return KDTree(np.where(edges.support[:, None] > _CLAIMED, edges.places, -1e6))


def explained(candidate: Candidate, owner: Candidate, claims: KDTree) -> Array:
    """Which of a candidate's points lie on the owner's edges. Two objects that touch have one outline each."""
    reach = max(_CLAIM_REACH * owner.edges.spacing, _LEAST_REACH * candidate.edges.pixel)
    distances, nearest = claims.query(candidate.edges.places, distance_upper_bound=reach)
    facing = (candidate.outward * owner.outward[nearest.clip(0, claims.n - 1)]).sum(1)
    return (distances < reach) & (facing > _OPPOSED)


def fullest(winner: Candidate, others: list[Candidate], namer: Namer) -> Candidate:
    """A symbol may contain a simpler one, which then fits as well or better. The fuller wins if all of it is there."""
    gallery = namer.scene.gallery
    classes = gallery.readings.classes
    for other in sorted(others, key=lambda each: -each.evidence):
        is_sound = other.supported > _ALL_THERE and other.correlation > _FULLER_CORRELATION * winner.correlation
        if not is_sound or classes[other.template] == classes[winner.template] or namer.is_settled(winner):
            continue
        shared = explained(winner, other, claims_of(other))[winner.edges.support > _CLAIMED]
        further = ~explained(other, winner, claims_of(winner)) & (other.edges.points[:, RELIABILITY] > 0)
        if winner.correlation >= identity.EXACT and gallery.is_whole[winner.template]:  # it has left nothing out
            further &= ~within_hull(other.edges.places, winner.hull)
        if not shared.any() or further.mean() < max(_LEAST_FURTHER, 2 * (1 - shared.mean())):
            continue
        if shared.mean() > _CONTAINED and other.edges.support[further].mean() > _ALL_THERE:
            rivals = [(winner.template, _SIMPLER_NATS)]
            winner = replace(other, evidence=max(other.evidence, winner.evidence), rivals=rivals)
    return winner


def stands_anyway(candidate: Candidate, winner: Candidate, is_same_place: bool) -> bool:
    """Whether a candidate keeps the edges that it shares with a winner."""
    if candidate.correlation >= identity.EXACT:  # as a button does in a known dialog, but not half of a symbol
        return winner.unlikeness > 1 or size_of(candidate.hull) < _SMALL_PART * size_of(winner.hull)
    is_sound = min(candidate.supported, candidate.correlation) > _ALL_THERE
    return winner.unlikeness > 1 and is_sound and not is_same_place  # a known logo may be on an unknown card
