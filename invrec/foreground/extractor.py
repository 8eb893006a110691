"""Foreground extraction as a transformer."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, ClassVar

import cv2
import numpy as np

from invrec.base.estimators import ImageTransformer, all_samples, each_sample
from invrec.base.samples import Samples, as_mass, read_image, read_samples
from invrec.errors import BadInput, check_flags, check_number
from invrec.foreground.coverage import coverage
from invrec.foreground.cutout import eight_bits
from invrec.foreground.extraction import extract_object
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import shrink, warp

_LARGEST_DEFAULT = 512  # The default side is at most this many pixels, since larger rows would only cost memory.
_DETAIL = 1024  # An object is cut out at this many pixels a side, twice the largest default.


class ForegroundExtractor(ImageTransformer):
    """Turn a photograph into its object on a zero background.

    It takes light on dark, dark on light, colour against colour and transparency, under uneven light and with soft
    shadows, noise and dust. A pixel's value is how much it differs from the background, up to 255, so soft edges,
    holes, separate parts and texture stay. A clean image on a zero background comes out unchanged.

    Parameters
    ----------
    size : int or None, default=None
        The side of the square that `transform` puts each result in; by default the longest side seen in ``fit``, up
        to 512. An image that fits keeps its coordinates. A larger one is cropped to its object and shrunk to fit.
    keep_colour : bool, default=False
        Whether to give RGBA: the image's own colours, with the object's mask as alpha. A normalizer that follows
        needs ``keep_colour=True`` too.
    image_shape : tuple or None, default=None
        The shape of the images in flat rows that are not square.
    n_jobs : int or None, default=None

    Attributes
    ----------
    size_ : int

    Examples
    --------
    >>> from invrec import ForegroundExtractor
    >>> photograph = np.full((40, 60, 3), (200, 190, 120), np.uint8)
    >>> photograph[10:30, 15:45] = (20, 60, 170)
    >>> (mass,) = ForegroundExtractor().extract([photograph])
    >>> mass.shape, int((mass > 128).sum())
    ((40, 60), 600)
    """

    _needs_mass: ClassVar[bool] = False

    def __init__(
        self,
        size: int | None = None,
        *,
        keep_colour: bool = False,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.size = size
        self.keep_colour = keep_colour
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def transform(self, X: Any, masks: Any = None) -> Array:
        """Square results as float32 rows, for a pipeline. ``masks`` is as in `extract`."""
        samples = self._masked(self._read(X), masks)
        return self._gather(self._map(self._rows, samples, 64), len(samples))

    def fit_transform(self, X: Any, y: Any = None, masks: Any = None) -> Array:  # type: ignore[override]
        """Call `fit`, and then `transform`."""
        return super().fit_transform(X, y, masks=masks)

    def extract(self, X: Any, masks: Any = None) -> list[Array]:
        """Return each result in the shape of its own image. This needs no ``fit``.

        ``masks``, in any form that ``X`` may have, replaces the extraction: each image is multiplied by its mask.
        """
        self._check_options()
        return list(
            chain.from_iterable(
                self._map(partial(all_samples, self._extractor), self._masked(self._samples(X), masks), 64)
            )
        )

    def _check_options(self) -> None:
        super()._check_options()
        check_flags(self, "keep_colour")
        if self.size is not None:
            check_number("size", self.size, 2, 8192, whole=True)

    def _masked(self, samples: Samples, masks: Any) -> Samples:
        if masks is None:
            return samples
        masks = read_samples(masks, self.image_shape and self.image_shape[:2])
        if len(masks) != len(samples):
            raise ValueError(f"X has {len(samples)} samples, but there are {len(masks)} masks.")
        return Samples([_Masked(*pair) for pair in zip(samples.items, masks.items, strict=True)])

    def _fit(self, samples: Samples) -> int:
        longest = 0
        for image in each_sample(read_image, samples):
            longest = max(longest, *image.shape[:2])
            if self.size or longest >= _LARGEST_DEFAULT:
                break
        self.size_ = self.size or min(longest, _LARGEST_DEFAULT)
        return self.size_**2 * (4 if self.keep_colour else 1)

    @property
    def _extractor(self) -> Callable[[Any], Array]:
        return _extract_in_colour if self.keep_colour else _extract

    def _rows(self, samples: Samples) -> Array:
        squares = np.zeros((len(samples), self.size_, self.size_, 4 if self.keep_colour else 1), np.float32)
        for square, planes in zip(squares, map(np.atleast_3d, each_sample(self._extractor, samples)), strict=True):
            margin = int(max(planes.shape[:2]) > self.size_)
            if margin:
                x, y, width, height = cv2.boundingRect((planes[..., -1] > 0).view(np.uint8))
                planes = np.atleast_3d(shrink(planes[y : y + height, x : x + width], max(self.size_ - 2, 1))[0])
            square[margin : margin + planes.shape[0], margin : margin + planes.shape[1]] = planes
        return squares.reshape(len(samples), -1)


class _Masked:
    def __init__(self, image: Any, mask: Any) -> None:
        self.image, self.mask = image, mask

    def read(self) -> tuple[Array, Array]:
        """The image, and the mask from 0 to 1."""
        image, mask = read_image(self.image), as_mass(read_image(self.mask))
        if mask.shape != image.shape[:2]:
            raise BadInput(f"the image has shape {image.shape[:2]}, but its mask has shape {mask.shape}")
        if mask.max() <= 0:
            raise BadInput("its mask is blank")
        return image, mask / mask.max()


def _through_mask(grey: Array, mask: Array) -> Array:
    """A black object must have mass too."""
    inside = grey * mask
    return inside if inside.sum() > 0.05 * grey.max() * mask.sum() else 255 * mask


def _extract(item: Any) -> Array:
    if isinstance(item, _Masked):
        image, mask = item.read()
        return _through_mask(as_mass(image), mask)
    image = read_image(item)
    found = extract_object(image, _DETAIL)
    contrast = found.contrast.astype(np.float32)
    if found.source == "zero":
        mass = found.shade.astype(np.float32)
    elif found.source == "alpha":
        # Dark paint is still part of the object.
        brightest = float(found.shade.max())
        mass = (
            contrast * (0.5 + 0.5 * found.shade / (contrast / contrast.max() + 1e-6) / brightest)
            if brightest
            else contrast
        )
    else:
        mass = contrast * (255 / contrast.max())
    return warp(mass, np.linalg.inv(found.to_image), (image.shape[0], image.shape[1]))


def _extract_in_colour(item: Any) -> Array:
    """The alpha is how much of each pixel the object covers, so that its print moves no frame."""
    if isinstance(item, _Masked):
        image, mask = item.read()
    else:
        found = extract_object(image := read_image(item), _DETAIL)
        contrast = np.pad(found.contrast.astype(np.float32), 2)
        cover = contrast / contrast.max() if found.source == "alpha" else coverage(contrast)
        mask = warp(cover[2:-2, 2:-2], np.linalg.inv(found.to_image), image.shape[:2]).clip(0, 1)
    colours = np.broadcast_to(np.atleast_3d(eight_bits(np.atleast_3d(image)[..., :3])), (*mask.shape, 3))
    return np.dstack([colours * (mask[..., None] > 0), 255 * mask]).astype(np.float32)
