"""The front door: a thin composition of the searches."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from invrec.base.parallel import map_chunks
from invrec.base.samples import FILE_TYPES, as_sequence, read_image
from invrec.classify.base import BaseMatcher, make_group
from invrec.errors import BadInput, check_choice, check_flags
from invrec.foreground.cutout import Cutout
from invrec.foreground.extraction import extract_scene
from invrec.search.learned.judges import DefaultJudge
from invrec.search.learned.views import LearnedSearch
from invrec.search.outlines.contour import Contour
from invrec.search.outlines.curves import CurveSearch
from invrec.search.result import Match, Verdict
from invrec.search.scene import blobs as scene
from invrec.search.shapes.templates import TemplateSearch

_LEARN_FROM = 3
_SIZE = 32
_LEARNED_VERSION = 1
"""Raise this when the learned features change: older model files then learn again from their examples."""


class Recognizer(BaseMatcher):
    """Name the object in a photograph and give its pose, from one picture of each object, or from many.

    Pictures are taken as they come; the object must stand out from a fairly plain background. To supply a mask of
    your own, give it as the image's alpha channel.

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

    def __init__(
        self,
        group: str = "affine",
        *,
        mirror: bool = False,
        max_rotation: float = 180,
        occlusion: bool = False,
        method: str = "auto",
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
            if self._curves is not None:
                self._curves.update()
        self._review(first)
        return self

    def find(self, image: Any) -> list[Match]:
        """Every known object in one picture, best first.

        Objects may touch, overlap, or be cut by the picture's edge. Whole shapes must score ``min_score``, or by
        default 0.4.
        """
        check_is_fitted(self)
        try:
            pixels = read_image(image)
        except BadInput as error:
            raise BadInput(error.cause, str(image) if isinstance(image, FILE_TYPES) else "the image") from error
        try:
            whole = scene.Scene(extract_scene(pixels, scene.LONGEST_SIDE))
        except BadInput:
            return []
        by_outline = self._curve_search if self.occlusion or self.method_ == "template" else None
        least = 0.4 if self.min_score is None else self.min_score
        found = scene.find(whole, lambda cutout: self._whole_shapes([cutout], True)[0], by_outline, least)
        return [match for match in map(self._labelled, found) if match.reason is None]

    def track(self, frames: Iterable[Any]) -> Iterator[Match]:
        """One `Match` for each frame of a film, as the frames arrive.

        The object's class and last pose start each next frame (Section 4A), which is quicker than a search and holds
        on through stronger perspective. When the fit worsens, the search starts again.
        """
        check_is_fitted(self)
        return self._track(as_sequence(frames, "frames") if isinstance(frames, (*FILE_TYPES, np.ndarray)) else frames)

    def _track(self, frames: Iterable[Any]) -> Iterator[Match]:
        last = Match()
        for frame in frames:
            try:
                cutout = self._prepare(frame)
            except BadInput as error:
                verdicts = [Verdict.none(error.cause)]
            else:
                verdicts = (
                    [self._templates.follow(cutout, last)] if self.method_ == "template" and last.visible == 1 else []
                )
                if not verdicts or verdicts[0].score < max(0.8 * last.score, 0.5):
                    verdicts += self._decide_all([cutout], True)
            last = self._labelled(max(verdicts, key=lambda verdict: verdict.score))
            yield last

    def _check_options(self) -> None:
        super()._check_options()
        check_flags(self, "occlusion")
        check_choice("method", self.method, ("auto", "template", "learned"))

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
        return "template" if np.mean(np.array(scores) > scene.CONVINCING) >= 0.75 else "learned"

    def _assemble(self, method: str) -> None:
        self.method_ = method
        self._curves: CurveSearch | None = None
        for stale in ("_templates", "_learned", "_judge"):
            self.__dict__.pop(stale, None)
        options = self.examples_, make_group(self.group), self.mirror, self.max_rotation
        if method == "template":
            self._templates = TemplateSearch(*options)
        else:
            self._judge = DefaultJudge(_SIZE)
            self._learned = LearnedSearch(*options, self._judge, _SIZE)
        if self.occlusion:
            self._curve_search()

    def _curve_search(self) -> CurveSearch:
        """Built on first use, since its index is many times the size of the rest."""
        if self._curves is None:
            self._curves = CurveSearch(self.examples_, self.group, self.mirror, self.max_rotation)
        return self._curves

    def _review(self, first: int) -> None:
        if self.method_ == "template":
            self._warn_of_twins(self._templates.twins(first))

    def _whole_shapes(self, cutouts: list[Cutout], with_pose: bool) -> list[Verdict]:
        if self.method_ == "learned":
            return self._learned.decide_all(cutouts, with_pose)
        return [self._templates.decide(cutout, with_pose) for cutout in cutouts]

    def _decide_all(self, queries: Iterable[Cutout], with_pose: bool) -> list[Verdict]:
        if not self.occlusion:
            return self._whole_shapes(list(queries), with_pose)
        verdicts = []
        for cutout in queries:
            # Where only the class is wanted, a whole object shows itself before any refinement.
            glance = None if with_pose or self.method_ == "learned" else self._templates.decide(cutout, False)
            if glance and glance.score >= 0.8:
                verdicts.append(glance)
            else:
                verdicts.append(self._second_opinion(cutout, self._whole_shapes([cutout], True)[0]))
        return verdicts

    def _second_opinion(self, cutout: Cutout, whole: Verdict) -> Verdict:
        """The outline's answer, where it explains the outline well, and clearly better than the whole shape did."""
        if whole.score >= 0.9:
            return whole
        search, contour = self._curve_search(), Contour.of_cutout(cutout)
        hint = search.from_match(whole.match, contour) if whole.match and whole.match.reason is None else None
        to_beat = 0.0 if hint is None else float(hint.merit[0])
        if hint and whole.score > scene.CONVINCING and search.explained(hint, contour) > 0.97:
            return whole
        by_outline = search.decide(contour, hint)
        natural = self.method_ == "learned" or self.group == "flexible"
        if by_outline.score < to_beat + 0.08 or by_outline.score < (0.45 if natural and whole.score > 0.3 else 0.15):
            return whole
        assert by_outline.match is not None
        if by_outline.match.visible > 0.95 and len(cutout.layers()) > 1:
            return whole  # nothing is hidden, and outlines know nothing of texture
        return by_outline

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
