"""Normalization of an arc from a marked point (Section 4B)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from invrec.base.curves import read_curve_samples, read_curves
from invrec.base.estimators import each_sample
from invrec.base.samples import Samples
from invrec.errors import BadInput, check_choice, check_flags, check_number
from invrec.geometry.arcs import arc_of_length, normalize_arcs
from invrec.geometry.matrices import Array, project, rotation_of
from invrec.normalize.frame import Frame
from invrec.normalize.planar import Normalizer

_DEFAULT_LENGTHS = {"similarity": 6.5, "affine": 10.0}


class CurveNormalizer(Normalizer):
    """Normalize the arc that starts at each curve's first point, P, whatever is hidden further on.

    The arc's own second moments give its frame, and it ends at the first P' where its length in that frame is
    ``length``. A row is the x and y of ``points`` points, evenly along the normalized arc. A curve that ends before
    such a P' is an error in `transform`, and has a ``reason`` in `frames`. ``Frame.parameters`` is P'.

    Parameters
    ----------
    group : {"similarity", "affine"}, default="affine"
    length : float or None, default=None
        In standard deviations; longer arcs tell more, and need more to be seen. A circle has 8.9. The default is 10
        for "affine", and 6.5 for "similarity", where a straight line has 4.9.
    points : int, default=16
    mirror : bool, default=False
        Whether an arc and its mirror image come out the same.
    order, closed
        As in `CurveClassifier`.
    n_jobs : int or None, default=None

    Examples
    --------
    >>> from invrec import CurveNormalizer
    >>> t = np.linspace(0, 9, 200)
    >>> wave = np.c_[t, np.sin(2 * t) + t**2 / 9]
    >>> rows = CurveNormalizer().fit_transform([wave, wave[:170] @ [[2, 1], [0, 3]]])
    >>> np.allclose(rows[0], rows[1], atol=0.01)
    True
    """

    _needs_mass: ClassVar[bool] = False

    def __init__(
        self,
        group: str = "affine",
        *,
        length: float | None = None,
        points: int = 16,
        mirror: bool = False,
        order: str = "xy",
        closed: bool | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.group = group
        self.length = length
        self.points = points
        self.mirror = mirror
        self.order = order
        self.closed = closed
        self.n_jobs = n_jobs

    def inverse_transform(self, X: Any, frames: Sequence[Any] | None = None) -> Array:
        """The way back (Eq. 16c): the points of each arc, (n, points, 2), from its row and its frame, in ``order``.

        Without ``frames`` the result is the normalized points themselves, as (x, y).
        """
        points = self._checked_rows(X, frames).reshape(-1, self.points, 2).astype(float)
        if frames is None:
            return points
        points = project(np.array([np.asarray(frame) for frame in frames]), points)
        return points[..., ::-1] if self.order == "rc" else points

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("group", self.group, _DEFAULT_LENGTHS)
        if self.length is not None:
            check_number("length", self.length, 5 if self.group == "similarity" else 7.5)
        check_number("points", self.points, 3, whole=True)
        check_flags(self, "mirror")
        check_choice("order", self.order, ("xy", "rc"))
        check_choice("closed", self.closed, ("auto", True, False))

    def _samples(self, X: Any) -> Samples:
        return read_curve_samples(X)

    def _fit(self, samples: Samples) -> int:
        list(each_sample(partial(read_curves, order=self.order, closed=self.closed), next(samples.chunks(4))))
        return 2 * self.points

    def _normalize(self, item: Any) -> tuple[Array, Frame]:
        curve, *others = read_curves(item, self.order, self.closed)
        if others:
            raise BadInput("it has several pieces, so which point is P is not known; give one curve")
        length, whiten = self.length or _DEFAULT_LENGTHS[self.group], self.group == "affine"
        arc = arc_of_length(curve, length, whiten)
        if arc is None:
            raise BadInput(f"the curve is too short or too straight to reach the normalized length {length}")
        (frame,), (fine,) = normalize_arcs(arc[None], whiten, 8 * (self.points - 1) + 1, 8, 1e-7)
        # The area that the arc sweeps changes sign in a mirror, as Eq. 17 wants.
        mirrored = bool(self.mirror and (fine[:-1].conj() * fine[1:]).imag.sum() < 0)
        angle = float(rotation_of(frame))
        if mirrored:
            frame, fine = frame * [1, -1, 1], fine.conj()
        return np.c_[fine.real, fine.imag][::8].ravel(), Frame(frame, angle, mirrored=mirrored, parameters=arc[:, -1])

    def _rows(self, samples: Samples) -> Array:
        return np.array([row for row, _ in each_sample(self._normalize, samples)], np.float32)

    def _frames(self, samples: Samples) -> list[Frame]:
        frames = []
        for item in samples.items:
            try:
                frames.append(self._normalize(item)[1])
            except BadInput as error:
                frames.append(Frame(np.eye(3), decisiveness=0.0, converged=False, reason=error.cause))
        return frames
