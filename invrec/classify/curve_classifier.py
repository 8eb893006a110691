"""Recognition of partly hidden outlines and of open curves."""

from typing import Any

from invrec.base.curves import read_curve_samples, read_curves
from invrec.base.samples import Samples
from invrec.classify.base import BaseMatcher
from invrec.classify.indexes import Indexes
from invrec.errors import check_choice
from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array
from invrec.search.outlines.contour import Contour
from invrec.search.result import Verdict


class CurveClassifier(BaseMatcher):
    """Name an outline from any part of it, with no marked point (Section 4B).

    ``Match.visible`` is the share of the example's outline that was seen. A straight line, too few points, or an arc
    that several objects fit equally well gets a ``reason``.

    Parameters
    ----------
    group : {"similarity", "affine", "projective"}, default="affine"
    input : {"curves", "images"}, default="curves"
        What ``X`` holds. A curve is an array of points, (n, 2) or OpenCV's (n, 1, 2), a list of those for an object
        of several pieces, or the path of a CSV file. It may be changed after ``fit``, to ask about open curves with a
        model that was shown images.
    order : {"xy", "rc"}, default="xy"
        "rc" is scikit-image's (row, column). Poses are in (x, y) either way.
    closed : bool or "auto", default="auto"
        Whether a curve's last point joins its first. "auto" says so where the gap is no longer than the curve's
        longest step.
    mirror, max_rotation, scale_range, min_score, unknown_label, image_shape, n_jobs
        As in `TemplateClassifier`.

    Examples
    --------
    >>> import numpy as np
    >>> from invrec import CurveClassifier
    >>> t = np.linspace(0, 2 * np.pi, 300)
    >>> def flower(petals):
    ...     return ((3 + np.cos(petals * t) + 0.4 * np.sin(2 * t)) * np.array([np.cos(t), np.sin(t)])).T
    >>> model = CurveClassifier().fit([flower(3), flower(5)], ["three", "five"])
    >>> (match,) = model.recognize([flower(5)[40:190] @ [[2, 1], [-1, 3]]])
    >>> match.label, round(match.visible, 1)
    ('five', 0.5)
    """

    def __init__(
        self,
        group: str = "affine",
        *,
        input: str = "curves",
        order: str = "xy",
        closed: bool | str = "auto",
        mirror: bool = False,
        max_rotation: float = 180,
        scale_range: tuple[float, float] | None = None,
        min_score: float | None = None,
        unknown_label: Any = None,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.group = group
        self.input = input
        self.order = order
        self.closed = closed
        self.mirror = mirror
        self.max_rotation = max_rotation
        self.scale_range = scale_range
        self.min_score = min_score
        self.unknown_label = unknown_label
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def _check_options(self) -> None:
        check_choice("group", self.group, ("similarity", "affine", "projective"))
        super()._check_options()
        check_choice("input", self.input, ("curves", "images"))
        check_choice("order", self.order, ("xy", "rc"))
        check_choice("closed", self.closed, ("auto", True, False))

    def _samples(self, X: Any) -> Samples:
        return super()._samples(X) if self.input == "images" else read_curve_samples(X)

    def _prepare(self, item: Any) -> Contour:
        if self.input == "images":
            return Contour.of_cutout(Cutout.of(item))
        return Contour.of_curves(read_curves(item, self.order, self.closed))

    def _pack(self, item: Any) -> tuple[bytes, Array]:
        example = Cutout.of(item) if self.input == "images" else self._prepare(item)
        return example.pack(), example.to_image

    def _build(self) -> None:
        self._indexes = Indexes(self.examples_, self._allowed(), by_mass=False)

    def _decide(self, query: Contour, with_pose: bool) -> Verdict:
        return self._indexes.outlines.decide(query)
