"""The one reader of ``X``. Files are opened only when their sample is asked for."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import isqrt
from typing import Any

import cv2
import numpy as np
from PIL import Image
from scipy.sparse import issparse
from sklearn.utils import check_array

from invrec.errors import BadInput, check_pixels
from invrec.geometry.matrices import Array
from invrec.io.images import load_image
from invrec.io.pixels import likely_white, without_unused_alpha
from invrec.io.sources import Source

FILE_TYPES = (str, os.PathLike, Source)


@dataclass(frozen=True)
class Samples:
    """Samples that are not read yet, numbered from ``first``."""

    items: Sequence[Any] | Array
    first: int = 0
    row_width: int | None = None
    """Where they came as flat rows, the number of columns."""

    def __len__(self) -> int:
        return len(self.items)

    def chunks(self, size: int) -> Iterator["Samples"]:
        for start in range(0, len(self), size):
            yield Samples(self.items[start : start + size], self.first + start)

    def portable(self) -> "Samples":
        """For another process. Pickling a PIL image decodes it, and one that is damaged would stop the whole batch."""
        if not any(isinstance(item, Image.Image) for item in self.items):
            return self
        return replace(self, items=[_decoded(item) if isinstance(item, Image.Image) else item for item in self.items])

    def blame(self, index: int, cause: str) -> BadInput:
        """The error that names one sample."""
        item = self.items[index]
        return BadInput(cause, f"sample {self.first + index}" + (f" ({item})" if isinstance(item, FILE_TYPES) else ""))


def _decoded(picture: Image.Image) -> Array | BadInput:
    try:
        return load_image(picture)
    except BadInput as error:
        return error


def as_sequence(X: Any, what: str) -> Sequence[Any] | Array:
    """``X`` as something to slice, or an error if it is not several samples."""
    if issparse(X):
        raise TypeError("Sparse input is not supported; pass X.toarray().")
    if isinstance(X, (*FILE_TYPES, bytes, Image.Image)) or not (hasattr(X, "__iter__") or hasattr(X, "__array__")):
        raise ValueError(f"X must hold several {what}; got one {type(X).__name__}. Put a single one in a list: [X].")
    items = np.asarray(X) if hasattr(X, "__array__") else X if isinstance(X, list | tuple) else list(X)
    if isinstance(items, np.ndarray) and items.shape[1:] == (1,) and len(items) and isinstance(items[0, 0], FILE_TYPES):
        items = items[:, 0]  # a table with one column of paths
    if isinstance(items, np.ndarray) and items.ndim == 0:
        raise ValueError(f"X must hold several {what}; got a single value.")
    if not len(items):
        raise ValueError("X has 0 samples, while a minimum of 1 is required.")
    return items


def read_samples(X: Any, image_shape: tuple[int, ...] | None = None, depths: tuple[int, ...] = (1,)) -> Samples:
    """Any form of ``X``: a stack, a sequence of arrays, paths or PIL images, or flat rows.

    Without an ``image_shape``, flat rows are squares, with the first of the ``depths`` that fits as their channels.
    """
    items = as_sequence(X, "images")
    if isinstance(items, np.ndarray) and (items.dtype.kind not in "OU" or items.ndim == 2):
        if items.ndim <= 2:
            return _unflatten(items, image_shape, depths)
        if items.ndim == 3 and items.shape[2] in (3, 4) and items.shape[1] > 8:
            raise ValueError(f"X has shape {items.shape}, which is one colour image. Put it in a list: [X].")
    elif all(_is_row(item) for item in items) and len({np.size(item) for item in items}) == 1:
        return _unflatten(np.array(list(items)), image_shape, depths)
    return Samples(items)


def _is_row(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return len(item) > 0 and np.isscalar(item[0])
    return isinstance(item, int | float) or (isinstance(item, np.ndarray) and item.ndim == 1)


def _unflatten(rows: Array, image_shape: tuple[int, ...] | None, depths: tuple[int, ...]) -> Samples:
    rows = check_array(rows, ensure_all_finite=False)
    width = rows.shape[1]
    squares = [(isqrt(width // depth),) * 2 + (depth,) * (depth > 1) for depth in depths]
    for shape in squares if image_shape is None else [tuple(image_shape)]:
        if np.prod(shape) == width:
            return Samples(rows.reshape(len(rows), *shape), row_width=width)
    if image_shape is not None:
        raise ValueError(f"X has rows of {width} values, which does not fit image_shape={image_shape}.")
    raise ValueError(
        f"X has rows of {width} values, which are not square images. Give image_shape=(height, width), or, if X is "
        "one image, put it in a list: [X]."
    )


def read_image(item: Any) -> Array:
    """One sample as finite uint8 or float32 pixels: (h, w), (h, w, 3), or (h, w, 4) with alpha up to 255."""
    if isinstance(item, BadInput):
        raise item
    if isinstance(item, (*FILE_TYPES, Image.Image)):
        image = load_image(item)
    else:
        try:
            image = np.asarray(item)
        except ValueError as error:
            raise BadInput("its rows differ in length, so it is not an image") from error
    if image.dtype.kind not in "buif":
        raise BadInput(f"expected an image or a path, got {type(item).__name__} with values of type {image.dtype}")
    if image.shape[2:] == (1,):
        image = image[..., 0]
    if image.ndim < 2 or image.shape[2:] not in ((), (3,), (4,)) or not image.size:
        raise BadInput(f"shape {image.shape} is not that of an image: (h, w), (h, w, 3) or (h, w, 4)")
    check_pixels(*image.shape[:2])
    image = without_unused_alpha(image)
    if image.dtype == np.uint8:
        return image
    with np.errstate(over="ignore"):
        pixels = np.array(image, np.float32, order="C")
    if not np.isfinite(pixels).all():
        raise BadInput("the image contains NaN or infinity")
    if image.shape[2:] == (4,):
        pixels[..., 3] *= 255 / likely_white(pixels[..., 3])
    return pixels


def luminance(image: Array) -> Array:
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)


def as_mass(image: Array) -> Array:
    """An image from `read_image` as one float32 plane. A drawing of one colour on transparency is its alpha."""
    grey = luminance(image).astype(np.float32, copy=False)
    if image.shape[2:] != (4,) or image[..., 3].min() >= 255:
        return grey
    alpha = image[..., 3].astype(np.float32)
    shown = grey[alpha > 0]
    return alpha if not shown.size or np.ptp(shown) == 0 else grey * alpha / 255


def rim(image: Array) -> Array:
    """The outermost pixels."""
    return np.concatenate([image[0], image[-1], image[1:-1, 0], image[1:-1, -1]])
