"""The one choice among overlapping answers: each edge of the picture is evidence for one object only."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from invrec.geometry.matrices import Array
from invrec.search.scene.findings import Answer, Finding, overlap

_SAME_PLACE = 0.75  # share of each hull that lies in the other
_SLIVER, _LYING_ON = 0.05, 0.85  # shares of a hull within another's, between which it may be partly hidden
_LEAST_OWN = 0.45  # of a finding's evidence, that must be left when other objects have had theirs
_WORTH_NAMING, _MOST_SECOND_CHANCES = 0.35, 6  # of chance's evidence: a weak fit may be a look-alike of the right class
_ALONE = 0.7  # of chance's evidence, for a shape that lies by itself: it had far fewer places to be
_LEAST_REACH = 1.5  # pixels of an octave within which two points lie on one edge
_CLAIMED, _CLAIM_REACH = 0.3, 0.75  # a support; and a share of the spacing of points
_OPPOSED = -0.5  # cosine between two outlines that touch


class Choice(NamedTuple):
    chosen: list[Answer]
    rejected: list[Answer]
    """The best that could be chance, apart from other readings of what was chosen."""


def choose(
    findings: list[Finding],
    chance: float,
    name: Callable[[Finding, list[Finding], tuple[Finding, ...]], Answer],
    most_rejected: int = 0,
) -> Choice:
    """Best first, each takes the edges that it explains, and the rest are weighed again without them.

    ``name`` decides among the findings at one place, given the one that leads and the answers that may lie over it.
    """
    boxes = np.array([np.r_[finding.hull.min(0), finding.hull.max(0)] for finding in findings]).reshape(-1, 4)
    excused = [np.zeros(len(finding.reading.points), bool) for finding in findings]
    left = {number: finding.evidence for number, finding in enumerate(findings)}
    queue = [(-_priority(findings[number], value, chance), number, value) for number, value in left.items()]
    heapq.heapify(queue)
    chosen: list[Answer] = []
    rejected: list[Answer] = []
    while queue:
        priority, number, value = heapq.heappop(queue)
        if left.get(number) != value:
            continue
        is_sure = -priority >= chance
        may_be = value > _WORTH_NAMING * chance and len(rejected) < _MOST_SECOND_CHANCES
        if not (is_sure or may_be or len(rejected) < most_rejected):
            break
        leader = findings[number]
        touching = (boxes[:, :2] <= boxes[number, 2:]).all(1) & (boxes[:, 2:] >= boxes[number, :2]).all(1)
        near = [other for other in np.flatnonzero(touching).tolist() if other in left]
        here = [each for each in near if each == number or min(overlap(leader.hull, findings[each].hull)) > _SAME_PLACE]
        over = tuple(each for each, *_ in chosen if _SLIVER < overlap(leader.hull, each.hull)[0] < _LYING_ON)
        answer = name(leader, [findings[other] for other in here], over)
        if any(min(overlap(answer.finding.hull, each.hull)) > _SAME_PLACE for each, *_ in chosen):
            del left[number]  # its print has drawn it onto an object that is named already
            continue
        if not is_sure:
            answer = answer._replace(evidence=answer.evidence * value / (leader.evidence + 1e-9))
        (chosen if is_sure or (may_be and answer.evidence >= chance) else rejected).append(answer)
        tree = _claims(answer.finding)
        for other in near:
            del left[other]
            if other not in here:
                excused[other] |= _explained(findings[other], answer.finding, tree)
                value = findings[other].evidence_without(excused[other])
                if value >= _LEAST_OWN * findings[other].evidence:
                    left[other] = value
                    heapq.heappush(queue, (-_priority(findings[other], value, chance), other, value))
    return Choice(chosen, sorted(rejected, key=lambda answer: -answer.evidence)[:most_rejected])


def _priority(finding: Finding, evidence: float, chance: float) -> float:
    if finding.is_final:
        return np.inf
    is_alone = finding.whole_shape is not None and evidence >= _ALONE * chance
    return max(evidence, chance) if finding.is_vouched_for or is_alone else evidence


def _claims(finding: Finding) -> KDTree:
    reading = finding.reading
    return KDTree(np.where(reading.support[:, None] > _CLAIMED, reading.places, -1e6))


def _explained(finding: Finding, owner: Finding, claims: KDTree) -> Array:
    """Which of a finding's points lie on the owner's edges. Two objects that touch have one outline each."""
    reach = max(_CLAIM_REACH * owner.reading.spacing, _LEAST_REACH * finding.reading.pixel)
    distances, nearest = claims.query(finding.reading.places, distance_upper_bound=reach)
    facing = (finding.outward * owner.outward[nearest.clip(0, claims.n - 1)]).sum(1)
    return (distances < reach) & (facing > _OPPOSED)
