"""Histograms of gradient directions."""

from functools import lru_cache
from typing import ClassVar

import numpy as np

from invrec.base.estimators import ImageTransformer
from invrec.base.samples import Samples
from invrec.errors import check_number
from invrec.geometry.matrices import Array


class GradientFeatures(ImageTransformer):
    """How much edge of each direction lies near each point of a grid. Invariant to contrast, and to nothing else.

    Parameters
    ----------
    cells : int, default=8
        The grid has this many points each way.
    directions : int, default=12
        Over the whole circle, so the two sides of a stroke are kept apart.
    image_shape : tuple or None, default=None
    n_jobs : int or None, default=None

    Examples
    --------
    >>> from invrec import AffineNormalizer, GradientFeatures, make_shapes
    >>> GradientFeatures().fit_transform(AffineNormalizer().fit_transform(make_shapes()[0][:3])).shape
    (3, 768)
    """

    _needs_mass: ClassVar[bool] = False

    def __init__(
        self,
        cells: int = 8,
        *,
        directions: int = 12,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.cells = cells
        self.directions = directions
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def _check_options(self) -> None:
        super()._check_options()
        check_number("cells", self.cells, 1, 256, whole=True)
        check_number("directions", self.directions, 2, 360, whole=True)

    def _rows(self, samples: Samples) -> Array:
        images = self._masses(samples)
        stacks = [images] if isinstance(images, np.ndarray) else [image[None] for image in images]
        return np.concatenate([gradient_histograms(stack, self.cells, self.directions) for stack in stacks])


@lru_cache(maxsize=16)
def _pooling(length: int, cells: int) -> Array:
    offsets = (np.arange(length)[:, None] + 0.5) * cells / length - (np.arange(cells) + 0.5)
    weights = np.exp(-((offsets / 0.5) ** 2) / 2)
    return np.where(weights > 1e-4, weights, 0).astype(np.float32)


def gradient_histograms(images: Array, cells: int, directions: int) -> Array:
    """For float32 images, (n, h, w): the roots of the histograms, as rows of unit length."""
    block = max(1, 32_768 // images[0].size)  # small enough to stay in the processor's cache
    pooled = np.concatenate([_pooled(images[i : i + block], cells, directions) for i in range(0, len(images), block)])
    return np.sqrt(pooled / np.maximum(pooled.sum(1, keepdims=True), np.float32(1e-30)))


def _pooled(images: Array, cells: int, directions: int) -> Array:
    count, height, width = images.shape
    padded = np.zeros((count, height + 2, width + 2), np.float32)
    padded[:, 1:-1, 1:-1] = images
    across, down = padded[:, :, 2:] - padded[:, :, :-2], padded[:, 2:] - padded[:, :-2]
    x = across[:, :-2] + 4 * across[:, 1:-1] + across[:, 2:]
    y = down[:, :, :-2] + 4 * down[:, :, 1:-1] + down[:, :, 2:]
    strength = np.sqrt(x * x + y * y)
    # Each direction takes the part of a gradient that lies within one step of it.
    angles = 2 * np.pi * np.arange(directions) / directions
    overlap = np.full(directions, -np.cos(min(2 * np.pi / directions, np.pi / 2)))
    mixing = np.stack([np.cos(angles), np.sin(angles), overlap], 1).astype(np.float32)
    planes = mixing @ np.stack([x, y, strength]).reshape(3, -1)
    np.maximum(planes, 0, out=planes)
    rows = (planes.reshape(-1, width) @ _pooling(width, cells)).reshape(directions, count, height, cells)
    return (_pooling(height, cells).T @ rows).swapaxes(0, 1).reshape(count, -1)
