"""Which of the image's edges a candidate explains, and what that means for those that overlap it."""

from dataclasses import replace

import numpy as np

from invrec.geometry.boxes import size_of, within_hull
from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.edges import NORMAL_X, NORMAL_Y, OUTER, RELIABILITY
from invrec.search.scene.judge import identity
from invrec.search.scene.judge.naming import Namer

_LEAST_REACH = 1.5  # pixels of an octave within which two points lie on one edge
_CLAIMED, _CLAIM_REACH = 0.3, 0.75  # a support; and a share of the spacing of points
_OPPOSED = -0.5  # cosine between two outlines that touch
_CONTAINED, _LEAST_FURTHER = 0.7, 0.12  # of the edge points: a simpler symbol's in the fuller, and the fuller's beyond
_ALL_THERE, _FULLER_CORRELATION = 0.75, 0.8  # the support that those need; and a share of the simpler's correlation
_SMALL_PART = 0.4  # of another's size
_SIMPLER_NATS = 6.0  # by which the simpler is then behind


def explained(candidate: Candidate, owner: Candidate) -> Array:
    """Which of a candidate's points lie on the owner's edges. Two objects that touch have one outline each."""
    own, other = candidate.edges, owner.edges
    reach = max(_CLAIM_REACH * other.spacing, _LEAST_REACH * own.pixel)
    return _explained(
        own.points, own.places, candidate.pose, other.points, other.places, owner.pose, other.support, reach
    )


@inlined
def _outward(point: Array, place: Array, pose: Array) -> tuple[float, float]:
    """The way out of the object in the image; zero for an edge within it."""
    depth = pose[2, 0] * point[NORMAL_X] + pose[2, 1] * point[NORMAL_Y]
    x = pose[0, 0] * point[NORMAL_X] + pose[0, 1] * point[NORMAL_Y] - place[0] * depth
    y = pose[1, 0] * point[NORMAL_X] + pose[1, 1] * point[NORMAL_Y] - place[1] * depth
    gain = point[OUTER] / np.sqrt(x * x + y * y + 1e-12)
    return x * gain, y * gain


@kernel
def _explained(
    points: Array,
    places: Array,
    pose: Array,
    owner_points: Array,
    owner_places: Array,
    owner_pose: Array,
    support: Array,
    reach: float,
) -> Array:
    claims, count = np.empty((4, len(support)), np.float32), 0
    for j in range(len(support)):
        if support[j] > _CLAIMED:
            claims[0, count], claims[1, count] = owner_places[j, 0], owner_places[j, 1]
            claims[2, count], claims[3, count] = _outward(owner_points[j], owner_places[j], owner_pose)
            count += 1
    found, x, y, squared = np.zeros(len(places), np.bool_), claims[0], claims[1], np.float32(reach * reach)
    for i in range(len(places)):
        u, v, near = places[i, 0], places[i, 1], np.float32(0)
        for j in range(count):  # counting vectorizes, and most points have no claim near them
            near += np.float32((x[j] - u) * (x[j] - u) + (y[j] - v) * (y[j] - v) < squared)
        if near and points[i, OUTER]:
            nearest, least = 0, squared
            for k in range(count):
                distance = (x[k] - u) * (x[k] - u) + (y[k] - v) * (y[k] - v)
                if distance < least:
                    nearest, least = k, distance
            across, down = _outward(points[i], places[i], pose)
            near = np.float32(across * claims[2, nearest] + down * claims[3, nearest] > _OPPOSED)
        found[i] = near > 0
    return found


def fullest(winner: Candidate, others: list[Candidate], namer: Namer) -> Candidate:
    """A symbol may contain a simpler one, which then fits as well or better. The fuller wins if all of it is there."""
    gallery = namer.scene.gallery
    classes = gallery.readings.classes
    for other in sorted(others, key=lambda each: -each.evidence):
        is_sound = other.supported > _ALL_THERE and other.correlation > _FULLER_CORRELATION * winner.correlation
        if not is_sound or classes[other.template] == classes[winner.template] or namer.is_settled(winner):
            continue
        shared = explained(winner, other)[winner.edges.support > _CLAIMED]
        further = ~explained(other, winner) & (other.edges.points[:, RELIABILITY] > 0)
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
