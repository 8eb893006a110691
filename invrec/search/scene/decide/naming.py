"""Which class lies at a place, and at which rotation: a knock-out among the hypotheses there."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.foreground.palette import colour_nats, palette_at
from invrec.geometry.matrices import Array, project
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.decide.claims import is_same_place
from invrec.search.scene.decide.hypotheses import Hypothesis, fitted_hypotheses, plainest, with_look_alikes
from invrec.search.scene.decide.recolourings import recolourings
from invrec.search.scene.decide.rivals import Lead, lead_of
from invrec.search.scene.decide.weights import is_refused
from invrec.search.scene.fit.textures import screened_look_alikes
from invrec.search.scene.look_alikes import LookAlikes
from invrec.search.scene.verify.colours import polarity_in
from invrec.search.scene.verify.differences import differences_in
from invrec.search.scene.verify.features import Verifier
from invrec.search.scene.verify.residual import Residual
from invrec.search.scene.verify.straightening import rebent


class Settings(NamedTuple):
    """What speaks for a hypothesis by itself, beside the test against its rival."""

    evidence_nats: float = 5.0  # Nats for a factor of e in the evidence.
    texture_nats: float = 70.0  # Nats for a unit of the texture's score, which tells reliefs apart.
    refused_nats: float = 30.0  # Nats against one that the options on colour and polarity refuse.
    polarity_nats: float = 2.0  # Nats against a negative that the options allow, so that it loses a tie.
    plainest_nats: float = 1.0  # Nats for the pose with the least tilt and rotation, so that it wins a tie.
    clear: float = 0.7  # The correlation from which the image shows what tells two hypotheses apart.
    # An object counts as covered if the part that matches has between these shares of it:
    in_view: tuple[float, float] = (0.1, 0.7)
    crowded: int = 3  # With this many examples fitted at one place, others may have been crowded out.
    out_of_contest: float = 12.0  # Nats by which a class is behind that did not enter.


SETTINGS = Settings()


class Namer:
    """Names the places of one scene. Each contest is held once, however often it is asked for."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier, self._scene, self._gallery = verifier, verifier.scene, verifier.scene.gallery
        self._winners: dict[tuple[object, ...], Candidate] = {}
        self._look_alikes: dict[tuple[object, ...], LookAlikes] = {}
        self._recoloured: dict[Candidate, list[Candidate]] = {}

    def winner(self, leader: Candidate, rivals: Sequence[Candidate], over: Sequence[Candidate] = ()) -> Candidate:
        """The leader has the most evidence. The objects ``over`` it may hide some of it."""
        if leader.classified or self._scene.is_settled(leader):
            return leader
        entrants = [*rivals, *self._recolourings(leader, rivals)]
        fitted = fitted_hypotheses(self._scene, leader, entrants, lambda each: self._quick_nats(each, leader))
        key = (leader, *(each.candidate for each in fitted), *(each.hull.tobytes() for each in over))
        if key not in self._winners:
            self._winners[key] = self._contest(leader, fitted, over)
        winner = self._winners[key]
        # Look-alikes share the evidence of their outline, which is all that some of them have been fitted by.
        evidence = max(winner.evidence, leader.evidence) if is_same_place(winner, leader) else winner.evidence
        behind = [(each.template, SETTINGS.out_of_contest) for each in rivals]
        return replace(winner, evidence=evidence, rivals=winner.rivals + behind)

    def look_alikes(self, leader: Candidate, over: Sequence[Candidate]) -> LookAlikes:
        if (key := (leader, *(each.hull.tobytes() for each in over))) not in self._look_alikes:
            pyramid = self._scene.pyramid.without(each.hull for each in over)
            self._look_alikes[key] = screened_look_alikes(self._scene, pyramid, leader)
        return self._look_alikes[key]

    def _recolourings(self, leader: Candidate, rivals: Sequence[Candidate]) -> list[Candidate]:
        """A place has room for few fits, so where it is full, its colours may call for others."""
        fitted = {each.template for each in (leader, *rivals)}
        if len(fitted) < SETTINGS.crowded or not self._gallery.is_outline_only[leader.template] or leader.bend:
            return []
        if leader not in self._recoloured:
            self._recoloured[leader] = recolourings(self._scene, leader, self._palette(leader), fitted)
        return self._recoloured[leader]

    def _palette(self, leader: Candidate) -> Array | None:
        points = project(leader.pose, self._gallery.inner_points[leader.template].astype(float))
        return palette_at(self._scene.image, points)

    def _contest(self, leader: Candidate, hypotheses: list[Hypothesis], over: Sequence[Candidate]) -> Candidate:
        # A complete sweep has fitted every class at every rotation already.
        if self._gallery.is_textured[leader.template] and not self._scene.is_swept:
            if (bend := leader.bend) and bend.straight:
                return rebent(Namer(Verifier(bend.scene)).winner(bend.straight, []), bend)
            hypotheses = with_look_alikes(self._scene, hypotheses, self.look_alikes(leader, over), over)
        if len(hypotheses) == 1:
            return hypotheses[0].as_candidate(self._scene) or leader
        best, leads = self._knock_out(hypotheses, self._own_nats(hypotheses, leader))
        leads = self._where_seen(best, leads)
        classes, examples = self._gallery.readings.classes, self._gallery.example_of
        of_classes = {each: own for each, own in leads.items() if classes[each.template] != classes[best.template]}
        of_examples = [own for each, own in leads.items() if examples[each.template] != examples[best.template]]
        return replace(
            best.as_candidate(self._scene) or leader,
            distinctness=min((own.distinctness[0] for own in of_classes.values()), default=1.0),
            telling_correlation=min((own.correlations[0] for own in of_examples), default=1.0),
            rivals=[(each.template, max(own.nats, 0)) for each, own in of_classes.items()],
        )

    def _knock_out(
        self, hypotheses: list[Hypothesis], nats: dict[Hypothesis, float]
    ) -> tuple[Hypothesis, dict[Hypothesis, Lead]]:
        """The winner, and its lead over each of the others."""
        leads: dict[tuple[Hypothesis, Hypothesis], Lead] = {}

        def lead(first: Hypothesis, second: Hypothesis) -> Lead:
            if (first, second) not in leads:
                own = lead_of(self._residual(first), self._residual(second))
                own = own._replace(nats=own.nats + nats[first] - nats[second])
                leads[first, second], leads[second, first] = own, own.reversed()
            return leads[first, second]

        best, *challengers = sorted(hypotheses, key=lambda each: -nats[each])
        for challenger in challengers:
            best = best if lead(best, challenger).nats >= 0 else challenger
        return best, {each: lead(best, each) for each in hypotheses if each is not best}

    def _where_seen(self, best: Hypothesis, leads: dict[Hypothesis, Lead]) -> dict[Hypothesis, Lead]:
        """A winner that is partly covered need show what tells it from its rivals only in the part that is in view."""
        unclear = [each for each, own in leads.items() if own.correlations[0] < SETTINGS.clear]
        if not unclear:
            return leads
        residual = self._residual(best)
        in_view, opacity = differences_in(residual).inside > 0, residual.reference.opacity
        if not SETTINGS.in_view[0] < opacity[in_view].sum() / opacity.sum() < SETTINGS.in_view[1]:
            return leads
        return leads | {
            each: lead_of(residual, self._residual(each), in_view)._replace(nats=leads[each].nats) for each in unclear
        }

    def _quick_nats(self, hypotheses: list[Hypothesis], leader: Candidate) -> Array:
        """What each has of edges and colours, which need no residual map."""
        gallery, known, templates = self._gallery, self._gallery.readings, [each.template for each in hypotheses]
        least = min((each.evidence for each in hypotheses if each.evidence), default=leader.evidence)
        nats: Array = SETTINGS.evidence_nats * np.log([(each.evidence or least) + 1e-3 for each in hypotheses])
        if len(set(known.classes[templates].tolist())) > 1 and any(map(known.has_colour, templates)):
            seen = self._palette(leader)
            nats -= [colour_nats(seen, gallery.palette(each)) for each in templates]
        return nats

    def _own_nats(self, hypotheses: list[Hypothesis], leader: Candidate) -> dict[Hypothesis, float]:
        """What speaks for each by itself: its edges, its colours, its texture, its pose and its polarity."""
        return {
            each: quick
            + SETTINGS.texture_nats * each.texture_score
            + SETTINGS.plainest_nats * (each in plainest(self._gallery, hypotheses, each.template))
            + SETTINGS.polarity_nats * min(polarity_in(self._residual(each)), 0)
            - SETTINGS.refused_nats * is_refused(self._verifier.light(each.template, self._residual(each)))
            for each, quick in zip(hypotheses, self._quick_nats(hypotheses, leader).tolist(), strict=True)
        }

    def _residual(self, hypothesis: Hypothesis) -> Residual:
        if (candidate := hypothesis.candidate) and candidate.bend:
            return self._verifier.residual_of(candidate)
        return self._verifier.residual(hypothesis.template, hypothesis.pose)
