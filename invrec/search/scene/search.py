"""The scene search: proposers, then one verifier, then one choice among overlapping answers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from invrec.geometry.matrices import Array, determinant, project, turn, zoom
from invrec.search.examples import Examples
from invrec.search.result import CONVINCING, LOST, Answers, Match, Verdict, Warp, posed_match
from invrec.search.rows import best_of_each
from invrec.search.scene import evidence
from invrec.search.scene.arcs import ArcProposer
from invrec.search.scene.choice import choose
from invrec.search.scene.findings import Finding
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.keypoints import KeypointProposer
from invrec.search.scene.look_alikes import look_alikes
from invrec.search.scene.picture import Picture
from invrec.search.scene.proposals import Proposals, Scene
from invrec.search.scene.regions import RegionProposer
from invrec.search.scene.verifier import Fits, Verifier, places_of
from invrec.search.view import View
from invrec.search.views_allowed import ViewsAllowed

PROPOSERS = (RegionProposer, ArcProposer, KeypointProposer)

_PROPOSALS_A_PLACE, _LOOK_ALIKES_A_PLACE = 12, 8
_BATCH = 400  # proposals that are fitted together; a batch that finds something is followed by another
_PIXELS_A_BATCH = 700_000  # and a large picture gets several in any case
_SAME_OBJECT = 0.25  # of its radius, in place and in size
_FOLLOWING_REACH = 1.8  # radii round the last place, in which a tracked object is sought
_FOLLOWING_SHIFTS = np.linspace(-0.4, 0.4, 13)  # radii
_FOLLOWING_TURNS = np.radians([-14, -7, 0, 7, 14])
_LIKENESS_ODDS = 60.0  # nats between two prints for a unit of likeness
_EVIDENCE_ODDS = 12.0  # the power of the ratio of evidence that gives the odds of two plain classes


class SceneSearch:
    def __init__(self, examples: Examples, allowed: ViewsAllowed, occlusion: bool) -> None:
        self.examples, self.allowed, self.occlusion = examples, allowed, occlusion
        self._gallery = Gallery(examples, allowed.whiten)
        self._proposers = [kind(allowed) for kind in PROPOSERS]
        self._symmetries: dict[int, int] = {}
        self.update()

    def update(self) -> None:
        """Index the examples that are new."""
        for number, face in self._gallery.new_faces():
            for proposer in self._proposers:
                proposer.learn(number, face)

    def search(
        self, image: Array, whole_shapes: Sequence[Verdict] = (), most_rejected: int = 0, *, rigid: bool = True
    ) -> Answers:
        """Everything in an image from `read_image`.

        ``whole_shapes`` are what a plain background gave. Unless they are ``rigid``, edges cannot judge them.
        """
        scene = Scene(image, Picture.of(image), bool(self._gallery.is_plain.any()))
        verifier = Verifier(scene.picture, self._gallery, self.allowed, self.occlusion)
        proposals = Proposals.joined([proposer.propose(scene) for proposer in self._proposers])
        chance, waiting = evidence.chance_among(len(proposals)), verifier.promising(proposals, _PROPOSALS_A_PLACE)
        findings = [finding for verdict in whole_shapes for finding in self._vouched(verifier, verdict, rigid)]
        chosen: list[Finding] = []
        batches = 1 + image.shape[0] * image.shape[1] // _PIXELS_A_BATCH
        while batches and len(waiting):
            fits = verifier.roughly(waiting[:_BATCH])
            findings += verifier.verified(fits + self._look_alikes(verifier, fits), chance)
            before, chosen = len(chosen), choose(findings, chance).chosen
            waiting, batches = _elsewhere(waiting[_BATCH:], chosen), batches - (len(chosen) <= before)
        found, rejected = choose(findings, chance, most_rejected)
        return Answers(*([self._verdict(finding, chance) for finding in part] for part in (found, rejected)))

    def follow(self, image: Array, last: Match) -> Verdict:
        """The object of the last frame, if it is still near where it was."""
        assert last.example is not None and last.pose is not None
        pose = last.pose @ self._gallery.units[last.example]
        centre = project(pose, np.zeros((1, 2)))[0]
        reach = _FOLLOWING_REACH * np.abs(project(pose, self._gallery.hulls[last.example]) - centre).max()
        (left, top), (right, bottom) = (np.maximum(centre + side * reach, 0).astype(int) for side in (-1, 1))
        crop = image[top:bottom, left:right]
        if min(crop.shape[:2]) < 8:
            return Verdict.none(LOST)
        shifts = np.stack(np.meshgrid(_FOLLOWING_SHIFTS, _FOLLOWING_SHIFTS), -1).reshape(-1, 2)
        moves = (zoom(np.ones(len(shifts)), shifts)[:, None] @ turn(_FOLLOWING_TURNS)).reshape(-1, 3, 3)
        poses = zoom(1, (-left, -top)) @ pose @ moves
        proposals = Proposals.of_whole_objects(np.full(len(poses), last.example), poses / poses[:, 2:, 2:])
        verifier, chance = (
            Verifier(Picture.of(crop), self._gallery, self.allowed, self.occlusion),
            evidence.chance_among(0),
        )
        fits = verifier.roughly(verifier.promising(proposals, _PROPOSALS_A_PLACE)[:_PROPOSALS_A_PLACE])
        chosen = choose(verifier.verified(fits, chance), chance).chosen
        return self._verdict(chosen[0], chance, zoom(1, (left, top))) if chosen else Verdict.none(LOST)

    def _vouched(self, verifier: Verifier, verdict: Verdict, rigid: bool) -> list[Finding]:
        match = verdict.match
        assert match is not None and match.example is not None and match.pose is not None
        pose = (match.pose @ self._gallery.units[match.example])[None]
        fits = Fits.of(Proposals.of_whole_objects(np.array([match.example]), pose / pose[:, 2:, 2:]))
        is_final = not rigid and verdict.score >= CONVINCING
        return [replace(finding, whole_shape=verdict, is_final=is_final) for finding in verifier.weighed(fits)]

    def _look_alikes(self, verifier: Verifier, fits: Fits) -> Fits:
        printed = ~self._gallery.is_plain
        leaders = fits[printed[fits.example]]
        leaders = leaders[best_of_each(places_of(leaders.pose), -leaders.merit)]
        leaders = leaders[: max(6, np.count_nonzero(leaders.merit > 0.5 * leaders.merit[:1].sum()))]
        proposals = look_alikes(leaders.example, leaders.pose, self._gallery.uprights, np.flatnonzero(printed))
        return verifier.roughly(verifier.promising(proposals, _LOOK_ALIKES_A_PLACE))

    def _verdict(self, finding: Finding, chance: float, to_image: Array | None = None) -> Verdict:
        score = evidence.score_of(finding.tally, finding.evidence - chance)
        if finding.whole_shape is not None:
            return finding.whole_shape.scoring_at_least(score)
        readings = [finding, *finding.rivals]
        odds = np.array([_odds(each, finding) for each in readings])
        classes = self.examples.classes[[each.example for each in readings]]
        ranking = best_of_each(classes, -odds)
        rivals = [evidence.score_of(each.tally, each.evidence - chance) for each in readings]
        scores = np.minimum(rivals, score * (0.5 + 0.5 * odds**0.1))
        disc, reading = self._gallery.units[finding.example], finding.reading
        to_image = np.eye(3) if to_image is None else to_image
        group = self.allowed.rigid_group
        match = posed_match(
            Warp(np.linalg.inv(to_image @ finding.pose), group, np.zeros(group.n_parameters), disc, disc),
            project(disc, self._gallery.hulls[finding.example]),
            score=score,
            example=finding.example,
            symmetry=self._symmetry(finding.example),
            visible=evidence.visible_share(reading.points, reading.support),
            mismatch_after=1 - finding.tally.agreement,
            converged=finding.converged,
            doubtful=finding.evidence < chance,
            _seen=(project(to_image, reading.places), reading.support > 0.5),
        )
        return Verdict(classes[ranking], np.minimum.accumulate(scores[ranking]), odds[ranking], match)

    def _symmetry(self, example: int) -> int:
        if example not in self._symmetries:
            self._symmetries[example] = View(self.examples.cutout(example), self.allowed.whiten).symmetry
        return self._symmetries[example]


def _odds(rival: Finding, winner: Finding) -> float:
    if rival is winner:
        return 1.0
    if rival.likeness and winner.likeness:
        return min(float(np.exp(_LIKENESS_ODDS * (rival.likeness - winner.likeness))), 0.999)
    return min(rival.evidence / (winner.evidence + 1e-9), 0.999) ** _EVIDENCE_ODDS


def _elsewhere(proposals: Proposals, found: list[Finding]) -> Proposals:
    """Without those that would only find the same things again."""
    centres, radii = proposals.pose[:, :2, 2], np.sqrt(np.abs(determinant(proposals.pose)))
    keep = np.ones(len(proposals), bool)
    for finding in found:
        apart = np.maximum(np.abs(centres - finding.pose[:2, 2]).max(1), np.abs(radii - finding.radius))
        keep &= apart > _SAME_OBJECT * finding.radius
    return proposals[keep]
