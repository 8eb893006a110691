"""The normalizers whose constraints have closed forms (Section 3)."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from invrec.base.estimators import Stack
from invrec.errors import check_choice, check_flags
from invrec.geometry import scales
from invrec.geometry.matrices import Array, affine, determinant, zoom
from invrec.geometry.moments import PIXEL_VARIANCE, Moments, isotropic_root, lower_root, mass_points, upper_root
from invrec.normalize.frame import Columns
from invrec.normalize.turning import TurningNormalizer, at_each

_SCALE_RULES = ("powers", "log", "boundary")


class _ScalingNormalizer(TurningNormalizer):
    scale: str | None
    powers: tuple[float, float]
    angular_weight: Callable[[Array], Array] | None

    def _check_scale(self, allowed: tuple[str | None, ...]) -> None:
        check_choice("scale", self.scale, allowed)
        powers = self.powers
        is_pair = np.shape(powers) == (2,) and all(isinstance(power, Real) and -2 < power <= 10 for power in powers)
        if not is_pair or powers[0] == powers[1]:
            raise ValueError(f"powers must be two different numbers above -2 and at most 10; got {powers!r}")
        if self.angular_weight is not None and not callable(self.angular_weight):
            raise ValueError(f"angular_weight must be None or a function of the angle; got {self.angular_weight!r}")
        if self.angular_weight is not None and self.scale not in ("powers", "log"):
            raise ValueError(f"angular_weight needs scale='powers' or 'log'; got scale={self.scale!r}")

    def _is_by_variance(self) -> bool:
        return self.scale == "powers" and tuple(self.powers) == (2, 0)

    def _canonical(self, images: Stack, moments: Moments) -> Columns:
        """The turn does not depend on the size, so it comes first, and g turns with the object."""
        columns = super()._canonical(images, moments)
        if self.angular_weight is None:
            return columns
        return columns | {"matrix": self._rescaled(images, columns["matrix"], self.angular_weight)}

    def _rescaled(self, images: Stack, frames: Array, angular_weight: Callable[[Array], Array] | None = None) -> Array:
        """Frames of unit variance, resized by the rule."""
        if self._is_by_variance() and angular_weight is None:
            return frames
        factors = []
        for image, frame in zip(images, frames, strict=True):
            points, weights = mass_points(image)
            inverse = np.linalg.inv(frame[:2, :2])
            (x, y), pixel_area = inverse @ (points - frame[:2, 2:]), abs(float(determinant(inverse)))
            # A pixel's own spread keeps the radius from zero, where the logarithm is singular.
            radii = np.sqrt(x * x + y * y + 2 * PIXEL_VARIANCE * pixel_area)
            if angular_weight is not None:
                weights = weights * _checked_weights(at_each(angular_weight, np.degrees(np.arctan2(y, x))))
            if self.scale == "powers":
                factors.append(scales.by_powers(radii, weights, self.powers))
            elif self.scale == "log":
                factors.append(scales.by_logarithm(radii, weights))
            else:
                factors.append(scales.by_boundary(radii, weights, pixel_area**0.5))
        return frames @ zoom(np.array(factors))


def _checked_weights(weights: Array) -> Array:
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise ValueError("angular_weight must return finite weights, none negative, and some above 0 on every object.")
    return weights


class SimilarityNormalizer(_ScalingNormalizer):
    """Remove place, size and turn, or any of them alone (Sections 3A and 3C to 3E).

    Parameters
    ----------
    size : int, default=32
        The side of the normalized images, which `transform` returns as rows.
    translation : bool, default=True
        Whether to centre the object. Otherwise turns and scalings are about the middle of the image.
    scale : {"powers", "log", "boundary", None}, default="powers"
        Eq. 40, Eq. 43, or the outer boundary. With None, one output pixel is one input pixel.
    powers : (float, float), default=(2, 0)
        Mu and nu of Eq. 40.
    angular_weight : callable or None, default=None
        The g of Eq. 40 and 43, from an angle (degrees, -180 to 180, clockwise from the x axis) to a weight
        that is not negative. The angles are those of the normalized image, after any turn and mirror (Section 3E).
    rotation : {"profile", "harmonic", "ring", None}, default="profile"
        The peak of a smooth angular profile; the phase of Eq. 38; the maximum on a smoothed ring; or None for
        upright data.
    radial_weight : float or callable, default=2
        The f of Eq. 38: a power of the radius, or a function of it.
    ring_radius : float, default=1.8
        For ``rotation="ring"``, in standard deviations.
    mirror : bool, default=False
        Whether an image and its mirror image come out the same (Eq. 17).
    contrast : bool, default=False
        Whether to divide each result by its mean (Eq. 18). Otherwise pixels keep their units.
    extent : float, default=2.8
        How many standard deviations the window reaches from its middle.
    reference : image or None, default=None
        An image that is to keep its own turn, size and place (the fixed map M). It replaces ``extent``.
    append_parameters : bool, default=False
        Whether to end each row with eight numbers for what was removed; see ``get_feature_names_out``.
    keep_colour : bool, default=False
        Whether the rows are RGB images, (size, size, 3), on black. The frame comes from the alpha, or else from the
        brightness. Flat rows are read as RGBA squares, as ``ForegroundExtractor(keep_colour=True)`` gives them, or RGB.
    image_shape : tuple or None, default=None
        The shape of the images in flat rows that are not square.
    n_jobs : int or None, default=None

    Examples
    --------
    >>> from invrec import SimilarityNormalizer, make_shapes
    >>> shape = make_shapes()[0][0]
    >>> rows = SimilarityNormalizer().fit_transform([shape, np.rot90(shape)])
    >>> rows.shape, bool(np.corrcoef(rows)[0, 1] > 0.999)
    ((2, 1024), True)
    """

    def __init__(
        self,
        size: int = 32,
        *,
        translation: bool = True,
        scale: str | None = "powers",
        powers: tuple[float, float] = (2, 0),
        angular_weight: Callable[[Array], Array] | None = None,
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
        self.translation = translation
        self.scale = scale
        self.powers = powers
        self.angular_weight = angular_weight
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
        check_flags(self, "translation")
        self._check_scale((*_SCALE_RULES, None))

    def _partial(self, images: Stack, moments: Moments) -> tuple[Array, Columns]:
        centres = moments.centre if self.translation else np.array([(np.array(i.shape[::-1]) - 1) / 2 for i in images])
        if self.scale is None:
            return zoom(np.full(len(centres), self.size / 2 / self.extent), centres), {}
        return self._rescaled(images, self._probe(zoom(np.ones(len(centres)), centres), moments)), {}

    def _probe(self, frames: Array, moments: Moments) -> Array:
        offset = moments.centre - frames[:, :2, 2]
        return affine(isotropic_root(moments.covariance + offset[:, :, None] * offset[:, None]), frames[:, :2, 2])


class AffineNormalizer(_ScalingNormalizer):
    """Remove place, size, stretch, shear and turn (Section 3F).

    Parameters
    ----------
    size : int, default=32
    factorization : {"triangular", "unimodular"}, default="triangular"
        Eq. 46 whitens, which fixes the size too. Eq. 51 whitens at constant area, and leaves the size to ``scale``.
        With the default rule of scale, the two give the same frames.
    scale : {"powers", "log", "boundary"}, default="powers"
    rotation : {"profile", "harmonic", "ring", None}, default="profile"
        None is for upright data: it keeps horizontal lines horizontal, and so removes the slant of handwriting.
    powers, angular_weight, radial_weight, ring_radius, mirror, contrast, extent, reference
        As in `SimilarityNormalizer`.
    append_parameters, keep_colour, image_shape, n_jobs
        As in `SimilarityNormalizer`.

    Examples
    --------
    >>> from invrec import AffineNormalizer, make_shapes, make_views
    >>> from sklearn.neighbors import KNeighborsClassifier
    >>> from sklearn.pipeline import make_pipeline
    >>> shapes, names = make_shapes()
    >>> views, truth, _ = make_views(shapes, names, random_state=0)
    >>> make_pipeline(AffineNormalizer(), KNeighborsClassifier(1)).fit(shapes, names).score(views, truth) > 0.9
    True
    """

    def __init__(
        self,
        size: int = 32,
        *,
        factorization: str = "triangular",
        scale: str = "powers",
        powers: tuple[float, float] = (2, 0),
        angular_weight: Callable[[Array], Array] | None = None,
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
        self.factorization = factorization
        self.scale = scale
        self.powers = powers
        self.angular_weight = angular_weight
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
        check_choice("factorization", self.factorization, ("triangular", "unimodular"))
        self._check_scale(_SCALE_RULES)
        if self.factorization == "triangular" and (not self._is_by_variance() or self.angular_weight is not None):
            raise ValueError(
                "Eq. 46 fixes the size itself; to choose scale, powers or angular_weight, "
                "set factorization='unimodular'."
            )

    def _partial(self, images: Stack, moments: Moments) -> tuple[Array, Columns]:
        root = (upper_root if self.rotation is None else lower_root)(moments.covariance)
        frames = affine(root, moments.centre)
        return (frames if self.factorization == "triangular" else self._rescaled(images, frames)), {}
