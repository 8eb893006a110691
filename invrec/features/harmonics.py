"""Invariants of the harmonics on rings."""

from typing import ClassVar

import numpy as np

from invrec.base.estimators import ImageTransformer
from invrec.base.samples import Samples
from invrec.errors import check_flags, check_number
from invrec.geometry.matrices import Array, window, zoom
from invrec.geometry.orientation import harmonics_of, rings_of
from invrec.geometry.sampling import ring_radii, warp_each


class HarmonicFeatures(ImageTransformer):
    """Features that no turn about the middle of the image changes, so that no orientation has to be chosen.

    They are the magnitudes of the harmonics on each ring (Eq. 37b), and the phase of each against the next ring out.
    Put a normalizer with ``rotation=None`` first.

    Parameters
    ----------
    rings : int, default=12
    harmonics : int, default=12
        The highest order.
    mirror : bool, default=False
        Whether an image and its mirror image get the same features.
    image_shape : tuple or None, default=None
    n_jobs : int or None, default=None

    Examples
    --------
    >>> from invrec import HarmonicFeatures, make_shapes
    >>> shape = make_shapes()[0][0]
    >>> rows = HarmonicFeatures().fit_transform([shape, np.rot90(shape)])
    >>> np.allclose(rows[0], rows[1], atol=0.5)
    True
    """

    _needs_mass: ClassVar[bool] = False

    def __init__(
        self,
        rings: int = 12,
        *,
        harmonics: int = 12,
        mirror: bool = False,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.rings = rings
        self.harmonics = harmonics
        self.mirror = mirror
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def _check_options(self) -> None:
        super()._check_options()
        check_number("rings", self.rings, 1, 64, whole=True)
        check_number("harmonics", self.harmonics, 1, 64, whole=True)
        check_flags(self, "mirror")

    def _rows(self, samples: Samples) -> Array:
        images, side = self._masses(samples), 3 * self.rings + 2
        sizes = np.array([image.shape[::-1] for image in images])
        canvases = warp_each(images, zoom(sizes.min(1) / 2, (sizes - 1) / 2) @ window(side, 1), side)
        rings = rings_of(canvases, self.rings, 8 * max(self.harmonics, self.rings))
        harmonics = harmonics_of(rings, self.harmonics + 1) * np.sqrt(ring_radii(self.rings, 1))[:, None]
        pairs = harmonics[:, :-1, 1:] * harmonics[:, 1:, 1:].conj()
        pairs /= np.sqrt(np.abs(pairs)) + 1e-30
        parts = [np.abs(harmonics), pairs.real, np.abs(pairs.imag) if self.mirror else pairs.imag]
        return np.concatenate([part.reshape(len(images), -1) for part in parts], 1, dtype=np.float32)
