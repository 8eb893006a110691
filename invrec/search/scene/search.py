"""The scene search: propose poses, fit them, and judge the fits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.boxes import within_hull
from invrec.geometry.matrices import Array, project, scale_of
from invrec.search.examples import Examples
from invrec.search.result import Match, Verdict
from invrec.search.scene import crops
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.examine import examine
from invrec.search.scene.fit import peaks, refine
from invrec.search.scene.fit.measure import measured
from invrec.search.scene.fit.polish import polished
from invrec.search.scene.follow import follow
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.judge.chance import chance_in
from invrec.search.scene.judge.naming import Namer
from invrec.search.scene.judge.overlap import choose
from invrec.search.scene.judge.repetition import without_patterns
from invrec.search.scene.judge.verdicts import verdicts_of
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
_UNCOVERED, _LYING_ON = 0.7, 0.4  # a texture that scores this has nothing on it of more than this share of its radius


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
        found = polished(scene, found)
        return verdicts_of(self._gallery, found, chance, to_image), verdicts_of(
            self._gallery, rejected, chance, to_image
        )

    def follow(self, image: Array, occlusion: bool, last: Match) -> Verdict:
        return follow(self._gallery, image, occlusion, last)

    def examine(self, cutout: Cutout, whole_shape: Match) -> Verdict | None:
        return examine(self._gallery, cutout, whole_shape)

    @cached_property
    def _proposers(self) -> list[Proposer]:
        tables = self._tables.by_name
        return [kind(tables[kind.name], self._gallery.allowed) for kind in PROPOSERS if kind.name in tables]

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self._gallery)

    def _candidates(self, scene: Scene, whole_shapes: Sequence[Verdict], namer: Namer) -> tuple[list[Candidate], float]:
        """All that is proposed and fitted, and the evidence that chance offers among so many."""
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
            proposals = refine.allowed(scene, Candidates.joined([Candidates.none(), *found]))
            kept.append(refine.screened(scene, proposals, each))
            trials += len(proposals)
        return refine.screened(scene, Candidates.joined(kept), each) if kept[1:] else kept[0], trials

    def _measure_whole_shapes(self, scene: Scene, whole_shapes: Sequence[Verdict]) -> list[Candidate]:
        return [
            replace(candidate, matched_on_plain_background=verdict)
            for verdict in whole_shapes
            if (match := verdict.match) and match.example is not None
            for template in [self._gallery.first_of[match.example]]
            for candidate in measured(scene, Candidates.of([template], self._gallery.pose_of(match, template)))
        ]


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
