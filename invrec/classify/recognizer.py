"""The front door: a thin composition of the searches."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from invrec.base.samples import FILE_TYPES, Samples, as_sequence, read_image
from invrec.classify.base import BaseMatcher
from invrec.classify.prints import by_print, is_fair_print, leaves_doubt, rigid_score
from invrec.classify.searches import Searches
from invrec.errors import BadInput, check_choice, check_flags
from invrec.foreground.cutout import Cutout
from invrec.foreground.examples import take_example
from invrec.foreground.plainness import holds_all, plain_scene
from invrec.foreground.query import Query
from invrec.foreground.segmentation import NO_OBJECT
from invrec.geometry.groups import Flexible
from invrec.geometry.matrices import Array
from invrec.search.outlines.contour import Contour
from invrec.search.outlines.opinion import by_outline
from invrec.search.result import CONVINCING, LOST, Answers, Match, Verdict, best_of
from invrec.search.rigidity import are_rigid
from invrec.search.shapes.blobs import whole_shapes

_LEARN_FROM = 3  # examples in the typical class
_RIGID_FIT = 0.5  # a score below which a query is no view of an example, and may be another of its kind
_MOST_KIN = 0.29  # what such a one scores at most, and so is doubtful: strangers get that answer too
_MOST_TO_LEARN_ASIDE, _MOST_TO_INDEX_AHEAD = 500, 500  # examples: more would stall a query, or a save, for long
_LEAST_WHOLE_SHAPE = 0.4  # score, for `find` to report a blob on a plain background
_GUESSES = 3  # that are weighed where nothing in a scene is beyond chance
_LEAST_GUESS = 0.15  # a score; some example gets this on any outline, so it says less than the poorest whole shape
_UNHIDDEN = 0.8  # a hasty score that shows that nothing is hidden
_STILL_THERE, _LEAST_FOLLOWED = 0.8, 0.5  # a tracked object must keep this share of its score, and score this much


class Recognizer(BaseMatcher):
    """Name the object in a photograph and give its pose, from one picture of each object, or from many.

    Pictures are taken as they come, whatever lies behind the objects.

    Parameters
    ----------
    group : {"similarity", "affine", "projective", "flexible"}, default="affine"
        The changes of view that leave an object the same.
    mirror : bool, default=False
        Whether a mirror image is the same object.
    max_rotation : float, default=180
        The largest turn from an example, in degrees.
    scale_range : (float, float) or None, default=None
        Bounds on ``Match.scale``. Under a fixed camera they tell two sizes of one part apart.
    occlusion : bool, default=False
        Whether to match by the visible outline wherever the whole shape does not fit well.
    method : {"auto", "template", "learned"}, default="auto"
        Templates give exact poses of rigid objects. A learned classifier suits natural classes, such as leaves.
        "auto" learns when the typical class has three examples or more, unless they are views of one rigid object.
        With fewer, a query that fits no example rigidly gets the learned method's answer, and a low score.
    background : {"auto", "plain", "any"}, default="auto"
        "plain" promises a plain background, and takes only the quick way. "any" always searches the scene. "auto"
        takes the quick way where that gives a convincing fit, and otherwise searches.
    whole_examples : bool or "auto", default="auto"
        True takes each example's whole picture for the object, as for a book cover or a crop. False cuts it out, or
        refuses it. "auto" takes its mask (alpha) if it has one, else cuts it out of a plain background, else takes it
        whole.
    min_score : float or None, default=None
        Below this score the answer is ``unknown_label``.
    unknown_label : default=None
    image_shape : tuple or None, default=None
        The shape of the images in flat rows that are not square.
    n_jobs : int or None, default=None

    Attributes
    ----------
    classes_ : array
    method_ : {"template", "learned"}

    Examples
    --------
    >>> from invrec import Recognizer, make_shapes, make_views
    >>> shapes, names = make_shapes()
    >>> photographs, truth, poses = make_views(shapes, names, photograph=True, random_state=0)
    >>> match = Recognizer().fit(shapes, names).recognize(photographs)[0]
    >>> bool(match.label == truth[0]), np.allclose(match.pose, poses[0], rtol=0.01, atol=0.5)
    (True, True)
    """

    _searches: Searches

    def __init__(
        self,
        group: str = "affine",
        *,
        mirror: bool = False,
        max_rotation: float = 180,
        scale_range: tuple[float, float] | None = None,
        occlusion: bool = False,
        method: str = "auto",
        background: str = "auto",
        whole_examples: bool | str = "auto",
        min_score: float | None = None,
        unknown_label: Any = None,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.group = group
        self.mirror = mirror
        self.max_rotation = max_rotation
        self.scale_range = scale_range
        self.occlusion = occlusion
        self.method = method
        self.background = background
        self.whole_examples = whole_examples
        self.min_score = min_score
        self.unknown_label = unknown_label
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    @available_if(lambda self: self.method != "learned" and getattr(self, "method_", None) != "learned")
    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Add examples to a template model, without refitting the rest. ``classes`` is not needed."""
        first = 0
        if hasattr(self, "examples_"):
            first = self._add_examples(X, y)
            self._searches.update()
        else:
            with self._fitting():
                self._take_examples(X, y)
                self.method_, self._searches = "template", Searches(self.examples_, self._allowed())
        self._review(first)
        return self

    def find(self, image: Any) -> list[Match]:
        """Every known object in one picture, best first.

        Objects may touch, overlap, or be cut by the picture's edge. Whatever could be chance is left out.
        """
        return self._survey(image)[0]

    def track(self, frames: Iterable[Any]) -> Iterator[Match]:
        """One `Match` for each frame of a film, as the frames arrive.

        The object's class and last pose start each next frame (Section 4A), which is quicker than a search and holds
        on through stronger perspective. When the fit worsens, the search starts again.
        """
        check_is_fitted(self)
        return self._track(as_sequence(frames, "frames") if isinstance(frames, (*FILE_TYPES, np.ndarray)) else frames)

    # Which searches run, and in what order

    def _screen(self, samples: Samples) -> Array:
        is_quick = self._is_rigid and self.background != "any"
        return self._searches.templates.screen(samples.items, self.occlusion) if is_quick else super()._screen(samples)

    def _decide_all(self, queries: Iterable[Query], with_pose: bool) -> Iterable[Verdict]:
        if self.method_ == "learned" and not self._searches_scenes:  # it is quicker with many queries at once
            return self._searches.learned().decide_all([query.cutout for query in queries if query.cutout], with_pose)
        return (self._decide(query, with_pose) for query in queries)

    def _decide(self, query: Query, with_pose: bool) -> Verdict:
        """Each search runs only while the best answer so far is not convincing."""
        verdict, cutout = Verdict.none(NO_OBJECT), query.cutout
        if cutout and self.occlusion and self._is_rigid and query.is_plain and self._searches.templates.is_far(cutout):
            verdict = self._searches.outlines.decide_if_clear(Contour.of_cutout(cutout), with_pose)
        if cutout and not verdict.is_convincing:
            verdict = self._by_shape(cutout, with_pose or self.background == "any")
            if self.occlusion and verdict.match and query.is_plain:
                verdict = best_of(verdict, by_outline(self._searches.outlines, cutout, verdict))
            if self._needs_print(verdict) and query.is_plain:
                verdict = by_print(self._searches, cutout, verdict)
        if self.background == "any" or (self.background == "auto" and self._may_hold_more(query, verdict)):
            verdict = self._in_scene(query, verdict)
        if cutout and verdict.score < _RIGID_FIT and self._may_be_kin(verdict) and query.is_plain:
            (kin,) = self._searches.learned().decide_all([cutout], True)
            verdict = kin.scoring(verdict.score, max(_MOST_KIN, verdict.score))
        return verdict

    def _find(self, image: Array, most_rejected: int) -> Answers:
        """The blobs on a plain background; then the scene, unless they are all that there is."""
        blobs: list[Verdict] = []
        is_done = self.background == "plain"
        if foreground := plain_scene(image):
            least = _LEAST_WHOLE_SHAPE if self.min_score is None else self.min_score
            blobs, all_named = whole_shapes(image, foreground, self._by_shape_and_print, least)
            is_done = all_named and (is_done or (self.background == "auto" and holds_all(image, foreground)))
        if is_done or not self._searches_scenes:
            return Answers(blobs, [])
        return self._searches.scenes.search(image, self.occlusion, blobs, most_rejected, rigid=self._is_rigid)

    def _follow(self, query: Query, last: Match) -> Verdict:
        """From the last pose, as a whole shape or by its edges; failing those, a new search."""
        verdict = Verdict.none(LOST)
        if self.method_ == "template" and not last.reason:
            if last._seen:
                verdict = self._searches.scenes.follow(query.image, self.occlusion, last)
            elif query.cutout and last.visible == 1:
                verdict = self._searches.templates.follow(query.cutout, last)
        if verdict.score >= max(_STILL_THERE * last.score, _LEAST_FOLLOWED):
            return verdict
        return best_of(*self._decide_all([query], True), verdict)

    def _by_shape(self, cutout: Cutout, with_pose: bool) -> Verdict:
        if self.method_ == "learned":
            return self._searches.learned().decide_all([cutout], True)[0]
        return self._searches.templates.decide(
            cutout, with_pose, hasty_from=_UNHIDDEN if self.occlusion else CONVINCING
        )

    def _by_shape_and_print(self, cutout: Cutout) -> Verdict:
        verdict = self._by_shape(cutout, True)
        return by_print(self._searches, cutout, verdict) if self._needs_print(verdict) else verdict

    def _in_scene(self, query: Query, quick: Verdict) -> Verdict:
        near = query.cutout if self.background == "auto" and query.is_plain else None
        found, rejected = self._searches.scenes.search(query.image, self.occlusion, most_rejected=_GUESSES, near=near)
        least = _LEAST_GUESS if query.is_plain and quick.score else 0
        guesses = found[:1] or [guess for guess in rejected if guess.score >= least]
        return best_of(quick, *guesses) if query.is_plain or not guesses else best_of(*guesses)

    def _needs_print(self, verdict: Verdict) -> bool:
        return self._is_rigid and leaves_doubt(verdict) and self._searches.has_print(verdict.classes[0])

    def _may_hold_more(self, query: Query, verdict: Verdict) -> bool:
        """Whether the scene search could add anything to the quick way."""
        is_settled = verdict.is_convincing or is_fair_print(verdict) or query.is_silhouette
        return not (is_settled or (not self._is_rigid and query.is_plain))

    def _may_be_kin(self, verdict: Verdict) -> bool:
        """Whether the learned method could know better: not of a part that is hidden, bent, or has the wrong size."""
        is_open = self._fitted_with["method"] == "auto" and self._is_rigid and not self.occlusion
        return (
            is_open
            and len(verdict.classes) > 0
            and not is_fair_print(verdict)
            and len(self.classes_) > 1
            and len(self.examples_) <= _MOST_TO_LEARN_ASIDE
        )

    @property
    def _is_rigid(self) -> bool:
        return self.method_ == "template" and not isinstance(self._searches.allowed.group, Flexible)

    @property
    def _searches_scenes(self) -> bool:
        """No example of a natural class fits exactly, so a learned model searches scenes only when asked to."""
        return self.method_ == "template" or self.occlusion or self.background == "any"

    # Pictures in, matches out

    def _prepare(self, item: Any) -> Query:
        return Query(item, must_stand_out=self.background == "plain" or not self._searches_scenes)

    def _pack(self, item: Any) -> tuple[bytes, Array]:
        cutout = take_example(read_image(item), self.whole_examples)
        return cutout.pack(), cutout.to_image

    def _survey(self, image: Any, most_rejected: int = 0) -> tuple[list[Match], list[Match]]:
        """What `find` returns, and the best candidates that it turned down."""
        check_is_fitted(self)
        try:
            pixels = read_image(image)
        except BadInput as error:
            raise BadInput(error.cause, str(image) if isinstance(image, FILE_TYPES) else "the image") from error
        found, rejected = self._find(pixels, most_rejected)
        least = self.min_score or 0
        rejected = [verdict for verdict in found if verdict.score < least] + rejected
        found = sorted((verdict for verdict in found if verdict.score >= least), key=lambda verdict: -verdict.score)
        return list(map(self._named, found)), list(map(self._named, rejected[:most_rejected]))

    def _track(self, frames: Iterable[Any]) -> Iterator[Match]:
        last = Match(reason="nothing was seen yet")
        for frame in frames:
            try:
                verdict = self._follow(self._prepare(frame), last)
            except BadInput as error:
                verdict = Verdict.of_bad_input(error)
            last = self._labelled(verdict)
            yield last

    # Fitting and storing

    def _check_options(self) -> None:
        super()._check_options()
        check_flags(self, "occlusion")
        check_choice("method", self.method, ("auto", "template", "learned"))
        check_choice("background", self.background, ("auto", "plain", "any"))
        check_choice("whole_examples", self.whole_examples, ("auto", True, False))

    def _build(self) -> None:
        self._searches, counts = Searches(self.examples_, self._allowed()), np.bincount(self.examples_.classes)
        self.method_ = self.method
        if self.method == "auto":
            has_enough = np.median(counts) >= _LEARN_FROM and len(counts) > 1
            learns = has_enough and not are_rigid(self.examples_, self._searches.allowed, rigid_score)
            self.method_ = "learned" if learns else "template"
        if self.method_ == "learned":
            self._searches.learned(self.n_jobs)

    def _review(self, first: int) -> None:
        if self.method_ == "template":
            self._warn_of_twins(self._searches.templates.twins(first))

    def _index_ahead(self) -> None:
        """Work out now what a model file or a worker should not have to."""
        if self._searches_scenes and len(self.examples_) <= _MOST_TO_INDEX_AHEAD:
            _ = self._searches.scenes, self.occlusion and self._searches.outlines

    def _export(self, learned: dict[str, Any]) -> dict[str, Any]:
        self._index_ahead()
        state = super()._export(learned) | {"tables": self._searches.export_tables()}
        return state | {"learned": self._searches.export_learned()} if self.method_ == "learned" else state

    def _rebuild(self, state: dict[str, Any]) -> None:
        self._searches = Searches(self.examples_, self._allowed())
        self._searches.restore_tables(state.get("tables", {}))
        if self.method_ == "learned":
            self._searches.learned(self.n_jobs, state["learned"])
