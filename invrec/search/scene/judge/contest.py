"""The contest of the classes at one place: by the pixels where they differ, or else by their edges; and by colour."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from invrec.foreground.palette import colour_nats, palette_at
from invrec.geometry.camera import tilt_of
from invrec.geometry.matrices import Array, local_linear, project, turn_of
from invrec.geometry.sampling import blur
from invrec.search.scene import look_alikes, patches
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.fit import refine
from invrec.search.scene.fit.measure import measured
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    screened: int = 8  # look-alikes that enter a contest by their spectra
    from_edges: int = 3  # candidates that enter it by their evidence
    # The radius at which textures are aligned, the share of the best texture score that goes on, and how many at most:
    stages: tuple[tuple[float, float, int], ...] = ((20.0, 0.7, 4), (40.0, 0.7, 4))
    finest: float = 40.0  # the radius at which they are compared in the end
    hopeless: float = 0.55  # of the best texture score, before aligning
    least_texture_score: float = 0.25  # unrelated textures reach this at their best turn
    same_pose: float = 0.12  # share of the radius, within which two poses are one
    difference_blur: float = 0.03  # share of the side, so that a pose that is a little off makes no difference
    # Of the features' energy: with no more difference than this, two textures decide nothing:
    same_texture: float = 0.03
    margin_nats: float = 170.0  # for a unit of margin where two textures differ, times the squared texture score there
    unseen: float = 0.15  # a texture score that says nothing
    twins: float = 0.08  # two textures whose score falls short of 1 by less differ only by noise, or in colour
    as_clear: float = 0.6  # of the whole texture's score: places that have less are covered or worn away
    evidence_odds: float = 12.0  # the power of the ratio of evidence that gives the odds of two plain classes
    some_outline: float = 0.35  # of a plain leader's supported share, which a class needs however well its texture fits
    equal_fit: float = 0.93  # share of the evidence, within which two poses of one template fit equally well
    equal_texture: float = 0.97  # the same, of the texture score
    equal_tilt: float = 12.0  # degrees; near the frontal view, a little stretch is much tilt
    worth_polishing: float = 0.93  # of its texture score, that a pose must keep when the edges move it
    weak: float = 0.7  # a texture score at which the winner may be an unknown object, so that its best rival must stay
    other_ground: float = 2.5  # nats by which its ground colour speaks against a rival that is no look-alike
    # A texture score that copies have where they differ from their look-alikes, unless they are blurred:
    clear: float = 0.73
    out_of_contest: float = 12.0  # nats by which a template is behind whose texture was not worth comparing


SETTINGS = Settings()


@dataclass(eq=False)
class _Entry:
    """A template in a contest of textures."""

    template: int
    pose: Array
    texture_score: float = 0.0
    candidate: Candidate | None = None
    """Where its edges were fitted too. Their pose is the more exact."""


class Contest:
    def __init__(self, scene: Scene, hidden: Sequence[Array] = ()) -> None:
        """``hidden`` are the hulls of other objects, whose texture must not be taken for this one's."""
        self._scene, self._gallery, self._pyramid = scene, scene.gallery, scene.pyramid.without(hidden)

    def by_edges(self, leader: Candidate, here: list[Candidate]) -> Candidate:
        here = [leader, *(each for each in here if each is not leader)]
        if len(here) == 1:
            return leader
        nats = SETTINGS.evidence_odds * np.log(
            (leader.evidence + 1e-9) / (np.array([each.evidence for each in here]) + 1e-9)
        )
        nats = nats.clip(0) + self._colours(leader.template, leader.pose, [each.template for each in here])[:, 0]
        best = here[int(nats.argmin())]
        equals = [
            each
            for each in here
            if each.template == best.template
            and each.evidence >= SETTINGS.equal_fit * best.evidence
            and each.agreement >= best.agreement - (1 - SETTINGS.equal_fit) / 2
        ]
        plainest = [equals[row] for row in _plainest([each.pose for each in equals])]
        winner = max(plainest, key=lambda each: (each.matched_on_plain_background is not None, each.evidence))
        rivals = [(each.template, own - nats.min()) for each, own in zip(here, nats, strict=True)]
        return replace(winner, evidence=leader.evidence, rivals=rivals)

    def by_texture(self, leader: Candidate, here: list[Candidate], *, needs_outline: bool = False) -> Candidate | None:
        """None where no texture fits; with ``needs_outline``, also where a faint one would displace a good outline."""
        if not self._gallery.is_textured[leader.template]:
            return None
        entries = self._aligned(self._entries(leader, here), leader.radius)
        if not entries or entries[0].texture_score < SETTINGS.least_texture_score:
            return None
        side = int(patches.side_for(min(leader.radius, SETTINGS.finest)))
        best, rivals, distinctness = self._knock_out(entries, side)
        if best.texture_score <= 0:  # it has won by its colour alone
            return None
        least = SETTINGS.equal_texture * best.texture_score
        equals = [each for each in entries if each.template == best.template and each.texture_score >= least]
        winner = self._as_candidate(equals[_plainest([each.pose for each in equals])[0]], side)
        if winner is None:
            return None
        is_leaders_pose = winner.template == leader.template and _are_near(winner.pose, leader.pose, leader.radius)
        if is_leaders_pose and leader.correlation > winner.correlation and leader.evidence > winner.evidence:
            winner = leader
        lacks_outline = winner.supported < SETTINGS.some_outline * leader.supported
        if needs_outline and lacks_outline and self._gallery.is_plain[leader.template]:
            return None
        return replace(
            winner,
            evidence=max(leader.evidence, winner.evidence),
            texture_score=best.texture_score,
            distinctness=distinctness,
            rivals=rivals + [(each.template, SETTINGS.out_of_contest) for each in here],
        )

    def _entries(self, leader: Candidate, here: list[Candidate]) -> list[_Entry]:
        gallery = self._gallery
        patch, upright = gallery.patch(leader.template, look_alikes.SOURCE_SIDE), gallery.uprights[leader.template]
        skipped = gallery.is_uncut & ~gallery.is_whole[leader.template]  # the border of a crop is no object's outline
        alike = gallery.look_alikes.at(self._pyramid, leader.pose, patch, upright, skipped, SETTINGS.screened)
        textured = sorted((c for c in here if gallery.is_textured[c.template]), key=lambda each: -each.evidence)
        fitted = [
            each for each in textured[: SETTINGS.from_edges] if each.evidence >= SETTINGS.hopeless * leader.evidence
        ]
        entries = [_Entry(each.template, each.pose, candidate=each) for each in fitted]
        for row in np.flatnonzero(alike.texture_scores > SETTINGS.hopeless * alike.texture_scores[:1].sum()):
            template, pose = int(alike.templates[row]), alike.poses[row]
            same = (c for c in textured if c.template == template and _are_near(c.pose, pose, leader.radius))
            if (twin := next(same, None)) not in fitted:
                entries.append(_Entry(template, pose, candidate=twin))
        return entries

    def _aligned(self, entries: list[_Entry], radius: float) -> list[_Entry]:
        """Those that stay in the running, best first."""
        for largest, share, most in SETTINGS.stages:
            side = int(patches.side_for(min(radius, largest)))
            for each in entries:
                texture = self._gallery.texture(each.template, side)
                each.pose, each.texture_score = texture.aligned(self._pyramid, each.pose)
            fits = Candidates.of([each.template for each in entries], np.array([each.pose for each in entries]))
            allowed = self._scene.allows(fits, 1.0).tolist()
            for each, is_allowed in zip(entries, allowed, strict=True):
                if not is_allowed and each.candidate:
                    each.pose = each.candidate.pose
            entries = [each for each, is_allowed in zip(entries, allowed, strict=True) if is_allowed or each.candidate]
            entries.sort(key=lambda each: -each.texture_score)
            best = entries[0].texture_score if entries else 0.0
            entries = [each for each in entries[:most] if each.texture_score >= share * best or best < SETTINGS.weak]
        return entries

    def _knock_out(self, entries: list[_Entry], side: int) -> tuple[_Entry, list[tuple[int, float]], float]:
        """The winner of pairwise comparisons, the others with the nats that they are behind, and its distinctness."""
        by_template = list({each.template: each for each in reversed(entries)}.values())[::-1]
        by_template.sort(key=lambda each: -each.texture_score)
        best, templates = by_template[0], [each.template for each in by_template]
        colours = dict(zip(by_template, self._colours(best.template, best.pose, templates), strict=True))
        leads: dict[tuple[_Entry, _Entry], float] = {}
        distinct: dict[tuple[_Entry, _Entry], float] = {}

        def lead(first: _Entry, second: _Entry) -> float:
            if (first, second) not in leads:
                # Missing ink shifts the shares of the colours too, towards the class with the least ink.
                nats, showing, distinct[first, second] = self._lead(first, second, side)
                by_colour, by_ground = colours[second] - colours[first]
                leads[first, second] = showing * (nats + by_colour) + (1 - showing) * by_ground
            return leads[first, second]

        for challenger in by_template[1:]:
            best = best if lead(best, challenger) >= 0 else challenger
        rivals = [(each.template, max(lead(best, each), 0)) for each in by_template if each is not best]
        example_of = self._gallery.example_of
        others = [each for each in by_template if example_of[each.template] != example_of[best.template]]
        others = [each for each in others if colours[each][1] - colours[best][1] < SETTINGS.other_ground]
        return best, rivals, min((distinct[best, each] for each in others), default=1.0)

    def _lead(self, first: _Entry, second: _Entry, side: int) -> tuple[float, float, float]:
        """By how many nats the image is more like the first where the two differ, and how far those places show.

        Then the first's distinctness: the mean of its score there, and of its margin, as shares of what a copy has.
        """
        own = self._gallery.texture(first.template, side)
        seen, weights = own.seen_in(self._pyramid, first.pose)
        other = self._gallery.patch(second.template, side).moved(np.linalg.solve(second.pose, first.pose), side)
        weights = weights * other.weights
        known = [patches.balanced(features, weights) for features in (own.features, other.features(other.weights))]
        own_score, other_score = (patches.texture_score(features, seen, weights) for features in known)
        gap = 1 - patches.texture_score(known[0], known[1], weights)
        plain_weights = weights
        apart = blur(((known[0] - known[1]) ** 2).sum(2), SETTINGS.difference_blur * side)
        weights = weights * (apart + np.float32(SETTINGS.same_texture / (weights.sum() + 1e-6))) ** 2
        weights /= weights.max() + np.float32(1e-30)
        # A blank beside other ink is less like a mark than chance is, which says nothing for the rival's.
        scores = [max(patches.texture_score(features, seen, weights), 0) for features in known]
        common = patches.texture_score(
            known[0], seen, plain_weights * (apart < np.average(apart, weights=plain_weights + 1e-9))
        )
        margin = (own_score - other_score) / max(gap, 1e-3)
        distinctness = scores[0] / SETTINGS.clear
        if len(set(self._gallery.readings.classes[[first.template, second.template]])) > 1:
            distinctness = min(
                distinctness, (scores[0] + margin) / max(own_score + max(own_score, common), 2 * SETTINGS.unseen)
            )
        best = max(*scores, SETTINGS.unseen)
        showing = best / max(best, SETTINGS.as_clear * first.texture_score, SETTINGS.as_clear * second.texture_score)
        return (
            SETTINGS.margin_nats * (scores[0] - scores[1]) * best**2,
            showing**2,
            distinctness if gap > SETTINGS.twins else 1.0,
        )

    def _colours(self, template: int, pose: Array, templates: list[int]) -> Array:
        """What all the colours there, and the ground alone, speak against each of ``templates``: (n, 2), in nats."""
        known = self._gallery.readings
        if len(set(known.classes[templates].tolist())) < 2 or not any(map(known.has_colour, templates)):
            return np.zeros((len(templates), 2))
        seen = palette_at(self._scene.image, project(pose, self._gallery.inner_points[template].astype(float)))
        palettes = map(self._gallery.palette, templates)
        return np.array([(colour_nats(seen, each), colour_nats(seen, each, ground_only=True)) for each in palettes])

    def _as_candidate(self, winner: _Entry, side: int) -> Candidate | None:
        """With the pose that its edges give, unless its texture then fits worse, as a relief's does."""
        scene, own = self._scene, self._gallery.texture(winner.template, side)
        fits = Candidates.of([winner.template], winner.pose / winner.pose[2, 2])
        for candidate in [winner.candidate] if winner.candidate else measured(scene, refine.finely(scene, fits)):
            if _are_near(candidate.pose, winner.pose, 0.1 * candidate.radius):
                return candidate
            if own.score(self._pyramid, candidate.pose) >= SETTINGS.worth_polishing * own.score(
                self._pyramid, winner.pose
            ):
                return candidate
        return next(iter(measured(scene, fits)), None)


def _are_near(first: Array, second: Array, radius: float) -> bool:
    probes = np.array([(0.7, 0), (-0.7, 0), (0, 0.7), (0, -0.7)])
    return bool(np.abs(project(first, probes) - project(second, probes)).max() < SETTINGS.same_pose * radius)


def _plainest(poses: list[Array]) -> list[int]:
    """Of poses that fit equally well, those with the least tilt, and then the least turn."""
    if len(poses) == 1:
        return [0]
    linear = local_linear(np.array(poses), np.zeros(2))
    tilts, turns = tilt_of(linear), np.abs(turn_of(linear))
    turns[tilts > tilts.min() + SETTINGS.equal_tilt] = np.inf
    return np.flatnonzero(turns <= turns.min() + SETTINGS.equal_tilt).tolist()
