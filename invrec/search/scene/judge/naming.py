"""Which class lies at a place, if any that is known."""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from invrec.search.result import CONVINCING
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.fit.gradients import EXACT
from invrec.search.scene.fit.straightening import rebent, straight
from invrec.search.scene.judge import identity
from invrec.search.scene.judge.contest import Contest
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    thin: float = 2.5  # length over width, from which a texture's square shows too little of an object
    near_copy: float = 0.88  # a correlation that a texture may not overrule lightly
    most_mismatch: float = 1.2  # one less the winner's correlation, over the same of the leader's
    mismatch_noise: float = 0.02  # which it may exceed by this much


SETTINGS = Settings()


class Namer:
    """Names the places of one scene. Textures are compared once for each place, however often it is asked."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.rigid = scene, scene.conditions.rigid
        self._by_texture: dict[tuple[object, ...], Candidate | None] = {}
        self._unlikeness: dict[tuple[object, ...], float] = {}

    def is_settled(self, candidate: Candidate) -> bool:
        """Whether it is a convincing whole shape of a bent or natural object, which no rigid fit may displace."""
        whole_shape = candidate.matched_on_plain_background
        return not self.rigid and whole_shape is not None and whole_shape.score >= CONVINCING

    def identified(self, winner: Candidate, here: list[Candidate], has_exact_copy: bool) -> Candidate:
        """With its `identity.unlikeness`. ``has_exact_copy``: whether the scene holds one of its example."""
        if winner.classified:  # it is not claimed to be a copy
            return winner
        key = winner.template, winner.pose.tobytes(), winner.distinctness
        if key not in self._unlikeness:
            self._unlikeness[key] = identity.unlikeness(*straight(self.scene, winner))
        unlikeness, example_of = self._unlikeness[key], self.scene.gallery.example_of
        if has_exact_copy:
            own = [each for each in (winner, *here) if example_of[each.template] == example_of[winner.template]]
            unlikeness = max(unlikeness, identity.beside_exact_copy(self.scene, own))
        return replace(winner, unlikeness=unlikeness)

    def winner(self, leader: Candidate, here: list[Candidate], over: list[Candidate]) -> Candidate:
        """Of the candidates ``here``, given the one with most evidence and the objects that may lie ``over`` it."""
        if self.is_settled(leader) or leader.classified:
            return leader
        here = [each for each in here if not each.classified]
        contest, key = Contest(self.scene, [each.hull for each in over]), (leader, *(c.hull.tobytes() for c in over))
        # Where every class and turn has been fitted already, the edges decide.
        if self.scene.is_swept and not self._may_be_another(leader, here):
            return contest.by_edges(leader, here)
        if key not in self._by_texture:
            if leader.bend and (own := leader.bend.straight):
                winner = Contest(leader.bend.scene).by_texture(own, [own], needs_outline=True)
                winner = winner and rebent(winner, leader.bend)
            else:
                winner = contest.by_texture(leader, [each for each in here if not each.bend], needs_outline=True)
            self._by_texture[key] = None if winner is None or _pixels_object(winner, leader) else winner
        return self._by_texture[key] or contest.by_edges(leader, here)

    def _may_be_another(self, leader: Candidate, here: list[Candidate]) -> bool:
        gallery = self.scene.gallery
        classes = {gallery.readings.classes[each.template] for each in here if gallery.has_look_alike[each.template]}
        return leader.correlation < EXACT and len(classes) > 1


def _pixels_object(winner: Candidate, leader: Candidate) -> bool:
    """Textures are compared in a small square, which shows too little of a thin object, or to overrule a near copy."""
    shorter, longer = sorted(cv2.minAreaRect(leader.hull.astype(np.float32))[1])
    may_object = longer > SETTINGS.thin * shorter or leader.correlation > SETTINGS.near_copy
    return (
        may_object
        and 1 - winner.correlation > SETTINGS.most_mismatch * (1 - leader.correlation) + SETTINGS.mismatch_noise
    )
