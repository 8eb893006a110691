"""The front door: a thin composition of the searches."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.metaestimators import available_if

from invrec.base.samples import Samples
from invrec.classify.follower import Follower
from invrec.classify.indexes import Indexes
from invrec.classify.inspector import Inspector
from invrec.classify.pipeline import Pipeline
from invrec.classify.plan import Plan
from invrec.classify.textures import differ_in_marks, rigid_score
from invrec.errors import check_choice, check_flags, some_of
from invrec.foreground.cutout import is_piece
from invrec.foreground.examples import take_example, take_for_catalogue
from invrec.foreground.printed import LARGE_CATALOGUE
from invrec.foreground.query import Query
from invrec.geometry.matrices import Array
from invrec.search.calibration import Calibration
from invrec.search.result import Match, Verdict
from invrec.search.rigidity import are_rigid

_LEARN_FROM = 3  # "auto" learns where the typical class has this many examples.


class Recognizer(Inspector, Follower):
    """Name the object in a photograph and give its pose, from one image of each object, or from many.

    Images are taken as they come, whatever lies behind the objects.

    Parameters
    ----------
    group : {"similarity", "affine", "projective", "flexible"}, default="affine"
        The changes of view that leave an object the same.
    mirror : bool, default=False
        Whether a mirror image is the same object.
    max_rotation : float, default=180
        The largest rotation from an example, in degrees.
    scale_range : (float, float) or None, default=None
        Bounds on ``Match.scale``. Under a fixed camera they tell two sizes of one part apart.
    occlusion : bool, default=False
        Whether to match by the visible outline wherever the whole shape does not fit well.
    method : {"auto", "template", "learned"}, default="auto"
        Templates give exact poses of rigid objects. A learned classifier suits natural classes, such as leaves.
        "auto" learns when the typical class has three examples or more, unless they are views of one rigid object.
        With fewer, a query that fits no example rigidly gets both methods' joint guess, and a low score.
    background : {"auto", "plain", "any"}, default="auto"
        "plain" promises a plain background, and takes only the quick way. "any" always searches the scene. "auto"
        takes the quick way where that gives a convincing fit, and otherwise searches.
    whole_examples : bool or "auto", default="auto"
        True takes each example's whole image for the object, as for a book cover or a crop. False cuts it out, or
        refuses it. "auto" takes its mask (alpha) if it has one, else cuts it out of a plain background, else takes it
        whole.
    colour : {"same", "any"}, default="same"
        "same" refuses a match with a clearly different hue. A cast over the whole image is no difference, and a grey
        example or image has no hue. A learned model takes any colour.
    polarity : {"auto", "any", "same"}, default="auto"
        "same" refuses a match whose light and dark are exchanged, such as the pale gap where a dark part is missing.
        "auto" is "same" for examples that are photographs or crops, where the ends of ``scale_range`` are within 35%
        of each other, so that the camera or the screen is theirs. Otherwise it is "any".
    bgr : bool, default=False
        Whether arrays are BGR or BGRA, as OpenCV gives them. Files and PIL images are read as ever.
    min_score : float or None, default=None
        Below this score the answer is ``unknown_label``.
    unknown_label : default=None
    image_shape : tuple or None, default=None
        The shape of the images in flat rows that are not square.
    n_jobs : int or None, default=None
        The number of worker processes for a batch, and of threads for `find` on one image. -1 means every core.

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

    _indexes: Indexes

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
        colour: str = "same",
        polarity: str = "auto",
        bgr: bool = False,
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
        self.colour = colour
        self.polarity = polarity
        self.bgr = bgr
        self.min_score = min_score
        self.unknown_label = unknown_label
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, ignore: Any = None) -> Self:
        """Learn from examples and their labels. One example of each object is enough.

        Parameters
        ----------
        X : array, or sequence of arrays, paths or PIL images
            An array is (n, height, width), has RGB or RGBA as a fourth axis, or holds flat rows. The images of a
            sequence may differ in size.
        y : array of shape (n,)
            The labels: text or whole numbers.
        ignore : list or None, default=None
            For each example None, or a mask of its size. The pixels that a mask marks count neither for a match nor
            against it, as for a serial number or a gripper.

        Returns
        -------
        self

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> Recognizer().fit(shapes, names).method_
        'template'
        """
        return self._fit(X, y, ignore)

    @available_if(lambda self: self.method != "learned" and getattr(self, "method_", None) != "learned")
    def partial_fit(self, X: Any, y: Any, classes: Any = None, ignore: Any = None) -> Self:
        """Add examples to a template model, of new classes or known ones, without refitting the rest.

        Parameters
        ----------
        X, y, ignore
            As for `fit`.
        classes : ignored

        Returns
        -------
        self

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> Recognizer().fit(shapes[:2], names[:2]).partial_fit(shapes[2:3], names[2:3]).classes_.size
        3
        """
        first = 0
        if hasattr(self, "examples_"):
            first = self._add_examples(X, y, ignore)
            self._indexes.update(self.n_jobs)
        else:
            with self._fitting():
                self._take_examples(X, y, ignore)
                self.method_, self._indexes = "template", Indexes(self.examples_, self._allowed())
                self._variations = {}
        self._review(first)
        return self

    def forget(self, labels: Any) -> Self:
        """Remove classes with all their examples. The others keep their calibration and their learned variation.

        Parameters
        ----------
        labels : a label, or a list of them
            Each must be known, and one class must remain. The remaining examples are numbered anew.

        Returns
        -------
        self

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> Recognizer().fit(shapes[:3], names[:3]).forget(["arrow", "bolt"]).classes_.size
        1
        """
        self._check_ready()
        known, labels = self.classes_.tolist(), np.ravel(np.asarray(labels, object)).tolist()
        if unknown := [label for label in labels if label not in known]:
            raise ValueError(f"The model has no class {unknown[0]!r}; it knows {some_of(known)}.")
        is_kept = np.array([label not in labels for label in known])
        if not is_kept.any():
            raise ValueError("That would remove every class of the model, and one must remain.")
        numbers = np.flatnonzero(is_kept[self.examples_.classes]).tolist()
        new_number, examples = {old: new for new, old in enumerate(numbers)}, self.examples_.take(numbers)
        examples.classes = np.cumsum(is_kept)[examples.classes] - 1
        with self._changing():
            self.classes_, self.examples_ = self.classes_[is_kept], examples
            self._variations = {new_number[old]: each for old, each in self._variations.items() if old in new_number}
            self._calibration = self._calibration and self._calibration.renumbered(new_number)
            self._index(self.method_ if is_kept.sum() > 1 else "template")
        return self

    # The searches

    @property
    def _plan(self) -> Plan:
        options = self.background, self.occlusion, self.colour, self.polarity
        return Plan(self._indexes, self._fitted_with["method"], *options, self._calibration)

    def _screen(self, samples: Samples) -> Array:
        plan = self._plan
        is_strict = self.background == "any" or self.polarity == "same" or plan.calibration is not None
        if plan.is_rigid and not (plan.is_catalogue or is_strict):
            return self._indexes.templates.screen(samples.items, self.occlusion)
        return super()._screen(samples)

    def _decide_all(self, queries: Iterable[Query], with_pose: bool) -> Iterable[Verdict]:
        return Pipeline(self._plan).recognize(queries, with_pose)

    # Images in, matches out

    def _as_rgb(self, item: Any) -> Any:
        is_bgr = self.bgr and isinstance(item, np.ndarray) and item.ndim == 3 and item.shape[2] in (3, 4)
        return (item[..., ::-1] if item.shape[2] == 3 else item[..., [2, 1, 0, 3]]) if is_bgr else item

    def _samples(self, X: Any) -> Samples:
        samples = super()._samples(X)
        return replace(samples, items=list(map(self._as_rgb, samples.items))) if self.bgr else samples

    def _prepare(self, item: Any) -> Query:
        return Query(item).checked(must_stand_out=not self._plan.searches_scenes)

    def _pack(self, item: Any) -> tuple[bytes, Array]:
        cutout = take_example(item, self.whole_examples)
        return cutout.pack(), cutout.to_image

    def _pack_among(self, total: int, item: Any) -> tuple[bytes, Array]:
        if self.method == "learned":
            return self._pack(item)
        if total > LARGE_CATALOGUE:
            return take_for_catalogue(item, self.whole_examples)
        cutout = take_example(item, self.whole_examples).with_detail()
        return cutout.pack(), cutout.to_image

    def _named(self, verdict: Verdict) -> Match:
        match = super()._named(verdict)
        if match.example is None or match._warp is None or not is_piece(self.examples_.packed[match.example]):
            return match
        disc, hull = self.examples_.extent_frame(match.example)
        return replace(match, _warp=replace(match._warp, disc=disc), _hull=hull, _outline=None)

    # Fitting and storing

    def _check_options(self) -> None:
        super()._check_options()
        check_flags(self, "occlusion", "bgr")
        check_choice("method", self.method, ("auto", "template", "learned"))
        check_choice("background", self.background, ("auto", "plain", "any"))
        check_choice("colour", self.colour, ("same", "any"))
        check_choice("polarity", self.polarity, ("auto", "any", "same"))
        check_choice("whole_examples", self.whole_examples, ("auto", True, False))

    def _build(self) -> None:
        method, counts = self.method, np.bincount(self.examples_.classes)
        if method == "auto":
            has_enough = np.median(counts) >= _LEARN_FROM and len(counts) > 1
            learns = has_enough and not are_rigid(self.examples_, self._allowed(), rigid_score)
            method = "learned" if learns else "template"
        self._calibration, self._variations = None, {}
        self._index(method)

    def _index(self, method: str) -> None:
        """Make the searches for the present examples."""
        self.method_, self._indexes = method, Indexes(self.examples_, self._allowed())
        if method == "learned":
            self.examples_.drop_uncut()
            self._indexes.is_learned = True
            self._indexes.learned(self.n_jobs)

    def _add(self, X: Any, y: Any) -> None:
        """Add examples under either method. A learned classifier is trained again on all the examples."""
        if self.method_ == "learned":
            self._add_examples(X, y)
            self._index("learned")
        else:
            self.partial_fit(X, y)

    def _review(self, first: int) -> None:
        if self.method_ == "template" and not self._indexes.catalogued(self.n_jobs):
            self._warn_of_twins(self._twins(first))

    def _twins(self, first: int = 0) -> Iterator[tuple[int, int]]:
        """The pairs of examples, with one from ``first`` on, that are of two classes and that no view tells apart."""
        pairs = self._indexes.templates.twins(first)
        return (pair for pair in pairs if not differ_in_marks(self.examples_.take(list(pair)), self._indexes.allowed))

    def _export(self, learned: dict[str, Any]) -> dict[str, Any]:
        # A learned model is mostly asked about one object at a time, and so is not indexed for scenes unasked.
        if self.method_ == "template" or self.background == "any" or self.occlusion or self._calibration:
            self._index_ahead()
        state = super()._export(learned) | {"tables": self._indexes.export_tables()}
        state |= {"calibration": self._calibration.export()} if self._calibration else {}
        state |= {"variations": {str(n): each for n, each in self._variations.items()}} if self._variations else {}
        return state | {"learned": self._indexes.export_learned()} if self.method_ == "learned" else state

    def _rebuild(self, state: dict[str, Any]) -> None:
        self._indexes = Indexes(self.examples_, self._allowed())
        self._calibration = Calibration.restore(state["calibration"]) if "calibration" in state else None
        self._variations = {int(number): each for number, each in state.get("variations", {}).items()}
        self._indexes.restore_tables(state.get("tables", {}))
        if self.method_ == "learned":
            self._indexes.is_learned = True
            self._indexes.learned(self.n_jobs, state["learned"])
