"""Projective normalization from constraints alone (Section 4A)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from invrec.base.estimators import Stack
from invrec.base.samples import Samples
from invrec.errors import check_choice
from invrec.geometry.groups import Perspective
from invrec.geometry.matrices import Array, affine, move, window
from invrec.geometry.moments import Moments, affine_invariants, mass_points, point_moments, symmetric_root, upper_root
from invrec.geometry.perspective import balance, find_perspective, off_targets
from invrec.geometry.sampling import warp
from invrec.normalize.frame import Columns
from invrec.normalize.planar import checked_moments
from invrec.normalize.turning import TurningNormalizer

_SIDE, _EXTENT = 56, 4.5  # points a side, few for speed; standard deviations, enough for long thin limbs


class ProjectiveNormalizer(TurningNormalizer):
    """Remove perspective, and then all that `AffineNormalizer` removes.

    Where no perspective meets the constraints, or more than one does, a sample gets its affine frame, and its
    `Frame` has ``converged=False`` and a ``reason``. ``Frame.parameters`` is p, in whitened units.

    Parameters
    ----------
    size : int, default=32
    constraints : {"balance", "invariants"}, default="balance"
        "balance" asks that the whitened mean of x |x|^2 vanish, which needs no knowledge of the class. "invariants"
        asks that the first two invariants of Eq. 53a take their ``targets`` (Eq. 53b).
    targets : (float, float) or None, default=None
        By default, the medians over the images given to ``fit``, which should be frontal views of one class.
    rotation, radial_weight, ring_radius, mirror, contrast, extent, reference
        As in `SimilarityNormalizer`.
    append_parameters, keep_colour, image_shape, n_jobs
        As in `SimilarityNormalizer`.

    Attributes
    ----------
    targets_ : array of shape (2,), or None

    Examples
    --------
    >>> from invrec import ProjectiveNormalizer, make_shapes
    >>> shapes = make_shapes()[0]
    >>> ProjectiveNormalizer().fit(shapes).frames(shapes[:1])[0].converged
    True
    """

    def __init__(
        self,
        size: int = 32,
        *,
        constraints: str = "balance",
        targets: tuple[float, float] | None = None,
        rotation: str | None = "profile",
        radial_weight: float | Callable[[Array], Array] = 2,
        ring_radius: float = 1.8,
        mirror: bool = False,
        contrast: bool = False,
        extent: float = 2.8,
        reference: Any = None,
        append_parameters: bool = False,
        keep_colour: bool = False,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.size = size
        self.constraints = constraints
        self.targets = targets
        self.rotation = rotation
        self.radial_weight = radial_weight
        self.ring_radius = ring_radius
        self.mirror = mirror
        self.contrast = contrast
        self.extent = extent
        self.reference = reference
        self.append_parameters = append_parameters
        self.keep_colour = keep_colour
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("constraints", self.constraints, ("balance", "invariants"))
        if self.targets is not None:
            if self.constraints != "invariants":
                raise ValueError("targets needs constraints='invariants'.")
            targets = np.asarray(self.targets)
            if targets.shape != (2,) or targets.dtype.kind not in "iuf" or not np.isfinite(targets).all():
                raise ValueError(f"targets must be two finite numbers, or None; got {self.targets!r}")

    def _fit(self, samples: Samples) -> int:
        self.targets_ = None if self.targets is None else np.array(self.targets, float)
        if self.constraints == "invariants" and self.targets is None:
            self.targets_ = np.median(np.concatenate(list(self._map(self._invariants, samples, 512))), 0)
        return super()._fit(samples)

    def _invariants(self, samples: Samples) -> Array:
        images = self._masses(samples)
        objects = map(_whitened, images, _white_frames(checked_moments(images, samples)))
        return np.array([affine_invariants(points[None], weights[None])[0, :2] for points, weights in objects])

    def _partial(self, images: Stack, moments: Moments) -> tuple[Array, Columns]:
        constraint = balance if self.targets_ is None else off_targets(self.targets_)
        frames, found, reasons = [], [], []
        for image, white in zip(images, _white_frames(moments), strict=True):
            points, weights = _whitened(image, white)
            p, reason = find_perspective(points, weights, constraint)
            depth = 1 + p @ points
            # Back among the image's own axes, so that upright data stays upright.
            linear = white[:2, :2]
            _, (centre,), (covariance,) = point_moments(
                (linear @ points / depth)[None], (weights / depth**3)[None], 1e-9
            )
            undo = Perspective().matrix(-p[None])[0]
            frames.append(white @ undo @ affine(np.linalg.inv(linear)) @ affine(upper_root(covariance), centre))
            found.append(p)
            reasons.append(reason and f"{reason}, so this is the affine frame")
        return np.array(frames), {
            "parameters": np.array(found),
            "converged": [not r for r in reasons],
            "reason": reasons,
        }


def _white_frames(moments: Moments) -> Array:
    return affine(symmetric_root(moments.covariance), moments.centre)


def _whitened(image: Array, white: Array) -> tuple[Array, Array]:
    """The object as a modest number of weighted points in its white frame."""
    canvas = warp(image, white @ window(_SIDE, _EXTENT), (_SIDE, _SIDE))
    points, weights = mass_points(canvas * (canvas > 0.01 * canvas.max()))
    return move(window(_SIDE, _EXTENT), points), weights
