"""Which of the overlapping candidates are reported. Each edge of the image is evidence for one object only."""

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import Array
from invrec.geometry.polygons import box_of, boxes_meeting, hull_overlap
from invrec.search.result import CONVINCING
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.decide.claims import explained, is_piece_of, is_same_place
from invrec.search.scene.decide.naming import Namer
from invrec.search.scene.decide.rivals import margin_over_shifts
from invrec.search.scene.decide.weights import OBJECTIONS, OF_LIGHT, judgement_of
from invrec.search.scene.fit.gradients import EXACT
from invrec.search.scene.fit.registration import Registration, registration_of
from invrec.search.scene.fit.textures import UNRELATED_TEXTURE
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify import evidence
from invrec.search.scene.verify.clutter import POOR_CORRELATION, clutter_in
from invrec.search.scene.verify.features import Features, Lesson, Verifier


class Settings(NamedTuple):
    sliver: float = 0.05  # Share of a hull within another's, from which that may hide some of it.
    lying_on: float = 0.85  # Share from which it lies on the other instead.
    small_part: float = 0.4  # Share of another's size, below which an exact copy on it is an object of its own.
    # A weak fit may be a look-alike of the right class. It is worth a contest with this share of chance's evidence:
    least_evidence: float = 0.1
    patience: int = 6  # After so many fits in a row that could be chance, the weaker ones are passed over.
    passed_over: float = 1.0  # Log odds against one of those, where it is measured only to be shown.
    # Tests against rivals and shifted copies are slow. A candidate is spared them with these log odds against it:
    hopeless: float = 2.0
    beyond_patterns: float = 0.85  # No pattern mimics this correlation, so it needs no test against shifts.
    unrelated: float = 0.5  # A textured fit with less correlation is contested only if some texture fits there.
    # With these log odds against a weak fit, only a clear look-alike is ever accepted in its place:
    heavy_odds: float = 12.0
    clear_look_alike: float = 0.6  # Such a look-alike has this score by its spectrum.
    pixels_a_try: int = 150_000  # A large image has patience for one fit in so many pixels.


SETTINGS = Settings()

LEAST_OWN = 0.45
"""The share of a candidate's evidence that must be left when other objects have had their edges."""


class Selector:
    """Decides among the candidates of one scene. It may be asked again when there are more of them."""

    def __init__(self, scene: Scene, lessons: Mapping[int, Lesson] = {}) -> None:
        self.scene, self.verifier = scene, Verifier(scene, lessons)
        self._namer, self._clutter = Namer(self.verifier), 0.0
        self._pages: dict[tuple[int, bytes], Registration | None] = {}

    def select(
        self,
        candidates: list[Candidate],
        chance: float,
        most_rejected: int = 0,
        least_rejected: float = 0.0,
        settled: Sequence[Candidate] = (),
    ) -> tuple[list[Candidate], list[Candidate]]:
        """Greedily, best first: each object that is found takes its edges, and the rest are weighed without them.

        Returns those that are found, and the best of those elsewhere that are rejected. The rejected ones have at
        least the evidence ``least_rejected``. The ``settled`` objects were found earlier, and are not returned again.
        """
        self._clutter = clutter_in(self.scene.image, candidates, chance)
        boxes = np.array([box_of(each.hull) for each in candidates]).reshape(-1, 4)
        claimed = [np.zeros(len(each.edges.points), bool) for each in candidates]
        left = {number: each.evidence for number, each in enumerate(candidates)}
        queue = [(-self._priority(candidates[number], nats, chance), number, nats) for number, nats in left.items()]
        heapq.heapify(queue)
        found, found_boxes = list(settled), np.empty((len(settled) + 2 * len(candidates), 4))
        rejected: list[Candidate] = []
        failures, patience = 0, max(SETTINGS.patience, self.scene.pixels // SETTINGS.pixels_a_try)

        def touching(candidate: Candidate) -> list[int]:
            return [row for row in boxes_meeting(boxes, candidate.hull).tolist() if row in left]

        def found_near(candidate: Candidate) -> list[Candidate]:
            return [found[row] for row in boxes_meeting(found_boxes[: len(found)], candidate.hull).tolist()]

        def claim_edges(winner: Candidate) -> None:
            for row in touching(winner):
                if not (self._is_on(candidates[row], winner) or self._is_beside(candidates[row], winner)):
                    claimed[row] |= explained(candidates[row], winner)
                    left[row] = nats = evidence.without(candidates[row], claimed[row], self.scene.occlusion)
                    if nats < LEAST_OWN * candidates[row].evidence:
                        del left[row]
                    else:
                        heapq.heappush(queue, (-self._priority(candidates[row], nats, chance), row, nats))

        for row, each in enumerate(settled):
            found_boxes[row] = box_of(each.hull)
            claim_edges(each)
        while queue:
            priority, number, nats = queue[0]
            if left.get(number) != nats:
                heapq.heappop(queue)
                continue
            is_hopeful = -priority >= (chance if failures >= patience else SETTINGS.least_evidence * chance)
            if not (is_hopeful or (len(rejected) < most_rejected and nats >= least_rejected)):
                break
            leader = candidates[number]
            rivals = [
                each for row in touching(leader) if row != number and is_piece_of(leader, each := candidates[row])
            ]
            over = [
                each
                for each in found_near(leader)
                if SETTINGS.sliver < hull_overlap(leader.hull, each.hull)[0] < SETTINGS.lying_on
            ]
            is_lost = self._is_lost(leader, rivals, chance, over)
            winner = leader if is_lost else self._namer.winner(leader, rivals, over)
            if any(is_same_place(winner, each) for each in found_near(winner)):  # Its texture drew it there.
                del left[number]
                continue
            winner = self._registered(winner)
            share = min(nats / (leader.evidence + 1e-9), 1)
            winner = self.judged(replace(winner, evidence=winner.evidence * share, own_share=share), chance, over)
            if not is_hopeful and winner.objection is None:
                winner = replace(winner, log_odds=-SETTINGS.passed_over, objection=OBJECTIONS["chance"])
            is_found = winner.objection is None
            (found if is_found else rejected).append(winner)
            failures = 0 if is_found else failures + (winner.evidence < chance)
            # A fuller symbol leaves its leader in the queue, since that may be an object which lies on it.
            taken = [row for row in touching(winner) if is_same_place(winner, candidates[row])]
            for row in taken or [number]:
                del left[row]
            if is_found:
                found_boxes[len(found) - 1] = box_of(winner.hull)
                claim_edges(winner)
        return found[len(settled) :], sorted(rejected, key=lambda each: -each.evidence)[:most_rejected]

    def judged(self, candidate: Candidate, chance: float, over: Sequence[Candidate] = ()) -> Candidate:
        """Add a candidate's features, its log odds and any objection. The objects ``over`` it may hide some of it."""
        tests, whole_shape = tuple(OBJECTIONS), candidate.matched_on_plain_background
        if candidate.classified or (whole_shape and not self.scene.conditions.rigid):
            # A member of a natural class, or a bent shape, is not claimed to be a rigid copy.
            tests = ("chance", *OF_LIGHT) if candidate.classified else OF_LIGHT
        elif whole_shape and whole_shape.score >= CONVINCING and not self.scene.gallery.has_marks(candidate.template):
            tests = (*OF_LIGHT, "look_alike")  # The score of a silhouette says all about it.
        features = self._features(candidate, chance, over)
        judgement = judgement_of(features, tests)
        if (
            "pattern" in tests
            and judgement.log_odds > -SETTINGS.hopeless
            and candidate.correlation < SETTINGS.beyond_patterns
        ):
            features["shift_margin"] = min(max(margin_over_shifts(self.verifier, candidate), 0), 1)
            judgement = judgement_of(features, tests)
        return replace(candidate, features=features, **judgement._asdict())

    def _is_lost(self, leader: Candidate, rivals: list[Candidate], chance: float, over: list[Candidate]) -> bool:
        """Whether no contest could save a place. Most places are false, and a contest costs ten times a judgement."""
        scene = self.scene
        if leader.classified or leader.matched_on_plain_background or leader.bend or scene.is_swept:
            return False
        if not scene.gallery.is_textured[leader.template] and not self._clutter:
            return False
        features = self._features(leader, chance, over)
        # A look-alike would share the leader's evidence, which is what the test of clutter weighs.
        if judgement_of(features, ["clutter"]).log_odds < -SETTINGS.hopeless:
            return True
        against = -judgement_of(features).log_odds
        if against < SETTINGS.hopeless or not scene.gallery.is_textured[leader.template]:
            return False
        correlation = max(each.correlation for each in (leader, *rivals))
        if against > SETTINGS.heavy_odds and (leader.evidence < chance or correlation < POOR_CORRELATION):
            needed = SETTINGS.clear_look_alike
        elif correlation < SETTINGS.unrelated:
            needed = UNRELATED_TEXTURE
        else:
            return False
        return not (self._namer.look_alikes(leader, over).texture_scores >= needed).any()

    def _features(self, candidate: Candidate, chance: float, over: Sequence[Candidate]) -> Features:
        features = self.verifier.features(candidate, chance, over)
        return features | {"clutter": self._clutter * features["has_marks"], "shift_margin": 1.0}

    def _registered(self, candidate: Candidate) -> Candidate:
        if (key := (candidate.template, candidate.pose.tobytes())) not in self._pages:
            self._pages[key] = registration_of(self.scene, candidate)
        page = self._pages[key]
        return replace(candidate, **page._asdict()) if page else candidate

    def _is_on(self, candidate: Candidate, winner: Candidate) -> bool:
        """Whether it is an object of its own on the winner, as a button is in a known dialog.

        It must be an exact copy together with its own ground, which a stroke of a fuller symbol is not.
        """
        is_exact = candidate.correlation >= EXACT and self.scene.gallery.is_whole[candidate.template]
        return bool(is_exact and size_of(candidate.hull) < SETTINGS.small_part * size_of(winner.hull))

    def _is_beside(self, candidate: Candidate, winner: Candidate) -> bool:
        """Whether it is the neighbour of a crop, whose margin shows some of it but belongs to no one."""
        pairs = (candidate.hull, winner.hull), (winner.hull, candidate.hull)
        return bool(self.scene.gallery.is_whole[winner.template]) and not any(
            cv2.pointPolygonTest(other.astype(np.float32), _middle(own), False) >= 0 for own, other in pairs
        )

    def _priority(self, candidate: Candidate, nats: float, chance: float) -> float:
        """However few its edges, a whole shape on a plain background is no chance fit, nor is a tray's next copy."""
        if self.scene.is_settled(candidate):
            return np.inf
        if candidate.template in self.verifier.lessons:
            return chance + nats
        return max(nats, chance) if candidate.matched_on_plain_background else nats


def _middle(hull: Array) -> tuple[float, float]:
    left, top, right, bottom = box_of(hull)
    return (left + right) / 2, (top + bottom) / 2
