"""Moment invariants."""

import numpy as np

from invrec.base.estimators import ImageTransformer
from invrec.base.samples import Samples
from invrec.errors import check_choice
from invrec.geometry.matrices import Array
from invrec.geometry.moments import affine_invariants, mass_points
from invrec.normalize.planar import checked_moments

_HU = tuple(f"hu{number}" for number in range(1, 8))
_PSI = ("psi1", "psi2", "psi3")
_NAMES = {"hu": _HU, "affine": _PSI, "both": _HU + _PSI}


class MomentInvariants(ImageTransformer):
    """Hu's seven similarity invariants, and the three affine and contrast invariants of Eq. 53a.

    Hu's are those of ``cv2.HuMoments``, so they depend on the pixels' units, and the seventh changes sign in a mirror.

    Parameters
    ----------
    kind : {"both", "hu", "affine"}, default="both"
    image_shape : tuple or None, default=None
    n_jobs : int or None, default=None

    Examples
    --------
    >>> from invrec import MomentInvariants, make_shapes
    >>> shape = make_shapes()[0][0]
    >>> rows = MomentInvariants("affine").fit_transform([shape, shape.repeat(2, axis=1) / 3])
    >>> np.allclose(rows[0], rows[1], rtol=0.01)
    True
    """

    def __init__(
        self, kind: str = "both", *, image_shape: tuple[int, ...] | None = None, n_jobs: int | None = None
    ) -> None:
        self.kind = kind
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("kind", self.kind, _NAMES)

    def _named_columns(self) -> tuple[str, ...]:
        return _NAMES[self.kind]

    def _rows(self, samples: Samples) -> Array:
        images = self._masses(samples)
        checked_moments(images, samples)
        rows = []
        for points, weights in map(mass_points, images):
            hu = _hu(points, weights) if self.kind != "affine" else []
            psi = affine_invariants(points[None], weights[None])[0] if self.kind != "hu" else []
            rows.append([*hu, *psi])
        return np.array(rows, np.float32)


def _hu(points: Array, weights: Array) -> list[float]:
    """In complex moments, each of Hu's invariants is one product."""
    mass = weights.sum()
    z = points[0] + 1j * points[1]
    z = (z - weights @ z / mass) / np.sqrt(mass)
    c11, c20, c21, c30 = (weights @ (z**p * z.conj() ** q) / mass for p, q in ((1, 1), (2, 0), (2, 1), (3, 0)))
    fifth, sixth = c30 * c21.conjugate() ** 3, c20 * c21.conjugate() ** 2
    return [c11.real, abs(c20) ** 2, abs(c30) ** 2, abs(c21) ** 2, fifth.real, sixth.real, fifth.imag]
