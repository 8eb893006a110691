"""Which of the overlapping candidates stay. Each edge of the image is evidence for one object only."""

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.polygons import box_of, hull_overlap
from invrec.search.result import CONVINCING
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.fit import evidence
from invrec.search.scene.fit.gradients import EXACT
from invrec.search.scene.judge.claims import explained, fullest, stands_anyway
from invrec.search.scene.judge.naming import Namer


class Settings(NamedTuple):
    same_place: float = 0.75  # share of each hull that lies in the other
    sliver: float = 0.05  # share of a hull within another's, from which it may be partly hidden by that
    lying_on: float = 0.85  # share from which it lies on the other instead
    # By the image's pixels, a share of chance's evidence. A weak fit may be a look-alike of the right class, and beside
    # the search of a large image its contest costs little:
    worth_naming: tuple[tuple[int, int], tuple[float, float]] = ((300_000, 800_000), (0.12, 0.03))
    second_chances: int = 6  # weak fits that may fail their contest in a row, before the rest are passed over
    pixels_a_second_chance: int = 150_000  # a large image gets one for so many
    least_correlation: float = 0.3  # of a whole shape; a blob with less has only the rough outline of its example


SETTINGS = Settings()

LEAST_OWN = 0.45  # of a candidate's evidence, that must be left when other objects have had theirs


def choose(
    candidates: list[Candidate], chance: float, namer: Namer, most_rejected: int = 0, least_rejected: float = 0.0
) -> tuple[list[Candidate], list[Candidate]]:
    """Best first, each takes the edges that it explains, and the rest are weighed again without them.

    Returns those that are chosen, and the best of those elsewhere that could be chance or unknown objects.
    Those have at least the evidence ``least_rejected``.
    """
    boxes = np.array([box_of(each.hull) for each in candidates]).reshape(-1, 4)
    excused = [np.zeros(len(each.edges.points), bool) for each in candidates]
    left = {number: each.evidence for number, each in enumerate(candidates)}
    queue = [(-_priority(candidates[number], value, chance, namer), number, value) for number, value in left.items()]
    heapq.heapify(queue)
    example_of = namer.scene.gallery.example_of
    copied = {example_of[each.template] for each in candidates if each.correlation >= EXACT}
    chosen: list[Candidate] = []
    rejected: list[Candidate] = []
    second_chances, least = 0, chance * np.interp(namer.scene.pixels, *SETTINGS.worth_naming)
    patience = max(SETTINGS.second_chances, namer.scene.pixels // SETTINGS.pixels_a_second_chance)
    while queue:
        priority, number, value = heapq.heappop(queue)
        if left.get(number) != value:
            continue
        is_sure = -priority >= chance
        may_be = value > least and second_chances < patience
        if not (is_sure or may_be or (len(rejected) < most_rejected and value >= least_rejected)):
            break
        leader = candidates[number]
        touching = (boxes[:, :2] <= boxes[number, 2:]).all(1) & (boxes[:, 2:] >= boxes[number, :2]).all(1)
        near = [other for other in np.flatnonzero(touching).tolist() if other in left]
        here = [other for other in near if other == number or is_same_place(leader, candidates[other])]
        over = [
            each for each in chosen if SETTINGS.sliver < hull_overlap(leader.hull, each.hull)[0] < SETTINGS.lying_on
        ]
        winner = namer.winner(leader, [candidates[other] for other in here], over)
        if is_sure:
            winner = fullest(winner, [candidates[other] for other in near if left[other] >= chance], namer)
        if any(is_same_place(winner, each) for each in chosen):
            del left[number]  # its texture has drawn it onto an object that is named already
            continue
        if value != leader.evidence:
            share = value / (leader.evidence + 1e-9)
            winner = replace(winner, evidence=winner.evidence * (1 if is_sure else share), own_share=share)
        is_found = is_sure or (may_be and winner.evidence >= chance)
        if is_found and not namer.is_settled(winner):
            winner = namer.identified(
                winner, [candidates[other] for other in here], example_of[winner.template] in copied
            )
        is_unknown = winner.unlikeness > 1
        second_chances = 0 if is_found and not is_sure else second_chances + (not is_found)
        (chosen if is_found and not is_unknown else rejected).append(winner)
        for other in near:
            if other != number and stands_anyway(candidates[other], winner, other in here):
                continue
            was = left.pop(other)
            if other not in here and (most_rejected or _priority(candidates[other], was, chance, namer) > least):
                excused[other] |= explained(candidates[other], winner)
                value = evidence.without(candidates[other], excused[other], namer.scene.occlusion)
                if value >= LEAST_OWN * candidates[other].evidence:
                    left[other] = value
                    heapq.heappush(queue, (-_priority(candidates[other], value, chance, namer), other, value))
    return chosen, sorted(rejected, key=lambda each: -each.evidence)[:most_rejected]


def is_same_place(first: Candidate, second: Candidate) -> bool:
    return min(hull_overlap(first.hull, second.hull)) > SETTINGS.same_place


def _priority(candidate: Candidate, nats: float, chance: float, namer: Namer) -> float:
    """A whole shape on a plain background is no chance, however simple, if it is convincing or edges cannot judge."""
    if (whole_shape := candidate.matched_on_plain_background) is None:
        return nats
    if namer.is_settled(candidate):
        return np.inf
    is_convincing = whole_shape.score >= CONVINCING and candidate.correlation > SETTINGS.least_correlation
    return max(nats, chance) if is_convincing or not namer.rigid else nats
