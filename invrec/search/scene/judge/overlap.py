"""Which of the overlapping candidates stay. Each edge of the image is evidence for one object only."""

import heapq
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from invrec.geometry.boxes import hull_overlap
from invrec.geometry.matrices import Array
from invrec.search.result import CONVINCING
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.fit import evidence
from invrec.search.scene.judge.naming import Namer

_SAME_PLACE = 0.75  # share of each hull that lies in the other
_SLIVER, _LYING_ON = 0.05, 0.85  # shares of a hull within another's, between which it may be partly hidden
_LEAST_OWN = 0.45  # of a candidate's evidence, that must be left when other objects have had theirs
_WORTH_NAMING, _MOST_SECOND_CHANCES = 0.35, 6  # of chance's evidence: a weak fit may be a look-alike of the right class
_ALONE = 0.7  # of chance's evidence, for a shape that lies by itself: it had far fewer places to be
_LEAST_REACH = 1.5  # pixels of an octave within which two points lie on one edge
_CLAIMED, _CLAIM_REACH = 0.3, 0.75  # a support; and a share of the spacing of points
_OPPOSED = -0.5  # cosine between two outlines that touch


def choose(
    candidates: list[Candidate], chance: float, namer: Namer, most_rejected: int = 0
) -> tuple[list[Candidate], list[Candidate]]:
    """Best first, each takes the edges that it explains, and the rest are weighed again without them.

    Returns those that are chosen, and the best of those elsewhere that could be chance.
    """
    boxes = np.array([np.r_[each.hull.min(0), each.hull.max(0)] for each in candidates]).reshape(-1, 4)
    excused = [np.zeros(len(each.edges.points), bool) for each in candidates]
    left = {number: each.evidence for number, each in enumerate(candidates)}
    queue = [(-_priority(candidates[number], value, chance, namer), number, value) for number, value in left.items()]
    heapq.heapify(queue)
    chosen: list[Candidate] = []
    rejected: list[Candidate] = []
    while queue:
        priority, number, value = heapq.heappop(queue)
        if left.get(number) != value:
            continue
        is_sure = -priority >= chance
        may_be = value > _WORTH_NAMING * chance and len(rejected) < _MOST_SECOND_CHANCES
        if not (is_sure or may_be or len(rejected) < most_rejected):
            break
        leader = candidates[number]
        touching = (boxes[:, :2] <= boxes[number, 2:]).all(1) & (boxes[:, 2:] >= boxes[number, :2]).all(1)
        near = [other for other in np.flatnonzero(touching).tolist() if other in left]
        here = [other for other in near if other == number or _is_same_place(leader, candidates[other])]
        over = [each for each in chosen if _SLIVER < hull_overlap(leader.hull, each.hull)[0] < _LYING_ON]
        winner = namer.winner(leader, [candidates[other] for other in here], over)
        if any(_is_same_place(winner, each) for each in chosen):
            del left[number]  # its texture has drawn it onto an object that is named already
            continue
        if not is_sure:
            winner = replace(winner, evidence=winner.evidence * value / (leader.evidence + 1e-9))
        (chosen if is_sure or (may_be and winner.evidence >= chance) else rejected).append(winner)
        claims = _claims(winner)
        for other in near:
            del left[other]
            if other not in here:
                excused[other] |= _explained(candidates[other], winner, claims)
                value = evidence.without(candidates[other], excused[other], namer.scene.occlusion)
                if value >= _LEAST_OWN * candidates[other].evidence:
                    left[other] = value
                    heapq.heappush(queue, (-_priority(candidates[other], value, chance, namer), other, value))
    return chosen, sorted(rejected, key=lambda each: -each.evidence)[:most_rejected]


def _is_same_place(first: Candidate, second: Candidate) -> bool:
    return min(hull_overlap(first.hull, second.hull)) > _SAME_PLACE


def _priority(candidate: Candidate, nats: float, chance: float, namer: Namer) -> float:
    """A whole shape on a plain background is no chance, however simple, if it is convincing or edges cannot judge."""
    if (whole_shape := candidate.matched_on_plain_background) is None:
        return nats
    if namer.is_settled(candidate):
        return np.inf
    is_no_chance = whole_shape.score >= CONVINCING or not namer.rigid or nats >= _ALONE * chance
    return max(nats, chance) if is_no_chance else nats


def _claims(candidate: Candidate) -> KDTree:
    edges = candidate.edges
    return KDTree(np.where(edges.support[:, None] > _CLAIMED, edges.places, -1e6))


def _explained(candidate: Candidate, owner: Candidate, claims: KDTree) -> Array:
    """Which of a candidate's points lie on the owner's edges. Two objects that touch have one outline each."""
    reach = max(_CLAIM_REACH * owner.edges.spacing, _LEAST_REACH * candidate.edges.pixel)
    distances, nearest = claims.query(candidate.edges.places, distance_upper_bound=reach)
    facing = (candidate.outward * owner.outward[nearest.clip(0, claims.n - 1)]).sum(1)
    return (distances < reach) & (facing > _OPPOSED)
