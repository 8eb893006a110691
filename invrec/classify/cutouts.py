"""The proposer for plain backgrounds: an object is cut out, and named by its shape, its outline or its texture."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.classify.plan import Plan
from invrec.classify.textures import by_texture, leaves_doubt
from invrec.foreground.cutout import Cutout
from invrec.foreground.plainness import holds_all, plain_scene
from invrec.foreground.query import Query
from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import Array, project
from invrec.search.base import Lead, Request
from invrec.search.outlines.contour import Contour
from invrec.search.outlines.opinion import by_outline
from invrec.search.result import CONVINCING, LOST, Verdict, best_of
from invrec.search.shapes.blobs import whole_shapes
from invrec.search.shapes.score import visible_share
from invrec.search.view import hull_of

LEAST_WHOLE_SHAPE = 0.4
"""The score from which a blob is a candidate. Unknown shapes stay below it."""
RIGID_FIT = 0.5
"""The score below which a shape is no view of its example, and may be another member of its class."""
NOTHING_HIDDEN = 0.8
"""The score that shows that all of an object is seen."""

_TOO_COARSE = "it has too few pixels to show an example's detail"


class Blobs(NamedTuple):
    verdicts: Sequence[Verdict] = ()
    explain_all: bool = False
    """Whether they are all clean, and the image surely holds nothing else."""


class CutoutProposer:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._indexes = plan, plan.indexes

    def of_queries(self, queries: Sequence[Query], with_pose: bool) -> list[Verdict | None]:
        """The one object of each query, where one stands out. The learned classifier is quicker on many at once."""
        plan, cutouts = self._plan, [query.cutout for query in queries if query.cutout]
        if plan.is_catalogue:
            return [None] * len(queries)
        if plan.is_learned:
            with_pose |= plan.occlusion or (
                plan.searches_scenes and not all(query.has_plain_background for query in queries)
            )
            shapes = iter(self._indexes.learned().decide_all(cutouts, with_pose))
        else:
            shapes = (self._by_templates(query, with_pose) for query in queries if query.cutout)
        return [self._examined(query, next(shapes)) if query.cutout else None for query in queries]

    def of_blobs(self, image: Array, request: Request) -> Blobs:
        """Every separate object in an image, unless its background is not plain."""
        plan = self._plan
        if plan.is_catalogue or plan.only_sweeps or not (foreground := plain_scene(image)):
            return Blobs()
        split = not plan.is_learned or self._indexes.learned().judge.sees_texture
        found, are_all_clean = whole_shapes(
            image, foreground, self._of_blob, LEAST_WHOLE_SHAPE, request.region, split, plan.searches_scenes
        )
        return Blobs(found, are_all_clean and plan.background == "auto" and holds_all(image, foreground))

    def follow(self, query: Query, lead: Lead) -> Verdict:
        """The whole shape of the last frame, if that was how it was found and it still fits."""
        plan, last = self._plan, lead.last
        was_whole = not (plan.is_learned or plan.is_catalogue or plan.calibration or last._seen or last.visible < 1)
        if not (was_whole and lead.is_alone and query.cutout):
            return Verdict.none(LOST)
        verdict = self._indexes.templates.follow(query.cutout, last)
        return self._verified(query.cutout, verdict) if verdict.score >= RIGID_FIT else Verdict.none(LOST)

    def _by_templates(self, query: Query, with_pose: bool) -> Verdict:
        """A shape that is far from every example is probably partly hidden, and a quick look at its outline may do."""
        assert query.cutout is not None
        plan, cutout = self._plan, query.cutout
        if plan.occlusion and plan.is_rigid and query.has_plain_background and self._indexes.templates.is_far(cutout):
            verdict = self._indexes.outlines.decide_if_clear(Contour.of_cutout(cutout), with_pose)
            if verdict.is_convincing:
                return verdict
        enough = NOTHING_HIDDEN if plan.occlusion else CONVINCING
        return self._indexes.templates.decide(cutout, with_pose, skip_refinement_above=enough)

    def _examined(self, query: Query, shape: Verdict) -> Verdict:
        assert query.cutout is not None
        if self._plan.occlusion and shape.match and shape.source != "outline" and query.has_plain_background:
            shape = best_of(shape, by_outline(self._indexes.outlines, query.cutout, shape))
        if self._needs_texture(shape) and query.has_plain_background:
            shape = by_texture(self._indexes, query.cutout, shape, self._plan.conditions)
        return self._verified(query.cutout, shape)

    def _of_blob(self, cutout: Cutout, is_one_part: bool) -> Verdict:
        plan, examples = self._plan, self._indexes.examples
        size = size_of(project(cutout.to_image, hull_of(cutout.cover)))
        if all(size < examples.least_size(number) for number in range(len(examples))):
            return Verdict.none(_TOO_COARSE)
        if plan.is_learned:
            (verdict,) = self._indexes.learned().decide_all([cutout], True)
        else:
            verdict = self._indexes.templates.decide(cutout, True)
        if (match := verdict.match) and match.example is not None:
            if size < examples.least_size(match.example):
                return Verdict.none(_TOO_COARSE)
            if plan.is_rigid and verdict.score >= LEAST_WHOLE_SHAPE:
                visible = visible_share(examples.cutout(match.example), cutout, match.map)
                verdict = replace(verdict, match=replace(match, visible=visible))
        if is_one_part and plan.occlusion and not plan.searches_scenes:  # The scene search finds hidden parts better.
            verdict = best_of(verdict, by_outline(self._indexes.outlines, cutout, verdict))
        if self._needs_texture(verdict):
            verdict = by_texture(self._indexes, cutout, verdict, plan.conditions)
        verdict = self._verified(cutout, verdict) if verdict.score >= LEAST_WHOLE_SHAPE else verdict
        return Verdict.none(objection) if verdict.match and (objection := verdict.match._objection) else verdict

    def _needs_texture(self, verdict: Verdict) -> bool:
        return self._plan.is_rigid and leaves_doubt(verdict) and self._indexes.has_texture(verdict.classes[0])

    def _verified(self, cutout: Cutout, verdict: Verdict) -> Verdict:
        """A shape's score ignores colour, and hardly notices a small mark, so the residual map is read as well.

        A texture has passed those tests already, and a calibration puts its own to every candidate.
        """
        plan, examples = self._plan, self._indexes.examples
        if not len(verdict.classes) or verdict.source in ("texture", "unknown") or plan.calibration:
            return verdict
        if verdict.match is None:  # Only the class was asked for, and it may need no pose.
            if not any(
                map(self._may_hide_a_difference, np.flatnonzero(examples.classes == verdict.classes[0]).tolist())
            ):
                return verdict
            if verdict.source == "outline":  # The whole shape of a partly hidden object may resemble another class.
                verdict = self._indexes.outlines.decide_if_clear(Contour.of_cutout(cutout), True)
            else:
                verdict = self._indexes.templates.decide(cutout, True)
        match = verdict.match
        if not (match and match.example is not None and self._may_hide_a_difference(match.example)):
            return verdict
        from invrec.search.scene.whole_shapes import objection_to

        assert cutout.image is not None
        objection = objection_to(match, cutout.image, self._indexes.library, plan.conditions)
        return verdict.rejected(objection) if objection else verdict

    def _may_hide_a_difference(self, example: int) -> bool:
        """Only for a grey silhouette in one piece does the shape's score say everything."""
        conditions, examples = self._plan.conditions, self._indexes.examples
        return (
            (conditions.same_colour and examples.has_colour(example))
            or conditions.keeps_polarity_of(examples.packed[example])
            or (self._plan.is_rigid and examples.has_marks(example))
        )
