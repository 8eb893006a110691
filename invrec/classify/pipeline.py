"""The one path of a query, for `find`, `predict` and `track` alike.

What can be cut out of a plain background is proposed first. If that is clean and explains the whole image, it is the
answer. Otherwise it joins the candidates of the scene search, whose judge decides among them all.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from invrec.classify.cutouts import LEAST_WHOLE_SHAPE, NOTHING_HIDDEN, RIGID_FIT, CutoutProposer
from invrec.classify.guesses import or_learned_guess
from invrec.classify.plan import Plan
from invrec.classify.textures import is_named_by_texture
from invrec.foreground.cutout import Cutout
from invrec.foreground.query import Query
from invrec.foreground.segmentation import NO_OBJECT
from invrec.geometry.matrices import Array, project
from invrec.search.base import Lead, Request
from invrec.search.result import Verdict, best_of, examples_of
from invrec.search.view import hull_of, solidity

_GUESSES = 3  # Rejected candidates, of which `predict` takes the best where nothing is found.
_PIECE = 0.75  # Share of a lone shape's diagonal, below which a match is of a piece of it.
_SLIVER = 0.25  # The score of a plain piece of one blob, times that share, below which it is not the answer.
_CONVEX = 0.8  # Share of its hull that such an example fills.
_EXACT_COPY = 0.998  # The score of the very pixels that were cut out, which are an object wherever they lie.


class Pipeline:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._indexes, self._cutouts = plan, plan.indexes, CutoutProposer(plan)
        self.trusts_flow = plan.calibration is None
        """Whether optical flow may hold an object in a frame where its example cannot be fitted."""

    def find(
        self, image: Array, request: Request, lone: Cutout | None = None, shapes: Sequence[Verdict] = ()
    ) -> tuple[Sequence[Verdict], Sequence[Verdict]]:
        """Every object in an image, and the best of the candidates that were rejected.

        A ``lone`` cutout is all that lies in the image. The ``shapes`` are candidates where no blob is one.
        """
        plan, blobs = self._plan, self._cutouts.of_blobs(image, request)
        # Only the scene search places a page by its detail.
        is_exact = blobs.explain_all and not any(map(self._indexes.examples.is_page, examples_of(blobs.verdicts)))
        if (is_exact or not plan.searches_scenes) and not plan.calibration:
            return blobs.verdicts, ()
        conditions = plan.conditions._replace(has_plain_background=True) if is_exact else plan.conditions
        return self._indexes.scenes.search(image, conditions, request, blobs.verdicts or shapes, near=lone)

    def recognize(self, queries: Iterable[Query], with_pose: bool) -> Iterator[Verdict]:
        """The best candidate in each query, accepted or not. Without ``with_pose``, a clean shape may lack a match."""
        plan = self._plan
        with_pose |= plan.background == "any" or plan.polarity == "same" or plan.calibration is not None
        for batch in [list(queries)] if plan.is_learned else ([query] for query in queries):
            for query, shape in zip(batch, self._cutouts.of_queries(batch, with_pose), strict=True):
                shape = shape or Verdict.none(NO_OBJECT)
                best = shape if self._is_answer(query, shape) else self._best_candidate(query, shape)
                yield self._or_learned(query, best, shape)

    def follow(self, query: Query, lead: Lead) -> Verdict:
        """The object of the last frame, starting from its pose there."""
        plan, shape = self._plan, self._cutouts.follow(query, lead)
        if shape.score >= NOTHING_HIDDEN or lead.last.example is None or not (plan.searches_scenes or plan.calibration):
            return shape
        return best_of(shape, self._indexes.scenes.follow(query.image, plan.conditions, lead))

    def _is_answer(self, query: Query, shape: Verdict) -> bool:
        """The early exit: whether a shape explains the whole image, so that searching the scene could add nothing."""
        plan = self._plan
        if plan.calibration or plan.is_catalogue or plan.background != "auto":
            return not (plan.calibration or plan.searches_scenes)
        if shape.is_convincing or is_named_by_texture(shape) or (not plan.is_rigid and query.has_plain_background):
            return True
        # One shape on an exact background may be objects that touch, which a fit of its outline has allowed for.
        # That chance is not worth the minutes in which a large model is indexed.
        fits_outline = shape.source == "outline" and shape.score >= RIGID_FIT
        return (fits_outline or not self._indexes.has_few_residents) and query.is_silhouette

    def _best_candidate(self, query: Query, shape: Verdict) -> Verdict:
        """What `find` ranks first, or else the best of what it rejects."""
        plan, is_alone = self._plan, query.has_plain_background and shape.score > 0
        is_candidate = is_alone and (shape.score >= LEAST_WHOLE_SHAPE or plan.calibration is not None)
        lone = query.cutout if is_alone and plan.background != "any" else None
        found, rejected = self.find(query.image, Request(_GUESSES), lone, [shape] * is_candidate)
        if not found:
            return best_of(*rejected) if rejected and not is_alone else shape.doubted()
        best = best_of(*found)
        if not lone:
            return best
        # Some stalk or corner of any single object resembles a plain bar or oval, so such a piece must explain more.
        is_sliver = query.is_one_piece and self._is_plain_and_convex(int(examples_of([best])[0]))
        least = max(shape.score * is_candidate, _SLIVER * is_sliver)
        return shape.doubted() if _explains_less(best, least, lone) else best

    def _is_plain_and_convex(self, example: int) -> bool:
        examples = self._indexes.examples
        return solidity(examples.cutout(example).cover) > _CONVEX and not examples.has_marks(example)

    def _or_learned(self, query: Query, best: Verdict, shape: Verdict) -> Verdict:
        """A shape that is no rigid view of any example may be another member of some class."""
        may_differ = len(shape.classes) > 0 and (shape.score < RIGID_FIT or is_named_by_texture(best))
        if not (may_differ and self._plan.guesses_by_learning and query.cutout and query.has_plain_background):
            return best
        return or_learned_guess(self._indexes, query.cutout, shape, best)


def _explains_less(piece: Verdict, least: float, cutout: Cutout) -> bool:
    """One leaflet may fit an example better than the whole leaf does, but it leaves the rest of it unexplained."""
    assert piece.match is not None
    whole = np.ptp(project(cutout.to_image, hull_of(cutout.cover)), axis=0)
    share = float(np.hypot(*np.ptp(piece.match.box.reshape(2, 2), axis=0)) / np.hypot(*whole))
    return share < _PIECE and piece.score < _EXACT_COPY and piece.score * share < least
