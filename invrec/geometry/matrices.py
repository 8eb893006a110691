"""Building, applying and reading 3 x 3 matrices. Leading axes are batches."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]

FLIP = np.diag([-1.0, 1.0, 1.0])
"""The mirror that ``mirrored`` refers to: left and right change places."""

_UNIT = np.eye(2)


def affine(linear: ArrayLike, offset: ArrayLike = (0.0, 0.0)) -> Array:
    """The matrices of x -> linear x + offset."""
    linear = np.asarray(linear)
    matrix = np.zeros((*linear.shape[:-2], 3, 3))
    matrix[..., :2, :2] = linear
    matrix[..., :2, 2] = offset
    matrix[..., 2, 2] = 1
    return matrix


def zoom(scale: ArrayLike, offset: ArrayLike = (0.0, 0.0)) -> Array:
    """The matrices of x -> scale x + offset."""
    return affine(np.asarray(scale)[..., None, None] * _UNIT, offset)


def rotation_matrix(radians: ArrayLike) -> Array:
    """Rotations from the x axis towards the y axis, which is clockwise on a screen (Eq. 32)."""
    cos, sin = np.cos(radians), np.sin(radians)
    matrix = np.zeros((*np.shape(cos), 3, 3))
    matrix[..., 0, 0] = matrix[..., 1, 1] = cos
    matrix[..., 0, 1], matrix[..., 1, 0], matrix[..., 2, 2] = -sin, sin, 1
    return matrix


def flip_where(mirrored: ArrayLike) -> Array:
    return np.where(np.asarray(mirrored)[..., None, None], FLIP, np.eye(3))


def window(size: int, extent: float) -> Array:
    """From the pixels of a size x size image to the square that reaches ``extent`` from the origin."""
    step = 2 * extent / size
    corner = step / 2 - extent
    return np.array([[step, 0, corner], [0, step, corner], [0, 0, 1]])


def resized(source: tuple[int, ...], target: tuple[int, ...]) -> Array:
    """From the pixels of a resized image, of shape ``target``, to those of its source."""
    x, y = source[1] / target[1], source[0] / target[0]
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])


def project(matrix: Array, points: Array) -> Array:
    """Apply homographies to points of shape (..., n, 2)."""
    mapped = points @ np.swapaxes(matrix[..., :2], -1, -2) + matrix[..., None, :, 2]
    return mapped[..., :2] / mapped[..., 2:]


def move(matrix: Array, points: Array) -> Array:
    """Apply affine matrices to points of shape (..., 2, n), in the points' precision."""
    matrix = matrix.astype(points.dtype, copy=False)
    return matrix[..., :2, :2] @ points + matrix[..., :2, 2:]


def pixel_grid(height: int, width: int) -> Array:
    """Every pixel's (x, y), row by row, with shape (2, height * width)."""
    grid = np.empty((2, height, width), np.float32)
    grid[0], grid[1] = np.arange(width), np.arange(height)[:, None]
    return grid.reshape(2, -1)


def determinant(linear: Array) -> Array:
    return linear[..., 0, 0] * linear[..., 1, 1] - linear[..., 0, 1] * linear[..., 1, 0]


def inverse_affine(matrix: Array) -> Array:
    """For many matrices, several times as quick as numpy's inverse."""
    (a, b, x), (c, d, y) = matrix[..., :2, :].T.swapaxes(0, 1)
    inverse = np.zeros(matrix.shape[::-1])
    inverse[:, :2] = np.array([[d, -c], [-b, a], [b * y - d * x, c * x - a * y]]) / (a * d - b * c)
    inverse[2, 2] = 1
    return np.ascontiguousarray(inverse.T)


def scale_of(linear: Array) -> Array:
    """The square root of the ratio of areas."""
    return np.sqrt(np.abs(determinant(linear)))


def local_linear(matrix: Array, point: Array) -> Array:
    """The 2 x 2 derivative of homographies at a point."""
    mapped = matrix[..., 0] * point[..., :1] + matrix[..., 1] * point[..., 1:] + matrix[..., 2]
    depth = mapped[..., 2, None, None]
    return (matrix[..., :2, :2] - mapped[..., :2, None] / depth * matrix[..., 2:, :2]) / depth


def linear_at_origin(matrix: Array) -> Array:
    """`local_linear` at the origin, which is an object's centre in its unit coordinates."""
    matrix = matrix / matrix[..., 2:, 2:]
    return matrix[..., :2, :2] - matrix[..., :2, 2:] * matrix[..., 2:, :2]


def rotation_of(linear: Array) -> Array:
    """The angle in degrees of the nearest rotation, taken after `FLIP` where the map mirrors."""
    hand = np.where(determinant(linear) < 0, -1, 1)
    return np.degrees(
        np.arctan2(hand * linear[..., 1, 0] - linear[..., 0, 1], hand * linear[..., 0, 0] + linear[..., 1, 1])
    )


def stretches(linear: Array) -> tuple[Array, Array]:
    """The larger and the smaller singular value."""
    a, b, c, d = linear[..., 0, 0], linear[..., 0, 1], linear[..., 1, 0], linear[..., 1, 1]
    kept, flipped = np.sqrt((a + d) ** 2 + (c - b) ** 2) / 2, np.sqrt((a - d) ** 2 + (c + b) ** 2) / 2
    return kept + flipped, np.abs(kept - flipped)


def fit_affine(source: Array, target: Array) -> Array:
    """The least-squares affine matrix between two sets of points, (n, 2) each."""
    solution = np.linalg.lstsq(np.c_[source, np.ones(len(source))], target, rcond=None)[0]
    return np.vstack([solution.T, [0, 0, 1]])
