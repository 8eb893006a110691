"""The scene search: proposers, then one verifier, then one choice among overlapping answers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.boxes import within_hull
from invrec.geometry.matrices import Array, affine, local_linear, project, scale_of, turn, zoom
from invrec.geometry.sampling import shrink
from invrec.search.examples import Examples
from invrec.search.result import CONVINCING, LOST, Answers, Match, Verdict, Warp, posed_match
from invrec.search.rows import best_of_each
from invrec.search.scene import evidence
from invrec.search.scene.arcs import ArcProposer
from invrec.search.scene.choice import choose
from invrec.search.scene.findings import Answer, Finding, Rival
from invrec.search.scene.framing import FramingProposer
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.keypoints import KeypointProposer
from invrec.search.scene.look_alikes import outline_frame
from invrec.search.scene.naming import Contest, namer
from invrec.search.scene.picture import Picture
from invrec.search.scene.proposals import Proposals, Proposer, Scene
from invrec.search.scene.regions import RegionProposer
from invrec.search.scene.repetition import without_patterns
from invrec.search.scene.verifier import Fits, Verifier, finalists
from invrec.search.tables import Tables
from invrec.search.views_allowed import ViewsAllowed

PROPOSERS = (RegionProposer, ArcProposer, KeypointProposer, FramingProposer)

_PROPOSALS_A_PLACE = 12
_BATCH = 400  # proposals that are fitted together; a batch that finds something is followed by another
_EFFORT_IF_HIDDEN = 4  # times as many of both: at a glance, half an object looks no better than chance
_PIXELS_A_BATCH = 700_000  # and a larger picture gets larger ones
_SAME_OBJECT = 0.25  # of its radius, in place and in size
_FOLLOWING_REACH, _EXAMINING_REACH = 1.8, 1.15  # radii round an object, of the picture that is read
_UNCOVERED, _LYING_ON = 0.7, 0.4  # a print that is this alike has nothing on it of more than this share of its radius
_FOLLOWING_SHIFTS = np.linspace(-0.4, 0.4, 13)  # radii
_FOLLOWING_TURNS = np.radians([-14, -7, 0, 7, 14])
_LARGEST_READ = 400  # pixels from an object's centre, beyond which the picture round it is reduced
_LARGE_PICTURE = 1280  # pixels a side; a larger plain one is mostly bare paper, or shows its object larger than needed
_LEAST_CROP = 8
_LEAST_OUTLINE = 0.3  # agreement; with less, no print would make it that object
_UNMOVED = np.eye(3)
_PRINT_POWER = 0.5  # a print that fits makes up for half of the edges that are missed
_RIVAL_NATS = 10.0  # behind the winner, over which a rival's score falls by e


class SceneSearch:
    def __init__(self, examples: Examples, allowed: ViewsAllowed, tables: Tables) -> None:
        self.examples, self.allowed, self._tables = examples, allowed, tables
        self._gallery = Gallery(examples, allowed, tables, PROPOSERS)

    @cached_property
    def _proposers(self) -> list[Proposer]:
        tables = self._tables.by_name
        return [kind(tables[kind.name], self.allowed) for kind in PROPOSERS if kind.name in tables]

    def search(
        self,
        image: Array,
        occlusion: bool,
        whole_shapes: Sequence[Verdict] = (),
        most_rejected: int = 0,
        *,
        rigid: bool = True,
        near: Cutout | None = None,
    ) -> Answers:
        """Everything in an image from `read_image`; or, in a large one, everything ``near`` what lies in it alone.

        ``whole_shapes`` are what a plain background gave. Unless they are ``rigid``, edges cannot judge them.
        """
        image, to_image = self._surroundings(image, near) if near else (image, _UNMOVED)
        effort = _EFFORT_IF_HIDDEN if occlusion else 1
        verifier = Verifier(Picture.of(image), self._gallery, self.allowed, occlusion)
        waiting, trials = self._proposals(image, verifier, effort * _PROPOSALS_A_PLACE)
        pixels = image.shape[0] * image.shape[1]
        chance = evidence.chance_among(trials, pixels)
        findings = [finding for verdict in whole_shapes for finding in self._vouched(verifier, verdict, rigid)]
        name, room, count = namer(verifier, image), 1 + pixels // _PIXELS_A_BATCH, 0
        while len(waiting):
            batch, waiting = waiting[: room * effort * _BATCH], waiting[room * effort * _BATCH :]
            fits, crowded_out = finalists(verifier.roughly(batch), chance, room)
            findings += verifier.verified(fits, chance)
            chosen = choose(findings, chance, name).chosen
            if len(chosen) <= count:
                break
            waiting, count = _elsewhere(Proposals.joined([crowded_out, waiting]), chosen), len(chosen)
        found: list[Answer] = []
        chosen, rejected = choose(findings, chance, name, most_rejected)
        for answer in chosen:
            tested = without_patterns(answer, verifier.picture, verifier.edges)
            (rejected if tested.evidence < min(chance, answer.evidence) else found).append(tested)
        rejected = sorted(rejected, key=lambda answer: -answer.evidence)[:most_rejected]
        return Answers(*([self._judged(answer, chance, to_image) for answer in part] for part in (found, rejected)))

    def _proposals(self, image: Array, verifier: Verifier, each: int) -> tuple[Proposals, int]:
        """The promising ones, best first, and how many there were in all."""
        glanced, trials = [], 0
        for scene in Scene.all_of(image, verifier.picture, bool(self._gallery.is_plain.any())):
            found = [proposer.propose(scene) for proposer in self._proposers if scene.is_whole or proposer.reads_tiles]
            glanced.append(verifier.promising(Proposals.joined([Proposals.none(), *found]), each))
            trials += sum(map(len, found))
        return verifier.promising(Proposals.joined(glanced), each) if glanced[1:] else glanced[0], trials

    def examine(self, cutout: Cutout, whole_shape: Match) -> Verdict | None:
        """Which print an object bears that lies by itself, given its best whole shape. None where no print fits."""
        assert whole_shape.example is not None and cutout.image is not None
        if not self._gallery.is_marked[whole_shape.example]:
            return None
        pose = self._pose_of(whole_shape)
        if whole_shape.score < CONVINCING:  # the wrong print has pulled it askew
            pose = self._laid_on(cutout, whole_shape.example, pose)
        outline = self._gallery.face(whole_shape.example).outline_agreement(cutout, pose)
        if outline < _LEAST_OUTLINE or not (
            near := self._around(cutout.image, whole_shape.example, pose, _EXAMINING_REACH)
        ):
            return None
        crop, to_image, pose = near
        verifier = Verifier(Picture.of(crop), self._gallery, self.allowed, False)
        findings = verifier.weighed(Fits.of(Proposals.of_whole_objects(np.array([whole_shape.example]), pose[None])))
        answer = Contest(verifier, crop).by_print(findings[0], findings) if findings else None
        if answer is None:
            return None
        if (winner := answer.finding.example) != whole_shape.example:  # a look-alike answers for its own outline
            pose = self._laid_on(cutout, winner, to_image @ answer.finding.pose)
            outline = self._gallery.face(winner).outline_agreement(cutout, pose)
        return self._verdict(answer, outline * evidence.score_of_print(answer.likeness), False, to_image)

    def _laid_on(self, cutout: Cutout, example: int, pose: Array) -> Array:
        """The pose that the two outlines' moments give, with the turn of ``pose``."""
        known = self._gallery.uprights[example]
        seen = cutout.to_image @ outline_frame(cutout.cover, self.allowed.whiten)
        left, _, right = np.linalg.svd(local_linear(np.linalg.solve(seen, pose @ known), np.zeros(2)))
        return seen @ affine(left @ right) @ np.linalg.inv(known)

    def follow(self, image: Array, occlusion: bool, last: Match) -> Verdict:
        """The object of the last frame, if it is still near where it was."""
        assert last.example is not None
        if not (near := self._around(image, last.example, self._pose_of(last), _FOLLOWING_REACH)):
            return Verdict.none(LOST)
        crop, to_image, pose = near
        shifts = np.stack(np.meshgrid(_FOLLOWING_SHIFTS, _FOLLOWING_SHIFTS), -1).reshape(-1, 2)
        poses = pose @ (zoom(np.ones(len(shifts)), shifts)[:, None] @ turn(_FOLLOWING_TURNS)).reshape(-1, 3, 3)
        proposals = Proposals.of_whole_objects(np.full(len(poses), last.example), poses / poses[:, 2:, 2:])
        verifier, chance = Verifier(Picture.of(crop), self._gallery, self.allowed, occlusion), evidence.chance_among(0)
        fits = verifier.roughly(verifier.promising(proposals, _PROPOSALS_A_PLACE)[:_PROPOSALS_A_PLACE])
        chosen = choose(verifier.verified(fits, chance), chance, namer(verifier, crop)).chosen
        return self._judged(chosen[0], chance, to_image) if chosen else Verdict.none(LOST)

    def _pose_of(self, match: Match) -> Array:
        """From its example's unit coordinates."""
        assert match.example is not None and match.pose is not None
        pose = match.pose @ self._gallery.units[match.example]
        return pose / pose[2, 2]

    def _around(self, image: Array, example: int, pose: Array, radii: float) -> tuple[Array, Array, Array] | None:
        """The picture round an object, the matrix from its pixels to the image's, and the pose in it."""
        centre = project(pose, np.zeros((1, 2)))[0]
        reach = radii * np.abs(project(pose, self._gallery.hulls[example]) - centre).max() + _LEAST_CROP
        crop, to_image = self._window(image, centre, reach, 2 * _LARGEST_READ)
        if min(crop.shape[:2]) < _LEAST_CROP:
            return None
        pose = np.linalg.solve(to_image, pose)
        return crop, to_image, pose / pose[2, 2]

    def _surroundings(self, image: Array, cutout: Cutout) -> tuple[Array, Array]:
        if max(image.shape[:2]) <= _LARGE_PICTURE:
            return image, _UNMOVED
        low, high = project(cutout.to_image, np.array([(0, 0), cutout.cover.shape[::-1]]))
        return self._window(image, (low + high) / 2, max((high - low).max(), _LARGE_PICTURE / 2), _LARGE_PICTURE)

    def _window(self, image: Array, centre: Array, reach: float, longest: int) -> tuple[Array, Array]:
        (left, top), (right, bottom) = (np.clip(centre + side * reach, 0, 2**30).astype(int) for side in (-1, 1))
        crop, to_crop = image[top:bottom, left:right], _UNMOVED
        if crop.size and self.allowed.scale_range is None:  # which counts in the picture's own pixels
            crop, to_crop = shrink(crop, longest)
        return crop, zoom(1, (left, top)) @ to_crop

    def _vouched(self, verifier: Verifier, verdict: Verdict, rigid: bool) -> list[Finding]:
        assert verdict.match is not None
        fits = Fits.of(
            Proposals.of_whole_objects(np.array([verdict.match.example]), self._pose_of(verdict.match)[None])
        )
        is_close = verdict.score >= CONVINCING
        return [
            replace(finding, whole_shape=verdict, is_vouched_for=is_close or not rigid, is_final=is_close and not rigid)
            for finding in verifier.weighed(fits)
        ]

    def _judged(self, answer: Answer, chance: float, to_image: Array = _UNMOVED) -> Verdict:
        """The root of the share of its edges that is seen, times the confidence that this is no chance."""
        supported = answer.finding.tally.supported
        quality = max(supported, supported**_PRINT_POWER * evidence.score_of_print(answer.likeness)) ** 0.5
        score = min(quality, 1.0) * evidence.confidence(answer.evidence - chance)
        return self._verdict(answer, score, answer.evidence < chance, to_image)

    def _verdict(self, answer: Answer, score: float, may_be_chance: bool, to_image: Array) -> Verdict:
        finding, reading = answer.finding, answer.finding.reading
        if finding.whole_shape is not None:
            return finding.whole_shape.scoring(score)
        examples, nats = map(np.array, zip(Rival(finding.example, -1e-3), *answer.rivals, strict=True))
        ranking = best_of_each(self.examples.classes[examples], nats)
        nats = nats[ranking] - nats[0]
        disc, group = self._gallery.units[finding.example], self.allowed.rigid_group
        match = posed_match(
            Warp(np.linalg.inv(to_image @ finding.pose), group, np.zeros(group.n_parameters), disc, disc),
            project(disc, self._gallery.hulls[finding.example]),
            score=score,
            example=finding.example,
            symmetry=self._gallery.symmetry(finding.example),
            visible=evidence.visible_share(reading.points, reading.support),
            mismatch_after=1 - finding.tally.agreement,
            converged=finding.converged,
            doubtful=may_be_chance,
            _seen=(project(to_image, reading.places), reading.support > 0.5),
        )
        return Verdict(
            self.examples.classes[examples[ranking]], score * np.exp(-nats / _RIVAL_NATS), np.exp(-nats), match
        )


def _elsewhere(proposals: Proposals, found: list[Answer]) -> Proposals:
    """Without those that would only find the same things again, or take their print for another's."""
    centres, radii = proposals.pose[:, :2, 2], scale_of(proposals.pose)
    anchors = project(proposals.pose, proposals.anchor[:, None, :2])[:, 0]
    keep = np.ones(len(proposals), bool)
    for finding, _, likeness, _ in found:
        apart = np.maximum(np.abs(centres - finding.pose[:2, 2]).max(1), np.abs(radii - finding.radius))
        keep &= apart > _SAME_OBJECT * finding.radius
        if likeness > _UNCOVERED:
            keep &= ~within_hull(anchors, finding.hull) | (radii < _LYING_ON * finding.radius)
    return proposals[keep]
