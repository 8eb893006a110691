"""The view search around a user's own classifier."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from invrec.base.parallel import map_chunks
from invrec.base.samples import read_image
from invrec.classify.finder import Finder
from invrec.classify.indexes import Indexes
from invrec.classify.plan import Plan
from invrec.errors import check_choice, check_number
from invrec.foreground.cutout import LONGEST_SIDE, Cutout
from invrec.foreground.extraction import extract_object
from invrec.geometry.matrices import Array
from invrec.search.calibration import Calibration
from invrec.search.learned.judges import EstimatorJudge
from invrec.search.learned.views import FEATURES_VERSION, LearnedSearch
from invrec.search.result import Verdict


class MatchClassifier(Finder):
    """Train any classifier on normalized images, and find each query's view by the least mismatch (Eq. 55, 56c).

    The search covers the rotation, the mirror, p, H and J, as far as ``group``, ``mirror`` and ``max_rotation`` allow.
    `predict` takes one object on a plain background. `find` searches a scene, and puts its salient regions to the
    classifier.

    Parameters
    ----------
    estimator : scikit-learn classifier or pipeline
        It sees normalized images as rows of ``size * size`` values from 0 to 1.
    group : {"similarity", "affine", "projective", "flexible"}, default="affine"
    mirror, max_rotation, scale_range, degree, quadratic_penalty, cubic_penalty
        As in `TemplateClassifier`.
    min_score, unknown_label, image_shape, n_jobs
        As in `TemplateClassifier`.
    size : int, default=32
    upright : bool or "auto", default="auto"
        Whether the examples all stand the same way up. If not, those of each class are first turned to agree.
    mismatch : callable or None, default=None
        ``mismatch(fitted_estimator, rows)`` returns an array (rows, classes), low where a row fits a class, on the
        scale of minus a log-likelihood. The default is that of a Gaussian for each class, on gradient features.

    Attributes
    ----------
    classes_ : array
    estimator_ : the fitted clone of ``estimator``
    upright_ : bool

    Examples
    --------
    >>> from invrec import GradientFeatures, MatchClassifier, make_shapes, make_views
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.svm import SVC
    >>> shapes, names = make_shapes()
    >>> model = MatchClassifier(make_pipeline(GradientFeatures(), SVC(C=10)))
    >>> model = model.fit(*make_views(shapes, names, 5, random_state=0)[:2])
    >>> model.score(*make_views(shapes, names, random_state=1)[:2]) > 0.9
    True
    """

    def __init__(
        self,
        estimator: Any,
        group: str = "affine",
        *,
        mirror: bool = False,
        max_rotation: float = 180,
        scale_range: tuple[float, float] | None = None,
        size: int = 32,
        upright: bool | str = "auto",
        mismatch: Callable[[Any, Array], Array] | None = None,
        degree: int = 3,
        quadratic_penalty: float = 1.0,
        cubic_penalty: float = 1.0,
        min_score: float | None = None,
        unknown_label: Any = None,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.group = group
        self.mirror = mirror
        self.max_rotation = max_rotation
        self.scale_range = scale_range
        self.size = size
        self.upright = upright
        self.mismatch = mismatch
        self.degree = degree
        self.quadratic_penalty = quadratic_penalty
        self.cubic_penalty = cubic_penalty
        self.min_score = min_score
        self.unknown_label = unknown_label
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def _check_options(self) -> None:
        super()._check_options()
        if not (hasattr(self.estimator, "get_params") and is_classifier(self.estimator)):
            raise ValueError(
                f"estimator must be a scikit-learn classifier or a pipeline that ends in one; got {self.estimator!r}"
            )
        check_number("size", self.size, 8, 256, whole=True)
        check_choice("upright", self.upright, ("auto", True, False))
        if self.mismatch is not None and not callable(self.mismatch):
            raise ValueError(f"mismatch must be None or a function of (estimator, rows); got {self.mismatch!r}")

    def _prepare(self, item: Any) -> Cutout:
        return Cutout.from_foreground(extract_object(read_image(item), LONGEST_SIDE), split=False)

    def _assemble(self, estimator: Any) -> None:
        self._judge = EstimatorJudge(estimator, self.classes_)
        allowed = self._allowed(self.degree, self.quadratic_penalty, self.cubic_penalty)
        mismatch = self.mismatch and partial(_checked, self.mismatch, self._judge)
        self._search = LearnedSearch(self.examples_, allowed, self._judge, self.size, mismatch)
        self._indexes, self._calibration = Indexes.around(self._search), None

    @property
    def _plan(self) -> Plan:
        return Plan(self._indexes, "learned", background="any", calibration=self._calibration)

    def _build(self) -> None:
        self._assemble(self.estimator)
        self._search.fit(self.upright, partial(map_chunks, n_jobs=self.n_jobs))
        self.estimator_, self.upright_ = self._judge.estimator, bool(self._search.state["upright"])

    def _decide_all(self, queries: Iterable[Cutout], with_pose: bool) -> list[Verdict]:
        return self._search.decide_all(queries, with_pose)

    def _export(self, learned: dict[str, Any]) -> dict[str, Any]:
        own = {"version": FEATURES_VERSION, "sharpness": self._judge.sharpness, "search": self._search.state}
        return (
            super()._export(learned) | own | ({"calibration": self._calibration.export()} if self._calibration else {})
        )

    def _rebuild(self, state: dict[str, Any]) -> None:
        if state.get("version", 1) != FEATURES_VERSION:
            self._build()
        else:
            self._assemble(self.estimator_)
            self._judge.sharpness, self._search.state = state["sharpness"], state["search"]
        self._calibration = Calibration.restore(state["calibration"]) if "calibration" in state else None


def _checked(mismatch: Callable[[Any, Array], Array], judge: EstimatorJudge, rows: Array) -> Array:
    values, shape = np.asarray(mismatch(judge.estimator, rows), float), (len(rows), len(judge.labels))
    if values.shape != shape or np.isnan(values).any():
        raise ValueError(f"mismatch must return numbers of shape (rows, classes) = {shape}; got shape {values.shape}")
    return values.clip(-1e8, 1e8)
