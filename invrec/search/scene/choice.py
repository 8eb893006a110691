"""The one choice among overlapping answers: each edge of the picture is evidence for one object only."""

import heapq
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from invrec.geometry.camera import tilt_of
from invrec.geometry.matrices import Array, local_linear, turn_of
from invrec.search.scene.findings import Finding, overlap

_SAME_PLACE = 0.75  # share of each hull that lies in the other
_CONTENDER = 0.4  # of the best evidence at a place: with this much, a printed class is judged by its likeness
_LEAST_OWN = 0.45  # of a finding's evidence, that must be left when other objects have had theirs
_EQUAL_FIT = 0.93  # of the evidence, and
_EQUAL_LIKENESS = 0.01  # of the likeness, within which two poses of one example fit equally well
_EQUAL_TILT = 12.0  # degrees; near the frontal view, a little stretch is much tilt
_LEAST_REACH = 1.5  # pixels of an octave within which two points lie on one edge


class Choice(NamedTuple):
    chosen: list[Finding]
    rejected: list[Finding]
    """The best that could be chance, apart from other readings of what was chosen."""


def choose(findings: list[Finding], chance: float, most_rejected: int = 0) -> Choice:
    """Best first, each takes the edges that it explains, and the rest are weighed again without them."""
    boxes = np.array([np.r_[finding.hull.min(0), finding.hull.max(0)] for finding in findings]).reshape(-1, 4)
    excused = [np.zeros(len(finding.reading.points), bool) for finding in findings]
    left = {number: finding.evidence for number, finding in enumerate(findings)}
    queue = [(-_priority(findings[number], value, chance), number, value) for number, value in left.items()]
    heapq.heapify(queue)
    choice = Choice([], [])
    while queue:
        priority, number, value = heapq.heappop(queue)
        if left.get(number) != value:
            continue
        is_chance = -priority < chance
        if is_chance and len(choice.rejected) >= most_rejected:
            break
        touching = (boxes[:, :2] <= boxes[number, 2:]).all(1) & (boxes[:, 2:] >= boxes[number, :2]).all(1)
        near = [other for other in np.flatnonzero(touching).tolist() if other in left]
        here = [
            other
            for other in near
            if other == number or min(overlap(findings[number].hull, findings[other].hull)) > _SAME_PLACE
        ]
        winner = _best_reading(findings[number], [findings[other] for other in here])
        (choice.rejected if is_chance else choice.chosen).append(winner)
        tree = _claims(winner)
        for other in near:
            del left[other]
            if other not in here:
                excused[other] |= _explained(findings[other], winner, tree)
                value = findings[other].evidence_without(excused[other])
                if value >= _LEAST_OWN * findings[other].evidence:
                    left[other] = value
                    heapq.heappush(queue, (-_priority(findings[other], value, chance), other, value))
    return choice


def _priority(finding: Finding, evidence: float, chance: float) -> float:
    if finding.is_final:
        return np.inf
    return evidence if finding.whole_shape is None else max(evidence, chance)


def _best_reading(leader: Finding, readings: list[Finding]) -> Finding:
    """Of several at one place. Busy print has more edges to agree by, so between prints the likeness decides."""
    winner = leader
    if leader.is_final:
        return winner
    if leader.likeness:
        contenders = [each for each in readings if each.evidence >= _CONTENDER * leader.evidence]
        winner = max([leader, *contenders], key=lambda each: each.likeness)
    equals = [
        each
        for each in readings
        if each.example == winner.example
        and each.evidence >= _EQUAL_FIT * winner.evidence
        and each.likeness >= winner.likeness - _EQUAL_LIKENESS
        and each.tally.agreement >= winner.tally.agreement - (1 - _EQUAL_FIT) / 2
    ]
    linear = local_linear(np.array([each.pose for each in equals]), np.zeros(2))
    tilts, turns = np.array([tilt_of(each) for each in linear]), np.abs(turn_of(linear))
    turns[tilts > tilts.min() + _EQUAL_TILT] = np.inf
    plainest = [each for each, turn in zip(equals, turns, strict=True) if turn <= turns.min() + _EQUAL_TILT]
    winner = max(plainest, key=lambda each: (each.whole_shape is not None, each.evidence))
    winner.rivals = [each for each in readings if each is not winner]
    return winner


def _claims(finding: Finding) -> KDTree:
    reading = finding.reading
    return KDTree(np.where(reading.support[:, None] > 0.3, reading.places, -1e6))


def _explained(finding: Finding, owner: Finding, claims: KDTree) -> Array:
    """Which of a finding's points lie on the owner's edges. Two objects that touch have one outline each."""
    reach = max(0.75 * owner.reading.spacing, _LEAST_REACH * finding.reading.pixel)
    distances, nearest = claims.query(finding.reading.places, distance_upper_bound=reach)
    facing = (finding.outward * owner.outward[nearest.clip(0, claims.n - 1)]).sum(1)
    return (distances < reach) & (facing > -0.5)
