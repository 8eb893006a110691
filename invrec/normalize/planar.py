"""What the planar normalizers share: find a frame, read the image in it, and go back."""

import warnings
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from invrec.base.estimators import ImageTransformer, Stack, each_sample
from invrec.base.samples import Samples, read_image, read_samples, rim
from invrec.errors import check_flags, check_number
from invrec.foreground.extraction import BLANK, TOO_SMALL
from invrec.geometry.matrices import Array, determinant, local_linear, rotation_of, window, zoom
from invrec.geometry.moments import PIXEL_VARIANCE, Moments, image_moments
from invrec.geometry.sampling import warp, warp_each
from invrec.normalize.frame import Columns, Frame, frames_from

_PARAMETERS = ("x", "y", "log_scale", "cos", "sin", "stretch", "shear", "mirrored")


class Normalizer(ImageTransformer):
    """A subclass finds frames in `_frames`, and reads the samples in them in `_rows`."""

    def frames(self, X: Any) -> list[Frame]:
        """Each sample's `Frame`."""
        return list(chain.from_iterable(self._map(self._frames, self._read(X), 512)))

    def _frames(self, samples: Samples) -> list[Frame]:
        raise NotImplementedError

    def _checked_rows(self, X: Any, frames: Sequence[Any] | None) -> Array:
        """What ``inverse_transform`` was given."""
        check_is_fitted(self)
        rows = np.asarray(X, np.float32)
        if rows.ndim != 2 or rows.shape[1] != self.n_features_out_:
            raise ValueError(f"X must be rows from transform, of {self.n_features_out_} values; got shape {rows.shape}")
        if frames is not None and len(frames) != len(rows):
            raise ValueError(f"X has {len(rows)} rows, but there are {len(frames)} frames.")
        return rows


class PlanarNormalizer(Normalizer):
    reference: Any
    size: int
    extent: float
    contrast: bool
    append_parameters: bool
    keep_colour: bool

    def inverse_transform(self, X: Any, frames: Sequence[Any] | None = None, shape: Any = None) -> Array:
        """The way back (Eq. 16c): the images, (n, height, width), from their rows and their `frames`.

        ``shape`` is by default that of the first image given to ``fit``. What lay outside the window is lost. Without
        ``frames`` the result is the normalized images themselves, (n, size, size). Colour is a last axis.
        """
        shape_of_one = (self.size, self.size, *[3] * self.keep_colour)
        images = self._checked_rows(X, frames)[:, : np.prod(shape_of_one)].reshape(-1, *shape_of_one)
        if frames is None:
            return images.copy()
        height, width = self.input_shape_ if shape is None else shape
        pairs = zip(np.ascontiguousarray(images), frames, strict=True)
        return np.array(
            [self._restored(image, frame, (height, width)) / getattr(frame, "gain", 1) for image, frame in pairs]
        )

    def _restored(self, image: Array, frame: Any, shape: tuple[int, int]) -> Array:
        return warp(image, np.linalg.inv(np.asarray(frame)), shape)

    def _check_options(self) -> None:
        super()._check_options()
        check_number("size", self.size, 2, 4096, whole=True)
        check_number("extent", self.extent, 0.01)
        check_flags(self, "contrast", "append_parameters", "keep_colour")

    def _fit(self, samples: Samples) -> int:
        self.input_shape_ = self._masses(next(samples.chunks(1)))[0].shape
        return super()._fit(samples)

    def _mass(self, item: Any) -> Array:
        image = read_image(item)
        has_mask = self.keep_colour and image.shape[2:] == (4,) and image[..., 3].min() < 255
        return super()._mass(image[..., 3] if has_mask else image)

    def _solve(self, images: Stack, moments: Moments) -> Columns:
        """The frames; ``matrix`` starts from the pixels of the normalized image."""
        raise NotImplementedError

    def _render(self, images: Stack, columns: Columns) -> Array:
        return warp_each(images, columns["matrix"], self.size)

    def _window(self) -> Array:
        return window(self.size, self.extent)

    def _reference_image(self) -> tuple[Stack, Moments]:
        reference = read_samples([self.reference])
        try:
            images = self._masses(reference)
            return images, checked_moments(images, reference)
        except ValueError as error:
            raise ValueError(f"reference must be an image of an object: {error}") from error

    def _centring(self, shape: tuple[int, ...]) -> Array:
        """Eq. 8's M lets the reference come out as it went in, around the middle of the window."""
        return zoom(1, (np.array(shape[::-1]) - self.size) / 2)

    def _named_columns(self) -> tuple[str, ...]:
        return _PARAMETERS if self.append_parameters else ()

    def _normalize(self, samples: Samples) -> tuple[Array, Columns]:
        images = self._masses(samples)
        columns = self._solve(images, checked_moments(images, samples))
        planes = zip(*each_sample(_colour_planes, samples), strict=True) if self.keep_colour else [images]
        rendered = [self._render(each if isinstance(each, np.ndarray) else list(each), columns) for each in planes]
        rows = (np.stack(rendered, 3) if self.keep_colour else rendered[0]).reshape(len(samples), -1)
        if self.contrast:
            columns["gain"] = 1 / np.maximum(rows.mean(1), np.float32(1e-30))  # Eq. 18b, over a window of unit area
            rows *= columns["gain"][:, None]
        return rows, columns

    def _frames(self, samples: Samples) -> list[Frame]:
        return frames_from(self._normalize(samples)[1])

    def _rows(self, samples: Samples) -> Array:
        rows, columns = self._normalize(samples)
        return (
            np.hstack([rows, self._parameters(columns["matrix"])], dtype=np.float32) if self.append_parameters else rows
        )

    def _parameters(self, frames: Array) -> Array:
        """What was removed, as numbers that vary smoothly."""
        middle = np.array([(self.size - 1) / 2] * 2)
        centre, linear = frames @ np.append(middle, 1), local_linear(frames, middle)
        area, angle = determinant(linear), np.radians(rotation_of(linear))
        shape = linear @ linear.swapaxes(1, 2) / np.abs(area)[:, None, None]
        stretch, shear = (shape[:, 0, 0] - shape[:, 1, 1]) / 2, shape[:, 0, 1]
        return np.c_[
            centre[:, :2] / centre[:, 2:],
            np.log(np.abs(area)) / 2,
            np.cos(angle),
            np.sin(angle),
            stretch,
            shear,
            area < 0,
        ]


def _colour_planes(item: Any) -> list[Array]:
    """Red, green and blue, on black where the image is transparent."""
    image = np.atleast_3d(read_image(item)).astype(np.float32)
    colours = image[..., :3] * (image[..., 3:] / 255) if image.shape[2] == 4 else image
    return [np.ascontiguousarray(colours[..., channel % colours.shape[2]]) for channel in range(3)]


def checked_moments(images: Stack, samples: Samples) -> Moments:
    """The moments, after an error for an image without a shape and a warning for one that is not on zero."""
    if isinstance(images, np.ndarray):
        moments = image_moments(images)
        height, width = images.shape[1:]
        probes = images[
            :, [0, 0, -1, -1, 0, -1, height // 2, height // 2], [0, -1, 0, -1, width // 2, width // 2, 0, -1]
        ]
        suspects = np.flatnonzero(np.count_nonzero(probes, 1) >= 5).tolist()
    else:
        moments = Moments(*map(np.concatenate, zip(*(image_moments(image[None]) for image in images), strict=True)))
        suspects = list(range(len(images)))
    spread = moments.covariance[:, 0, 0] + moments.covariance[:, 1, 1] - 2 * PIXEL_VARIANCE
    for index in np.flatnonzero((moments.mass <= 0) | (spread < 1e-3))[:1]:
        raise samples.blame(index, TOO_SMALL if moments.mass[index] > 0 else BLANK)
    for index in suspects:
        if np.median(rim(images[index])) > 0.1 * images[index].max():
            warnings.warn(
                "An image has a bright border, but the object must be mass on a zero background. "
                "Put a ForegroundExtractor first.",
                stacklevel=2,
            )
            break
    return moments
