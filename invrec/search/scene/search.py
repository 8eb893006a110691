"""The scene search: propose poses, fit them, and judge the fits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.boxes import within_hull
from invrec.geometry.matrices import Array, affine, local_linear, project, scale_of, turn, zoom
from invrec.search.examples import Examples
from invrec.search.result import CONVINCING, LOST, Match, Verdict
from invrec.search.scene import crops
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.fit import evidence, peaks, refine
from invrec.search.scene.fit.measure import measured
from invrec.search.scene.fit.polish import is_extrapolated, polished
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.judge import identity
from invrec.search.scene.judge.chance import chance_in, chance_nearby
from invrec.search.scene.judge.naming import Contest, Namer
from invrec.search.scene.judge.overlap import choose
from invrec.search.scene.judge.repetition import without_patterns
from invrec.search.scene.judge.verdicts import score_of, verdict_of, with_pixels
from invrec.search.scene.look_alikes import outline_frame
from invrec.search.scene.propose.arcs import ArcProposer
from invrec.search.scene.propose.base import Area, Proposer
from invrec.search.scene.propose.framing import FramingProposer
from invrec.search.scene.propose.keypoints import KeypointProposer
from invrec.search.scene.propose.regions import RegionProposer
from invrec.search.scene.propose.sweep import Sweep
from invrec.search.scene.scene import Scene
from invrec.search.tables import Tables
from invrec.search.views_allowed import ViewsAllowed

PROPOSERS = (RegionProposer, ArcProposer, KeypointProposer, FramingProposer)

_PROPOSALS_A_PLACE = 12
_BATCH = 400  # proposals that are fitted together; a batch that finds something is followed by another
_EFFORT_IF_HIDDEN = 4  # times as many of both: when screened, half an object looks no better than chance
_PIXELS_A_BATCH = 700_000  # and a larger image gets larger ones
_SAME_OBJECT = 0.25  # of its radius, in place and in size
_FOLLOWING_REACH, _EXAMINING_REACH = 1.8, 1.15  # radii round an object, of the image that is read
_UNCOVERED, _LYING_ON = 0.7, 0.4  # a texture that scores this has nothing on it of more than this share of its radius
_FOLLOWING_SHIFTS = np.linspace(-0.4, 0.4, 13)  # radii
_FOLLOWING_TURNS = np.radians([-14, -7, 0, 7, 14])
_UNLIKE_IF_ALONE = 1.25  # an exact outline speaks for an object, and the lamp changes a relief as much as this
_LEAST_OUTLINE = 0.3  # agreement; with less, no texture would make it that object


class SceneSearch:
    def __init__(self, examples: Examples, allowed: ViewsAllowed, tables: Tables) -> None:
        self._tables = tables
        self._gallery = Gallery(examples, allowed, tables, {kind.name: kind.describe for kind in PROPOSERS})

    def search(
        self,
        image: Array,
        occlusion: bool,
        whole_shapes: Sequence[Verdict] = (),
        most_rejected: int = 0,
        *,
        rigid: bool = True,
        near: Cutout | None = None,
    ) -> tuple[list[Verdict], list[Verdict]]:
        """What is found in an image from `read_image`, and the best of what was rejected.

        ``whole_shapes`` are what a plain background gave. Unless they are ``rigid``, edges cannot judge them. A large
        image is searched only ``near`` a cutout that is all that lies in it.
        """
        image, to_image = crops.around_cutout(image, self._gallery, near)
        scene = Scene.of(image, self._gallery, occlusion)
        namer = Namer(scene, rigid)

        candidates, chance = self._candidates(scene, whole_shapes, namer)
        found, rejected = _judge(scene, candidates, chance, namer, most_rejected)
        return self._verdicts(polished(scene, found), chance, to_image), self._verdicts(rejected, chance, to_image)

    def follow(self, image: Array, occlusion: bool, last: Match) -> Verdict:
        """The object of the last frame, if it is still near where it was."""
        assert last.example is not None
        templates = self._gallery.templates_of(last.example)
        pose = self._pose_of(last, templates[0])
        if not (near := crops.around_pose(image, self._gallery, templates[0], pose, _FOLLOWING_REACH)):
            return Verdict.none(LOST)
        crop, to_image, pose = near
        scene, chance = Scene.of(crop, self._gallery, occlusion), chance_nearby()
        shifts = np.stack(np.meshgrid(_FOLLOWING_SHIFTS, _FOLLOWING_SHIFTS), -1).reshape(-1, 2)
        poses = pose @ (zoom(np.ones(len(shifts)), shifts)[:, None] @ turn(_FOLLOWING_TURNS)).reshape(-1, 3, 3)
        poses = poses[:, None] @ np.linalg.solve(self._gallery.units[templates[0]], self._gallery.units[templates])
        proposals = Candidates.of(np.tile(templates, len(poses)), poses / poses[..., 2:, 2:])
        fits = refine.roughly(scene, refine.screened(scene, proposals, _PROPOSALS_A_PLACE)[:_PROPOSALS_A_PLACE])
        chosen, _ = choose(measured(scene, refine.finely(scene, fits, chance)), chance, Namer(scene))
        return self._verdicts(polished(scene, chosen[:1]), chance, to_image)[0] if chosen else Verdict.none(LOST)

    def examine(self, cutout: Cutout, whole_shape: Match) -> Verdict | None:
        """Which texture an object has that lies by itself, given its best whole shape. None where none fits."""
        assert whole_shape.example is not None and cutout.image is not None
        gallery, template = self._gallery, int(self._gallery.first_of[whole_shape.example])
        if not gallery.is_textured[template]:
            return None
        pose = self._pose_of(whole_shape, template)
        if whole_shape.score < CONVINCING:  # the wrong texture has pulled it askew
            pose = self._laid_on(cutout, template, pose)
        outline = gallery.template(template).outline_agreement(cutout, pose)
        near = outline >= _LEAST_OUTLINE and crops.around_pose(cutout.image, gallery, template, pose, _EXAMINING_REACH)
        if not near:
            return None
        crop, to_image, pose = near
        scene = Scene.of(crop, gallery, False)
        candidates = measured(scene, Candidates.of([template], pose))
        winner = Contest(scene).by_texture(candidates[0], candidates) if candidates else None
        if winner is None:
            return None
        if winner.template != template:  # a look-alike answers for its own outline
            pose = self._laid_on(cutout, winner.template, to_image @ winner.pose)
            outline = gallery.template(winner.template).outline_agreement(cutout, pose)
        score = outline * with_pixels(evidence.score_of_texture(winner.texture_score), winner)
        is_unknown = identity.unlikeness(scene, winner) > _UNLIKE_IF_ALONE
        return replace(
            verdict_of(gallery, winner, score, False, to_image), source="unknown" if is_unknown else "texture"
        )

    @cached_property
    def _proposers(self) -> list[Proposer]:
        tables = self._tables.by_name
        return [kind(tables[kind.name], self._gallery.allowed) for kind in PROPOSERS if kind.name in tables]

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self._gallery)

    def _candidates(self, scene: Scene, whole_shapes: Sequence[Verdict], namer: Namer) -> tuple[list[Candidate], float]:
        swept = peaks.fitted(scene, self._sweep.propose(scene.pyramid), self._sweep.is_complete)
        proposals, trials = self._propose(scene)
        chance = chance_in(scene, trials)
        known = self._measure_whole_shapes(scene, whole_shapes) + measured(scene, swept)
        return _fit(scene, proposals, known, chance, namer), chance

    def _propose(self, scene: Scene) -> tuple[Candidates, int]:
        """The promising proposals, best first, and how many there were in all."""
        kept, trials, each = [], 0, _effort(scene) * _PROPOSALS_A_PLACE
        for area in Area.all_of(scene):
            found = [proposer.propose(area) for proposer in self._proposers if area.is_whole or proposer.reads_tiles]
            kept.append(refine.screened(scene, Candidates.joined([Candidates.none(), *found]), each))
            trials += sum(int(scene.allows(each, 12.0).sum()) for each in found)
        return refine.screened(scene, Candidates.joined(kept), each) if kept[1:] else kept[0], trials

    def _measure_whole_shapes(self, scene: Scene, whole_shapes: Sequence[Verdict]) -> list[Candidate]:
        return [
            replace(candidate, matched_on_plain_background=verdict)
            for verdict in whole_shapes
            if (match := verdict.match) and match.example is not None
            for template in [self._gallery.first_of[match.example]]
            for candidate in measured(scene, Candidates.of([template], self._pose_of(match, template)))
        ]

    def _verdicts(self, candidates: list[Candidate], chance: float, to_image: Array) -> list[Verdict]:
        return [
            verdict_of(self._gallery, each, score_of(each, chance), _is_doubtful(each, chance), to_image)
            for each in candidates
        ]

    def _laid_on(self, cutout: Cutout, template: int, pose: Array) -> Array:
        """The pose that the two outlines' moments give, with the turn of ``pose``."""
        known = self._gallery.uprights[template]
        seen = cutout.to_image @ outline_frame(cutout.cover, self._gallery.allowed.whiten)
        left, _, right = np.linalg.svd(local_linear(np.linalg.solve(seen, pose @ known), np.zeros(2)))
        return seen @ affine(left @ right) @ np.linalg.inv(known)

    def _pose_of(self, match: Match, template: int) -> Array:
        """From the unit coordinates of one of its example's templates."""
        assert match.pose is not None
        pose = match.pose @ self._gallery.units[template]
        return pose / pose[2, 2]


def _is_doubtful(candidate: Candidate, chance: float) -> bool:
    return candidate.evidence < chance or candidate.unlikeness > 1 or is_extrapolated(candidate)


def _effort(scene: Scene) -> int:
    return _EFFORT_IF_HIDDEN if scene.occlusion else 1


def _fit(scene: Scene, waiting: Candidates, known: list[Candidate], chance: float, namer: Namer) -> list[Candidate]:
    """Batch by batch, for as long as a batch finds something new."""
    candidates, room, count = list(known), 1 + scene.pixels // _PIXELS_A_BATCH, 0
    size = room * _effort(scene) * _BATCH
    while len(waiting):
        fits, crowded_out = refine.finalists(refine.roughly(scene, waiting[:size]), chance, room)
        candidates += measured(scene, refine.finely(scene, fits, chance))
        chosen, _ = choose(candidates, chance, namer)
        if len(chosen) <= count:
            break
        waiting, count = _elsewhere(crowded_out + waiting[size:], chosen), len(chosen)
    return candidates


def _judge(
    scene: Scene, candidates: list[Candidate], chance: float, namer: Namer, most_rejected: int
) -> tuple[list[Candidate], list[Candidate]]:
    found: list[Candidate] = []
    chosen, rejected = choose(candidates, chance, namer, most_rejected)
    for candidate in chosen:
        tested = without_patterns(scene, candidate)
        (rejected if tested.evidence < min(chance, candidate.evidence) else found).append(tested)
    return found, sorted(rejected, key=lambda each: -each.evidence)[:most_rejected]


def _elsewhere(proposals: Candidates, found: list[Candidate]) -> Candidates:
    """Without those that would only find the same things again, or take their texture for another's."""
    centres, radii = proposals.pose[:, :2, 2], scale_of(proposals.pose)
    anchors = project(proposals.pose, proposals.anchor[:, None, :2])[:, 0]
    keep = np.ones(len(proposals), bool)
    for each in found:
        apart = np.maximum(np.abs(centres - each.pose[:2, 2]).max(1), np.abs(radii - each.radius))
        keep &= apart > _SAME_OBJECT * each.radius
        if each.texture_score > _UNCOVERED:
            keep &= ~within_hull(anchors, each.hull) | (radii < _LYING_ON * each.radius)
    return proposals[keep]
