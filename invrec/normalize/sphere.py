"""Normalization on the sphere (Section 4D)."""

from collections.abc import Callable, Sequence
from functools import partial
from math import ceil
from typing import Any

import cv2
import numpy as np

from invrec.base.samples import Samples
from invrec.errors import check_choice, check_flags, check_number
from invrec.foreground.extraction import BLANK
from invrec.geometry import sphere
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import polar_grid, ring_radii
from invrec.normalize.frame import Columns, Frame, frames_from
from invrec.normalize.planar import Normalizer
from invrec.normalize.turning import ANGLES, RINGS, check_rotation_options, orient


class SphereNormalizer(Normalizer):
    """Turn a sphere so that its centre of mass is at the north pole (Eq. 57), then fix the turn about that pole.

    Images are equirectangular, with north at the top and samples at pixel centres. Where the centre of mass vanishes,
    the sample's `Frame` has ``converged=False``, and its ``reason`` says what stood in for it.

    Parameters
    ----------
    output : {"sphere", "disc"}, default="sphere"
        An equirectangular image of ``size`` rows by twice as many columns, or a square stereographic view of the pole.
    size : int, default=32
    reach : float, default=90
        For "disc", the polar angle in degrees at the middle of each side.
    rotation, radial_weight, ring_radius, mirror, contrast, n_jobs
        As in `SimilarityNormalizer`, with the polar angle for the radius.
    image_shape : tuple or None, default=None
        The shape of the images in flat rows.

    Examples
    --------
    >>> from invrec import SphereNormalizer
    >>> globe = np.zeros((32, 64))
    >>> globe[14:18, 14:18] = 1
    >>> SphereNormalizer().fit([globe]).frames([globe])[0].matrix[:, 2].round(2) + 0
    array([0., 1., 0.])
    """

    input_shape_: tuple[int, ...] | None = None  # format 1 did not keep it

    def __init__(
        self,
        output: str = "sphere",
        *,
        size: int = 32,
        reach: float = 90,
        rotation: str | None = "profile",
        radial_weight: float | Callable[[Array], Array] = 2,
        ring_radius: float = 1.8,
        mirror: bool = False,
        contrast: bool = False,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.output = output
        self.size = size
        self.reach = reach
        self.rotation = rotation
        self.radial_weight = radial_weight
        self.ring_radius = ring_radius
        self.mirror = mirror
        self.contrast = contrast
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def inverse_transform(self, X: Any, frames: Sequence[Any] | None = None, shape: Any = None) -> Array:
        """The way back (Eq. 16c): equirectangular images, (n, height, width), from their rows and their `frames`.

        ``shape`` is by default that of the first image given to ``fit``. What lay outside a disc's square is zero.
        Without ``frames`` the result is the normalized images themselves.
        """
        rows = self._checked_rows(X, frames)
        images = np.array(rows.reshape(len(rows), self.size, -1), order="C")
        if frames is None:
            return images
        height, width = shape if shape is not None else self.input_shape_ or (self.size, 2 * self.size)
        normals = sphere.pixel_directions(height, width)[0]
        read = sphere.read if self.output == "sphere" else partial(sphere.read_disc, reach=np.radians(self.reach))
        return np.array(
            [
                read(image, (np.asarray(frame, np.float32).T @ normals).reshape(3, height, width))
                / np.float32(getattr(frame, "gain", 1))
                for image, frame in zip(images, frames, strict=True)
            ]
        )

    def _fit(self, samples: Samples) -> int:
        self.input_shape_ = self._masses(next(samples.chunks(1)))[0].shape
        return super()._fit(samples)

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("output", self.output, ("sphere", "disc"))
        check_number("size", self.size, 2, 4096, whole=True)
        check_number("reach", self.reach, 0.1, 170)
        check_flags(self, "contrast")
        check_rotation_options(self)

    def _solve(self, samples: Samples) -> tuple[list[Array], Columns]:
        images, frames, reasons, gains, turned = list(self._masses(samples)), [], [], [], []
        for index, image in enumerate(images):
            if not image.any():
                raise samples.blame(index, BLANK)
            pole, reason = sphere.find_pole(image)
            normals, areas = sphere.pixel_directions(*image.shape)
            weights = image.ravel() * areas
            # The spread about the pole plays the part of the plane's standard deviation.
            spread = (
                np.sqrt(weights @ np.arccos((pole.astype(np.float32) @ normals).clip(-1, 1)) ** 2 / weights.sum() / 2)
                + 1e-6
            )
            reach = min(3.6 * spread, np.pi)
            x, y = polar_grid(RINGS, ANGLES, 1.0)
            towards = sphere.pole_to(pole).astype(np.float32) @ sphere.directions(
                reach * np.hypot(x, y), np.arctan2(y, x)
            )
            rings = sphere.read(self._reduced(image, reach / RINGS), towards.reshape(3, RINGS, ANGLES))
            polar = ring_radii(RINGS, reach)
            (turn,), columns = orient(self, rings[None], polar / spread, np.sin(polar))
            frames.append(sphere.pole_to(pole) @ turn)
            turned.append(columns)
            reasons.append(reason)
            gains.append(4 * np.pi / weights.sum() if self.contrast else 1.0)
        columns = {name: np.concatenate([one[name] for one in turned]) for name in turned[0]}
        return images, columns | {
            "matrix": frames,
            "gain": gains,
            "converged": [not r for r in reasons],
            "reason": reasons,
        }

    @staticmethod
    def _reduced(image: Array, step: float) -> Array:
        """Averaged down until samples ``step`` radians apart skip no pixels."""
        rows = ceil(1.5 * np.pi / step)
        return image if len(image) <= rows else cv2.resize(image, (2 * rows, rows), interpolation=cv2.INTER_AREA)

    def _frames(self, samples: Samples) -> list[Frame]:
        return frames_from(self._solve(samples)[1])

    def _rows(self, samples: Samples) -> Array:
        images, columns = self._solve(samples)
        if self.output == "sphere":
            towards, step = sphere.pixel_directions(self.size, 2 * self.size)[0], np.pi / self.size
        else:
            towards, step = (
                sphere.disc_directions(self.size, np.radians(self.reach)),
                np.radians(self.reach) * 2 / self.size,
            )
        return np.array(
            [
                sphere.read(
                    self._reduced(image, step), (frame.astype(np.float32) @ towards).reshape(3, self.size, -1)
                ).ravel()
                * gain
                for image, frame, gain in zip(images, columns["matrix"], columns["gain"], strict=True)
            ],
            np.float32,
        )
