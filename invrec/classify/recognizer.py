"""The front door: a thin composition of the searches."""

import threading
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from invrec.base.parallel import map_chunks
from invrec.base.samples import FILE_TYPES, as_sequence, read_image
from invrec.classify.base import BaseMatcher, make_group
from invrec.errors import BadInput, check_choice, check_flags
from invrec.foreground.background import NO_OBJECT
from invrec.foreground.cutout import Cutout
from invrec.foreground.examples import take_example
from invrec.foreground.plainness import holds_all, plain_scene
from invrec.foreground.query import Query
from invrec.geometry.matrices import Array
from invrec.search.learned.judges import DefaultJudge
from invrec.search.learned.views import LearnedSearch
from invrec.search.outlines.curves import CurveSearch
from invrec.search.outlines.second_opinion import second_opinion
from invrec.search.result import CONVINCING, Answers, Match, Verdict
from invrec.search.shapes.blobs import whole_shapes
from invrec.search.shapes.templates import TemplateSearch
from invrec.search.views_allowed import ViewsAllowed

if TYPE_CHECKING:
    from invrec.search.scene.search import SceneSearch

_LEARN_FROM = 3  # examples in the typical class
_RIGID_SCORE, _RIGID_SHARE = 0.6, 0.75  # classes are rigid if this share of them match their own examples this well
_SIZE = 32
_LEARNED_VERSION = 1
"""Raise this when the learned features change: older model files then learn again from their examples."""

_LEAST_WHOLE_SHAPE = 0.4  # score, for `find` to report a blob on a plain background
_UNHIDDEN = 0.8  # a hasty score that shows that nothing is hidden
_STILL_THERE, _LEAST_FOLLOWED = 0.8, 0.5  # a tracked object must keep this share of its score, and score this much
_BUILDING = threading.Lock()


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
    occlusion : bool, default=False
        Whether to match by the visible outline wherever the whole shape does not fit well.
    method : {"auto", "template", "learned"}, default="auto"
        Templates give exact poses of rigid objects. A learned classifier suits natural classes, such as leaves.
        "auto" learns when the typical class has three examples or more, unless they are views of one rigid object.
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

    _scenes: "SceneSearch | None" = None

    def __init__(
        self,
        group: str = "affine",
        *,
        mirror: bool = False,
        max_rotation: float = 180,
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
        if not hasattr(self, "examples_"):
            self._take_examples(X, y)
            self._assemble("template")
            first = 0
        else:
            first = self._add_examples(X, y)
            self._templates.update()
            for search in (self._curves, self._scenes):
                if search is not None:
                    search.update()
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

    def _decide_all(self, queries: Iterable[Query], with_pose: bool) -> Iterable[Verdict]:
        if self.method_ == "learned" and not self._searches_scenes:  # it is quicker with many queries at once
            return self._learned.decide_all([query.cutout for query in queries if query.cutout], with_pose)
        return (self._decide(query, with_pose) for query in queries)

    def _decide(self, query: Query, with_pose: bool) -> Verdict:
        """The whole shape; then, while that is not convincing, its outline; then the scene."""
        verdict = Verdict.none(NO_OBJECT)
        if query.cutout:
            verdict = self._whole_shape(query.cutout, with_pose or self.background == "any")
            if self.occlusion and verdict.match and query.is_plain:
                verdict = second_opinion(self._curve_search(), query.cutout, verdict, rigid=self._is_rigid)
        if self.background == "plain" or (self.background == "auto" and self._settles(query, verdict)):
            return verdict
        found, rejected = self._scene_search().search(query.image, most_rejected=1)
        if query.is_plain:
            return max([*found[:1], verdict], key=lambda each: each.score)
        return next(iter(found + rejected), verdict)

    def _settles(self, query: Query, verdict: Verdict) -> bool:
        """Whether the scene search could add nothing to the quick way."""
        return verdict.is_convincing or query.is_silhouette or (not self._is_rigid and query.is_plain)

    def _find(self, image: Array, most_rejected: int) -> Answers:
        """The blobs on a plain background; then the scene, unless they are all that there is."""
        blobs, is_done = [], self.background == "plain"
        if foreground := plain_scene(image):
            least = _LEAST_WHOLE_SHAPE if self.min_score is None else self.min_score
            blobs, all_named = whole_shapes(foreground, partial(self._whole_shape, with_pose=True), least)
            is_done = all_named and (is_done or (self.background == "auto" and holds_all(image, foreground)))
        if is_done or not self._searches_scenes:
            return Answers(blobs, [])
        return self._scene_search().search(image, blobs, most_rejected, rigid=self._is_rigid)

    def _follow(self, query: Query, last: Match) -> Verdict:
        """From the last pose, as a whole shape or by its edges; failing those, a new search."""
        enough = max(_STILL_THERE * last.score, _LEAST_FOLLOWED)
        if self.method_ == "template" and not last.reason:
            if query.cutout and last._seen is None and last.visible == 1:
                verdict = self._templates.follow(query.cutout, last)
            else:
                verdict = self._scene_search().follow(query.image, last) if last._seen else Verdict.none(NO_OBJECT)
            if verdict.score >= enough:
                return verdict
            return max([verdict, *self._decide_all([query], True)], key=lambda each: each.score)
        return next(iter(self._decide_all([query], True)))

    # The searches themselves

    @property
    def _is_rigid(self) -> bool:
        return self.method_ == "template" and self.group != "flexible"

    @property
    def _searches_scenes(self) -> bool:
        """No example of a natural class fits exactly, so a learned model searches scenes only when asked to."""
        return self.method_ == "template" or self.occlusion or self.background == "any"

    def _whole_shape(self, cutout: Cutout, with_pose: bool) -> Verdict:
        if self.method_ == "learned":
            return self._learned.decide_all([cutout], True)[0]
        hasty_from = _UNHIDDEN if self.occlusion else CONVINCING * (self.background != "plain" and self._is_rigid)
        return self._templates.decide(cutout, with_pose, hasty_from=hasty_from)

    def _curve_search(self) -> CurveSearch:
        """Built on first use, since its index is many times the size of the rest."""
        if self._curves is None:
            self._curves = CurveSearch(self.examples_, self.group, self.mirror, self.max_rotation)
        return self._curves

    def _scene_search(self) -> "SceneSearch":
        """Likewise; and Numba is imported only now."""
        from invrec.search.scene.search import SceneSearch

        with _BUILDING:
            if self._scenes is None:
                allowed = ViewsAllowed(self.group, self.mirror, self.max_rotation)
                self._scenes = SceneSearch(self.examples_, allowed, self.occlusion)
        self._scenes.occlusion = self.occlusion
        return self._scenes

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
                verdict = Verdict.none(error.cause)
            last = self._labelled(verdict)
            yield last

    # Fitting and storing

    def __getstate__(self) -> dict[str, Any]:
        """The scene search is many times the size of the rest, and can always be built again."""
        return {name: value for name, value in super().__getstate__().items() if name != "_scenes"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Inside another library's estimator, a format 1 file holds none of the later options."""
        super().__setstate__({"background": "auto", "whole_examples": "auto"} | state)

    def _check_options(self) -> None:
        super()._check_options()
        check_flags(self, "occlusion")
        check_choice("method", self.method, ("auto", "template", "learned"))
        check_choice("background", self.background, ("auto", "plain", "any"))
        check_choice("whole_examples", self.whole_examples, ("auto", True, False))

    def _build(self) -> None:
        self._assemble(self._chosen_method() if self.method == "auto" else self.method)
        if self.method_ == "learned":
            self._learned.fit("auto", partial(map_chunks, n_jobs=self.n_jobs))

    def _chosen_method(self) -> str:
        classes = self.examples_.classes
        counts = np.bincount(classes)
        if np.median(counts) < _LEARN_FROM or len(counts) == 1:
            return "template"
        group = make_group("affine" if self.group == "flexible" else self.group)
        scores = []
        for number in np.flatnonzero(counts > 1)[:24]:
            asked, *others = np.flatnonzero(classes == number)[:4]
            search = TemplateSearch(self.examples_.take(others), group, self.mirror, self.max_rotation)
            scores.append(search.decide(self.examples_.cutout(asked), True).score)
        return "template" if np.mean(np.array(scores) > _RIGID_SCORE) >= _RIGID_SHARE else "learned"

    def _assemble(self, method: str) -> None:
        self.method_ = method
        self._curves: CurveSearch | None = None
        for stale in ("_templates", "_learned", "_judge", "_scenes"):
            self.__dict__.pop(stale, None)
        options = self.examples_, make_group(self.group), self.mirror, self.max_rotation
        if method == "template":
            self._templates = TemplateSearch(*options)
        else:
            self._judge = DefaultJudge(_SIZE)
            self._learned = LearnedSearch(*options, self._judge, _SIZE)
        if self.occlusion:
            self._curve_search()

    def _review(self, first: int) -> None:
        if self.method_ == "template":
            self._warn_of_twins(self._templates.twins(first))

    def _export(self, learned: dict[str, Any]) -> dict[str, Any]:
        state = super()._export(learned)
        if self.method_ == "learned":
            state["learned"] = {
                "version": _LEARNED_VERSION,
                "search": self._learned.state,
                "kernel": self._judge.kernel.state,
            }
        return state

    def _rebuild(self, state: dict[str, Any]) -> None:
        self._assemble(self.method_)
        if self.method_ == "learned" and state["learned"]["version"] == _LEARNED_VERSION:
            self._learned.state, self._judge.kernel.state = state["learned"]["search"], state["learned"]["kernel"]
        elif self.method_ == "learned":
            self._learned.fit("auto", partial(map_chunks, n_jobs=self.n_jobs))
