"""Which of the image's edges a candidate explains, and what that means for those that overlap it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.boxes import size_of, within_hull
from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.edges import NORMAL_X, NORMAL_Y, OUTER, RELIABILITY
from invrec.search.scene.fit.gradients import EXACT
from invrec.search.scene.judge.naming import Namer


class Settings(NamedTuple):
    least_reach: float = 1.5  # pixels of an octave within which two points lie on one edge
    claimed: float = 0.3  # support, from which an object claims an edge point
    claim_reach: float = 0.75  # share of the spacing of its points, so that no edge slips between two
    opposed: float = -0.5  # cosine between two outlines that touch
    contained: float = 0.7  # share of a simpler symbol's edge points that lie on the fuller one's
    least_further: float = 0.12  # share of the fuller's that must lie beyond them; less is a serif
    all_there: float = 0.75  # the support that those need
    fuller_correlation: float = 0.8  # share of the simpler's correlation that the fuller needs
    small_part: float = 0.4  # share of another's size, below which an exact copy on it is an object of its own
    simpler_nats: float = 6.0  # by which the simpler is then behind


SETTINGS = Settings()


def explained(candidate: Candidate, owner: Candidate) -> Array:
    """Which of a candidate's points lie on the owner's edges. Two objects that touch have one outline each."""
    own, other = candidate.edges, owner.edges
    reach = max(SETTINGS.claim_reach * other.spacing, SETTINGS.least_reach * own.pixel)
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
        if support[j] > SETTINGS.claimed:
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
            near = np.float32(across * claims[2, nearest] + down * claims[3, nearest] > SETTINGS.opposed)
        found[i] = near > 0
    return found


def fullest(winner: Candidate, others: list[Candidate], namer: Namer) -> Candidate:
    """A symbol may contain a simpler one, which then fits as well or better. The fuller wins if all of it is there."""
    gallery = namer.scene.gallery
    classes = gallery.readings.classes
    for other in sorted(others, key=lambda each: -each.evidence):
        is_sound = (
            other.supported > SETTINGS.all_there
            and other.correlation > SETTINGS.fuller_correlation * winner.correlation
        )
        if not is_sound or classes[other.template] == classes[winner.template] or namer.is_settled(winner):
            continue
        shared = explained(winner, other)[winner.edges.support > SETTINGS.claimed]
        further = ~explained(other, winner) & (other.edges.points[:, RELIABILITY] > 0)
        if winner.correlation >= EXACT and gallery.is_whole[winner.template]:  # it has left nothing out
            further &= ~within_hull(other.edges.places, winner.hull)
        if not shared.any() or further.mean() < max(SETTINGS.least_further, 2 * (1 - shared.mean())):
            continue
        if shared.mean() > SETTINGS.contained and other.edges.support[further].mean() > SETTINGS.all_there:
            rivals = [(winner.template, SETTINGS.simpler_nats)]
            winner = replace(other, evidence=max(other.evidence, winner.evidence), rivals=rivals)
    return winner


def stands_anyway(candidate: Candidate, winner: Candidate, is_same_place: bool) -> bool:
    """Whether a candidate keeps the edges that it shares with a winner."""
    if candidate.correlation >= EXACT:  # as a button does in a known dialog, but not half of a symbol
        return winner.unlikeness > 1 or size_of(candidate.hull) < SETTINGS.small_part * size_of(winner.hull)
    is_sound = min(candidate.supported, candidate.correlation) > SETTINGS.all_there
    return winner.unlikeness > 1 and is_sound and not is_same_place  # a known logo may be on an unknown card
