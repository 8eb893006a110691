"""The searches that `Recognizer` runs, in their order. Each says for itself when it has something to add."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from invrec.classify.indexes import Indexes
from invrec.classify.textures import by_texture, is_named_by_texture, leaves_doubt
from invrec.foreground.cutout import Cutout
from invrec.foreground.plainness import holds_all, plain_scene
from invrec.foreground.query import Query
from invrec.geometry.boxes import size_of
from invrec.geometry.groups import Flexible
from invrec.geometry.matrices import Array, project
from invrec.search.base import Cascade, Conditions, Detections, Lead, Request, Search
from invrec.search.calibration import Calibration
from invrec.search.outlines.contour import Contour
from invrec.search.outlines.opinion import by_outline
from invrec.search.result import CONVINCING, MAX_UNKNOWN_SCORE, Verdict, best_of, examples_of
from invrec.search.shapes.blobs import whole_shapes
from invrec.search.view import hull_of


class Settings(NamedTuple):
    rigid_fit: float = 0.5  # a score below which a query is no view of an example, and may be another of its kind
    most_fallback_examples: int = 500  # training on more would stall a query for long
    # A score, for `find` to report a blob on a plain background; unknown shapes stay below it:
    least_whole_shape: float = 0.4
    guesses: int = 3  # that are weighed where nothing in a scene is beyond chance
    # A score; some example gets this on any outline, so it says less than the poorest whole shape:
    least_guess: float = 0.15
    exact_copy: float = 0.998  # the score that an exact copy has at least; it may be a piece of a shape
    nothing_hidden: float = 0.8  # a score before refinement that shows that all of the object is seen


SETTINGS = Settings()

_TOO_COARSE = "it has too few pixels to show an example's detail"


@dataclass(frozen=True)
class Setup:
    """A fitted model's indexes, and the options that may change after `fit`."""

    indexes: Indexes
    is_learned: bool
    may_fall_back: bool = False
    """Whether the user left the method open."""
    background: str = "auto"
    occlusion: bool = False
    colour: str = "any"
    polarity: str = "any"
    min_score: float | None = None
    calibration: Calibration | None = None

    @property
    def is_rigid(self) -> bool:
        return not (self.is_learned or isinstance(self.indexes.allowed.group, Flexible))

    @property
    def is_catalogue(self) -> bool:
        """Then the searches that compare a query with every example are left out."""
        return self.indexes.catalogued() is not None

    @property
    def conditions(self) -> Conditions:
        """The members of a natural class may differ in colour, and in polarity unless the user says otherwise."""
        is_auto_any = self.polarity == "auto" and (self.is_learned or not self.indexes.allowed.is_one_scale)
        return Conditions(
            occlusion=self.occlusion,
            same_colour=self.colour == "same" and not self.is_learned,
            polarity="any" if is_auto_any else self.polarity,
            rigid=self.is_rigid,
            calibration=self.calibration,
            is_plain=self.background == "plain",
        )

    def must_verify(self, example: int) -> bool:
        """Whether a whole shape's score may miss how it differs. It says all about a grey silhouette in one piece."""
        conditions, examples = self.conditions, self.indexes.examples
        return (
            (conditions.same_colour and examples.has_colour(example))
            or conditions.keeps_polarity_of(examples.packed[example])
            or (self.is_rigid and examples.has_marks(example))
        )

    @property
    def searches_scenes(self) -> bool:
        """No example of a natural class fits exactly, so a learned model searches scenes only when asked to."""
        has_reason = self.occlusion or self.calibration is not None or not self.is_learned
        return self.is_catalogue or self.background == "any" or (self.background == "auto" and has_reason)

    @property
    def only_sweeps(self) -> bool:
        """Under a fixed camera the scene search is quicker than cutting out the blobs."""
        is_fixed = self.is_rigid and self.searches_scenes and self.indexes.allowed.scale_range is not None
        return is_fixed and self.indexes.scenes.only_sweeps(self.occlusion)

    def steps(self) -> list[str]:
        """What it does with an image, in plain words."""
        return [(search.__doc__ or "").strip() for search in self.cascade().searches]

    def cascade(self) -> Cascade:
        kinds = (
            ClearOutline,
            WholeShape,
            VisibleOutline,
            SharedOutline,
            Verified,
            WholeScene,
            CalibratedScene,
            LearnedFallback,
        )
        stages = (WholeScene, CalibratedScene) if self.is_catalogue else kinds
        return Cascade([kind(self) for kind in stages if kind.suits(self)], trusts_flow=self.calibration is None)


class _Stage(Search):
    def __init__(self, setup: Setup) -> None:
        self.setup, self.indexes = setup, setup.indexes

    @staticmethod
    def suits(setup: Setup) -> bool:
        return True


class ClearOutline(_Stage):
    """A shape that is far from every example is probably partly hidden, and a quick look at its outline may do."""

    @staticmethod
    def suits(setup: Setup) -> bool:
        return setup.occlusion and setup.is_rigid

    def recognize(self, query: Query, best: Verdict, with_pose: bool) -> Verdict:
        if query.cutout and query.is_plain and self.indexes.templates.is_far(query.cutout):
            return self.indexes.outlines.decide_if_clear(Contour.of_cutout(query.cutout), with_pose)
        return best


class WholeShape(_Stage):
    """What is cut out of a plain background, matched as a whole by templates or by the learned classifier."""

    def recognize(self, query: Query, best: Verdict, with_pose: bool) -> Verdict:
        if query.cutout is None or best.is_convincing:
            return best
        return self._match(query.cutout, with_pose or self.setup.background == "any")

    def recognize_all(self, queries: Iterable[Query], with_pose: bool) -> Iterable[Verdict]:
        if not self.setup.is_learned:
            return super().recognize_all(queries, with_pose)
        return self.indexes.learned().decide_all([query.cutout for query in queries if query.cutout], with_pose)

    def find(self, image: Array, so_far: Detections, request: Request) -> Detections:
        if self.setup.only_sweeps or not (foreground := plain_scene(image)):
            return so_far
        split = not self.setup.is_learned or self.indexes.learned().judge.sees_texture
        found, all_named = whole_shapes(image, foreground, self._name_blob, self._least_score, request.region, split)
        # Only the scene search places a page by its detail.
        is_exact = all_named and not any(map(self.indexes.examples.is_page, examples_of(found)))
        return Detections(found, (), is_exact and self.setup.background == "auto" and holds_all(image, foreground))

    def follow(self, query: Query, best: Verdict, lead: Lead) -> Verdict:
        last = lead.last
        if self.setup.is_learned or last._seen or last.visible < 1 or self.setup.calibration or not lead.is_alone:
            return best
        verdict = self.indexes.templates.follow(query.cutout, last) if query.cutout else best
        return verdict if verdict.score >= SETTINGS.rigid_fit else best

    @property
    def _least_score(self) -> float:
        return SETTINGS.least_whole_shape if self.setup.min_score is None else self.setup.min_score

    def _match(self, cutout: Cutout, with_pose: bool) -> Verdict:
        if self.setup.is_learned:
            return self.indexes.learned().decide_all([cutout], True)[0]
        enough = SETTINGS.nothing_hidden if self.setup.occlusion else CONVINCING
        return self.indexes.templates.decide(cutout, with_pose, skip_refinement_above=enough)

    def _name_blob(self, cutout: Cutout, is_one_part: bool) -> Verdict:
        examples, size = self.indexes.examples, size_of(project(cutout.to_image, hull_of(cutout.cover)))
        if all(size < examples.least_size(number) for number in range(len(examples))):
            return Verdict.none(_TOO_COARSE)
        verdict = self._match(cutout, True)
        if verdict.match and verdict.match.example is not None and size < examples.least_size(verdict.match.example):
            return Verdict.none(_TOO_COARSE)
        if is_one_part and self.setup.occlusion and not self.setup.searches_scenes:  # which finds hidden parts better
            verdict = best_of(verdict, by_outline(self.indexes.outlines, cutout, verdict))
        verdict = _by_texture(self.setup, cutout, verdict)
        verdict = _verified(self.setup, cutout, verdict) if verdict.score >= self._least_score else verdict
        return Verdict.none(objection) if verdict.match and (objection := verdict.match._objection) else verdict


class VisibleOutline(_Stage):
    """The arcs that show, where the whole shape leaves room for something to be hidden."""

    @staticmethod
    def suits(setup: Setup) -> bool:
        return setup.occlusion

    def recognize(self, query: Query, best: Verdict, with_pose: bool) -> Verdict:
        if query.cutout and best.match and best.source != "outline" and query.is_plain:
            return best_of(best, by_outline(self.indexes.outlines, query.cutout, best))
        return best


class SharedOutline(_Stage):
    """Where several classes have one outline, the texture inside it decides."""

    @staticmethod
    def suits(setup: Setup) -> bool:
        return setup.is_rigid

    def recognize(self, query: Query, best: Verdict, with_pose: bool) -> Verdict:
        if query.cutout and _needs_texture(self.setup, best) and query.is_plain:
            return _by_texture(self.setup, query.cutout, best)
        return best


class Verified(_Stage):
    """The searches before it match shapes, whatever their colours, and hardly notice a small mark."""

    @staticmethod
    def suits(setup: Setup) -> bool:
        return not setup.is_learned or setup.polarity == "same"

    def recognize(self, query: Query, best: Verdict, with_pose: bool) -> Verdict:
        if not (query.cutout and len(best.classes)):
            return best
        if best.match is None:  # Only the class was asked for, and it may need no pose.
            members = np.flatnonzero(self.indexes.examples.classes == best.classes[0]).tolist()
            if not any(map(self.setup.must_verify, members)):
                return best
            if best.source == "outline":  # The whole shape of a partly hidden object may resemble another class.
                best = self.indexes.outlines.decide_if_clear(Contour.of_cutout(query.cutout), True)
            else:
                best = self.indexes.templates.decide(query.cutout, True)
        return _verified(self.setup, query.cutout, best)

    def follow(self, query: Query, best: Verdict, lead: Lead) -> Verdict:
        return self.recognize(query, best, True) if len(best.classes) else best


class WholeScene(_Stage):
    """The scene search, which needs no plain background."""

    @staticmethod
    def suits(setup: Setup) -> bool:
        return setup.searches_scenes and setup.calibration is None

    def recognize(self, query: Query, best: Verdict, with_pose: bool) -> Verdict:
        is_asked_for = self.setup.background == "any" or self.setup.is_catalogue
        if not is_asked_for and self._is_settled(query, best):
            return best
        near = query.cutout if not is_asked_for and query.is_plain else None
        found, rejected = self.indexes.scenes.search(
            query.image, self.setup.conditions, Request(SETTINGS.guesses), near=near
        )
        guesses = [each for each in found[:1] or rejected if _adds_to(best, each, query, bool(found))]
        return best_of(best, *guesses) if query.is_plain or not guesses else best_of(*guesses)

    def find(self, image: Array, so_far: Detections, request: Request) -> Detections:
        if so_far.is_complete:
            return so_far
        return Detections(*self.indexes.scenes.search(image, self.setup.conditions, request, so_far.found))

    def follow(self, query: Query, best: Verdict, lead: Lead) -> Verdict:
        if best.score >= SETTINGS.nothing_hidden or lead.last.example is None:
            return best
        return best_of(best, self.indexes.scenes.follow(query.image, self.setup.conditions, lead))

    def _is_settled(self, query: Query, best: Verdict) -> bool:
        if best.is_convincing or is_named_by_texture(best) or (not self.setup.is_rigid and query.is_plain):
            return True
        # One shape on an exact background holds nothing more, unless the examples are crops, which may be parts of it.
        # A large model is not indexed for that slight chance.
        return query.is_silhouette and not (self.indexes.has_few_residents and self.indexes.has_whole_images)


class CalibratedScene(WholeScene):
    """Under a calibration, whatever the quicker searches have found is only a candidate for the scene search."""

    @staticmethod
    def suits(setup: Setup) -> bool:
        return setup.calibration is not None

    def recognize(self, query: Query, best: Verdict, with_pose: bool) -> Verdict:
        shapes, near = [best] * query.is_plain, query.cutout if query.is_plain else None
        found, rejected = self.indexes.scenes.search(query.image, self.setup.conditions, Request(1), shapes, near=near)
        return next(iter(found + rejected), best.scoring(0, MAX_UNKNOWN_SCORE))

    def find(self, image: Array, so_far: Detections, request: Request) -> Detections:
        conditions = self.setup.conditions._replace(is_plain=True) if so_far.is_complete else self.setup.conditions
        return Detections(*self.indexes.scenes.search(image, conditions, request, so_far.found))


class LearnedFallback(_Stage):
    """A query that is no rigid view of any example may be another member of its class."""

    @staticmethod
    def suits(setup: Setup) -> bool:
        """Not for parts that may be hidden or bent, which fit poorly for other reasons."""
        examples = setup.indexes.examples
        is_open = (
            setup.may_fall_back
            and setup.is_rigid
            and not (setup.occlusion or setup.polarity == "same" or setup.calibration)
        )
        return is_open and len(examples) <= SETTINGS.most_fallback_examples and bool(examples.classes.any())

    def recognize(self, query: Query, best: Verdict, with_pose: bool) -> Verdict:
        fits_poorly = len(best.classes) > 0 and best.score < SETTINGS.rigid_fit and not is_named_by_texture(best)
        if not (query.cutout and fits_poorly and query.is_plain):
            return best
        (learned,) = self.indexes.learned().decide_all([query.cutout], True)
        return learned.scoring(best.score, max(MAX_UNKNOWN_SCORE, best.score))


def _adds_to(best: Verdict, guess: Verdict, query: Query, is_found: bool) -> bool:
    """Whether a fit from the scene search explains a query on a plain background as well as its whole shape does.

    One leaflet may fit an example better than the whole leaf does, but it leaves the rest unexplained.
    """
    if not best.score:
        return True
    if query.is_silhouette and not guess.is_convincing:  # an exact outline leaves no room for a rough fit
        return False
    is_sure = is_found and guess.match is not None and not guess.match.doubtful
    if not (query.is_plain and query.cutout) or (is_sure and best.score < SETTINGS.least_whole_shape):
        return True
    to_beat = max(best.score, SETTINGS.least_guess)
    return guess.score >= SETTINGS.exact_copy or guess.score * _share_of(query.cutout, guess) >= to_beat


def _share_of(cutout: Cutout, verdict: Verdict) -> float:
    """The diagonal of a match's box over that of a cutout's, up to 1."""
    if verdict.match is None or (box := verdict.match.box) is None:
        return 1.0
    whole = np.ptp(project(cutout.to_image, hull_of(cutout.cover)), axis=0)
    return min(float(np.hypot(*(box[2:] - box[:2])) / (np.hypot(*whole) + 1)), 1.0)


def _verified(setup: Setup, cutout: Cutout, verdict: Verdict) -> Verdict:
    """A texture that was examined has passed the tests already. A calibration puts its own to all candidates."""
    match = verdict.match
    if match is None or match.example is None or verdict.source in ("texture", "unknown") or setup.calibration:
        return verdict
    if cutout.image is None or not setup.must_verify(match.example):
        return verdict
    from invrec.search.scene.whole_shapes import objection_to

    objection = objection_to(match, cutout.image, setup.indexes.library, setup.conditions)
    return verdict.rejected(objection) if objection else verdict


def _by_texture(setup: Setup, cutout: Cutout, verdict: Verdict) -> Verdict:
    return by_texture(setup.indexes, cutout, verdict, setup.conditions) if _needs_texture(setup, verdict) else verdict


def _needs_texture(setup: Setup, verdict: Verdict) -> bool:
    return setup.is_rigid and leaves_doubt(verdict) and setup.indexes.has_texture(verdict.classes[0])
