"""The scene search: propose poses, fit them, and judge the fits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from invrec.base.threads import threaded
from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array
from invrec.search.base import Conditions, Lead, Request
from invrec.search.learned.views import LearnedSearch
from invrec.search.result import Match, Verdict, examples_of
from invrec.search.scene import batches, crops
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.classifying import classified
from invrec.search.scene.copies import with_more_copies
from invrec.search.scene.decide import calibrated
from invrec.search.scene.decide.chance import chance_in
from invrec.search.scene.decide.claims import is_same_place
from invrec.search.scene.decide.selection import Selector
from invrec.search.scene.decide.verdicts import verdicts_of
from invrec.search.scene.examine import examine
from invrec.search.scene.fit import peaks, refine
from invrec.search.scene.fit.favourites import favourite_peaks
from invrec.search.scene.fit.polish import polished
from invrec.search.scene.fit.symmetries import Symmetries
from invrec.search.scene.follow import follow
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.library import LAYOUT, Key, Library, are_sound
from invrec.search.scene.propose.arcs import ArcProposer
from invrec.search.scene.propose.base import Area, Proposer
from invrec.search.scene.propose.framing import FramingProposer
from invrec.search.scene.propose.keypoints import KeypointProposer
from invrec.search.scene.propose.regions import RegionProposer
from invrec.search.scene.propose.shortlist import Shortlist
from invrec.search.scene.propose.sweep import Sweep
from invrec.search.scene.scene import Scene
from invrec.search.scene.shortlisting import shortlisted
from invrec.search.scene.verify.measure import measured
from invrec.search.tables import Table, Tables
from invrec.search.views_allowed import MOST_FORESHORTENING


class Settings(NamedTuple):
    # This many pyramid levels are built below the sweep's. A round part needs them to fix its rotation.
    finer_octaves: int = 2
    # The search reaches this many radii beyond a region, to hold its objects and some of what they touch.
    neighbours: float = 1.3
    galleries_kept: int = 32  # This many galleries are cached, for the objects of a catalogue that are being followed.
    clear_winner: float = 0.95  # No other object can beat this score by much, since none exceeds 1.


SETTINGS = Settings()

PROPOSERS = (RegionProposer, ArcProposer, KeypointProposer, FramingProposer)


class SceneSearch:
    def __init__(
        self,
        library: Library,
        tables: Tables,
        residents: Array,
        shortlist: Shortlist | None = None,
        learned: LearnedSearch | None = None,
    ) -> None:
        """The examples numbered in ``residents`` are always searched for, and ``tables`` are theirs.

        The others join a scene's gallery only when they are on the ``shortlist``, or when the ``learned`` classifier or
        another search names them.
        """
        self._tables, self._library, self._shortlist = tables, library, shortlist
        examples = library.examples
        self._learned, self._kinds = learned, PROPOSERS if len(residents) else ()
        numbers = residents if len(residents) else np.zeros(1, int)  # A gallery is never empty.
        layout = LAYOUT | {kind.name: kind.columns for kind in self._kinds}
        tables.check(len(examples.take(numbers.tolist()).readings()[0]), layout, are_sound)
        self._gallery = Gallery(self._library, numbers, tables, self._describe)
        self._symmetries, self._is_whole = Symmetries(self._gallery), len(residents) == len(examples)
        self._gallery_of = lru_cache(SETTINGS.galleries_kept)(
            lambda example: self._gallery.with_examples(np.array([example]))
        )

    def search(
        self,
        image: Array,
        conditions: Conditions,
        request: Request,
        whole_shapes: Sequence[Verdict] = (),
        *,
        near: Cutout | None = None,
    ) -> tuple[list[Verdict], list[Verdict]]:
        """What is found in an image from `read_image`, and the best of what was rejected.

        ``whole_shapes`` are what a plain background gave. A large image is searched only ``near`` a cutout that is all
        that lies in it.
        """
        share = request.share_of((image.shape[1], image.shape[0]), float(self._gallery.radii.max()))
        image, to_image, within = self._cropped(image, request, near)
        scene = self._scene(image, conditions)
        hints, regions = Candidates.none(), list[Candidate]()
        whole = Area.whole(
            scene, self._learned is not None or bool(self._kinds and self._gallery.is_outline_only.any())
        )
        if self._shortlist:
            scene, hints = shortlisted(scene, whole, self._shortlist, within)
        if self._learned and not conditions.has_plain_background:
            scene, regions = classified(scene, whole, self._learned, within, to_image)
        scene = replace(scene, gallery=scene.gallery.with_examples(examples_of(whole_shapes)))
        selector, known = Selector(scene), _measure_whole_shapes(scene, whole_shapes, to_image) + regions
        for candidates, chance, are_all in self._candidates(scene, whole, within, share, known, hints, selector):
            winners, losers = _judged(selector, candidates, chance, within)
            found = verdicts_of(scene.gallery, polished(scene, winners), to_image)
            if are_all or _are_clear_winners(found, request):
                break
        return found, verdicts_of(scene.gallery, losers, to_image)

    def only_sweeps(self, occlusion: bool) -> bool:
        """Whether the dense sweep covers every view that is allowed, so that no other proposer could add to it."""
        return (
            self._is_whole
            and not self._learned
            and self._sweep.is_complete
            and not (self._gallery.allowed.whiten or occlusion)
            and not self._gallery.has_fine_print
        )

    def follow(self, image: Array, conditions: Conditions, lead: Lead) -> Verdict:
        return follow(self._gallery_of(lead.last.example), image, conditions, lead)

    def examine(self, cutout: Cutout, whole_shape: Match, conditions: Conditions) -> Verdict | None:
        return examine(self._gallery_of(whole_shape.example), cutout, whole_shape, conditions)

    def _describe(self, key: Key) -> dict[str, Table]:
        template, allowed = self._library.template(key), self._library.allowed
        return self._library.describe(key) | {
            kind.name: rows for kind in self._kinds if (rows := kind.describe(template, allowed))
        }

    @cached_property
    def _proposers(self) -> list[Proposer]:
        tables = self._tables.by_name
        return [kind(tables[kind.name], self._gallery.allowed) for kind in PROPOSERS if kind.name in tables]

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self._gallery)

    def _cropped(self, image: Array, request: Request, near: Cutout | None) -> tuple[Array, Array, Request]:
        """The part of the image that can hold what is asked for, the matrix back from it, and the request within it."""
        allowed = self._gallery.allowed
        if (
            request.region is None
            or allowed.scale_range is None
            or np.isinf(allowed.scale_range[1])
            or not self._is_whole
        ):
            return *crops.around_cutout(image, self._gallery, near), request
        longest = allowed.scale_range[1] * (np.sqrt(MOST_FORESHORTENING) if allowed.whiten else 1)
        crop, to_image = crops.around_region(
            image, request.region, SETTINGS.neighbours * longest * self._gallery.radii.max()
        )
        return crop, to_image, replace(request, region=request.region - np.tile(to_image[:2, 2], 2))

    def _scene(self, image: Array, conditions: Conditions) -> Scene:
        """Where the sweep is all, the edges need not be read much finer than it reads."""
        if not self.only_sweeps(conditions.occlusion):
            return Scene.of(image, self._gallery, conditions)
        return replace(
            Scene.of(image, self._gallery, conditions, self._sweep.finest_octave - SETTINGS.finer_octaves),
            is_swept=True,
        )

    def _candidates(
        self,
        scene: Scene,
        whole: Area,
        request: Request,
        share: float,
        known: list[Candidate],
        hints: Candidates,
        selector: Selector,
    ) -> Iterator[tuple[list[Candidate], float, bool]]:
        """What is proposed and fitted, the evidence that chance offers among so many, and whether that is all.

        The region takes this ``share`` of the image. Under a ``count`` and a narrow ``scale_range``, the
        favourites come first by themselves.
        """
        if scene.conditions.has_plain_background and not self._shortlist:
            yield known, chance_in(scene, 0), True
            return
        sweep = self._sweep if scene.gallery is self._gallery else Sweep(scene.gallery)
        swept = sweep.propose(scene.pyramid, request)
        if scene.is_swept and request.count and (favourites := favourite_peaks(scene, swept, request)):
            yield known + self._of_peaks(scene, favourites, share), chance_in(scene, 0), False
        candidates, chance = known + self._of_peaks(scene, swept, share), chance_in(scene, 0)
        if not scene.is_swept:
            proposals, trials = self._propose(scene, whole, request)
            chance = chance_in(scene, trials, is_shortlisted=self._shortlist is not None)
            waiting = refine.allowed(scene, hints) + proposals
            candidates = batches.fitted(scene, request, waiting, candidates, chance, selector)
        yield candidates, chance, True

    def _of_peaks(self, scene: Scene, swept: Candidates, share: float) -> list[Candidate]:
        return measured(scene, peaks.fitted(scene, swept, self._sweep.is_dense, self._symmetries, share))

    def _propose(self, scene: Scene, whole: Area, request: Request) -> tuple[Candidates, int]:
        """The promising proposals, best first, and how many there were in all."""
        kept, trials = [], 0
        views = [
            (Scene.of(view, scene.gallery, scene.conditions), back)
            for view, back in crops.views_of_region(scene.image, request.region)
        ]
        for view, to_scene in views or [(scene, np.eye(3))]:
            for area in (Area.whole(view, whole.has_plain_parts) if views else whole).with_tiles():
                proposers = [each for each in self._proposers if area.is_whole or each.reads_tiles]
                found = threaded(methodcaller("propose", area), proposers)
                proposals = Candidates.joined([Candidates.none(), *found])
                proposals = refine.allowed(
                    scene, replace(proposals, pose=to_scene @ proposals.pose) if views else proposals
                )
                kept.append(batches.screened(scene, proposals.wanted_by(request)))
                trials += len(proposals)
        return batches.screened(scene, Candidates.joined(kept)) if kept[1:] else kept[0], trials


def _judged(
    selector: Selector, candidates: list[Candidate], chance: float, request: Request
) -> tuple[list[Candidate], list[Candidate]]:
    """What is found, and the best of what is rejected."""
    is_calibrated = selector.scene.conditions.calibration is not None
    wanted = (len(candidates), calibrated.LOW_THRESHOLD * chance) if is_calibrated else (request.most_rejected, 0.0)
    first, rejected = selector.select(candidates, chance, *wanted)
    found = with_more_copies(selector.scene, first, candidates, chance, request)
    rejected = [each for each in rejected if not any(is_same_place(each, copy) for copy in found[len(first) :])]
    if is_calibrated:
        found, rejected = calibrated.decided(selector, found, rejected, candidates, chance)
    return found, rejected[: request.most_rejected]


def _measure_whole_shapes(scene: Scene, whole_shapes: Sequence[Verdict], to_image: Array) -> list[Candidate]:
    return [
        replace(candidate, matched_on_plain_background=verdict)
        for verdict in whole_shapes
        if (match := verdict.match) and match.example is not None
        for template in scene.gallery.templates_of(match.example)[:1]
        for pose in [np.linalg.solve(to_image, scene.gallery.pose_of(match, template))]
        for candidate in measured(scene, Candidates.of([template], pose))
    ]


def _are_clear_winners(found: list[Verdict], request: Request) -> bool:
    """Whether there are as many as were asked for, and so good that the search may stop."""
    clear = [each.match.centre for each in found if each.match and each.score >= SETTINGS.clear_winner]
    return bool(request.holds(np.reshape(clear, (-1, 2))).sum() >= request.count)
