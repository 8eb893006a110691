"""Moments of images and of weighted points, and the frames that they fix (Sections 3A, 3F)."""

from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.groups import monomials
from invrec.geometry.matrices import Array, determinant, pixel_grid

PIXEL_VARIANCE = 1 / 12
"""A pixel is a square, not a point. This keeps Eq. 46 finite for a line."""


class Moments(NamedTuple):
    mass: Array
    centre: Array
    covariance: Array


def _from_sums(sums: Array, origin: Array | float, own_variance: float) -> Moments:
    """From the sums of 1, x, y, x^2, xy and y^2. No mass gives a centre at ``origin``."""
    mass = sums[..., 0]
    means = sums / np.where(mass > 0, mass, 1)[..., None]
    centre = means[..., 1:3]
    covariance = means[..., [[3, 4], [4, 5]]] - centre[..., :, None] * centre[..., None, :]
    return Moments(mass, centre + origin, covariance + own_variance * np.eye(2))


@lru_cache(maxsize=8)
def _moment_basis(height: int, width: int) -> Array:
    centred = pixel_grid(height, width) - np.array([[width // 2], [height // 2]], np.float32)
    return np.ascontiguousarray(monomials(centred[None], 2)[0].T, float)


def image_moments(images: Array) -> Moments:
    """The moments of a stack of images, (n, h, w), uint8 or float32."""
    count, height, width = images.shape
    if count > 1 and height * width <= 64 * 64:  # for small images, one product beats a loop
        sums = images.reshape(count, -1).astype(float) @ _moment_basis(height, width)
        return _from_sums(sums, np.array([width // 2, height // 2]), PIXEL_VARIANCE)
    if width == 2:  # OpenCV would take each row for a point
        images = np.pad(images, ((0, 0), (0, 0), (0, 1)))
    keys = ("m00", "m10", "m01", "m20", "m11", "m02")
    return _from_sums(np.array([[m[key] for key in keys] for m in map(cv2.moments, images)]), 0.0, PIXEL_VARIANCE)


def point_moments(points: Array, weights: Array, own_variance: float = 0.0) -> Moments:
    """The moments of sets of points, (m, 2, n), with weights (m, n)."""
    return _from_sums((monomials(points, 2) @ weights[..., None])[..., 0].astype(float), 0.0, own_variance)


def mass_points(image: Array) -> tuple[Array, Array]:
    """The positions, (2, n), and the values of an image's non-zero pixels."""
    rows, columns = np.nonzero(image)
    return np.array([columns, rows], float), image[rows, columns].astype(float)


def isotropic_root(covariance: Array) -> Array:
    """The scaling that gives unit variance on average over the two axes."""
    return np.sqrt((covariance[..., 0, 0] + covariance[..., 1, 1]) / 2)[..., None, None] * np.eye(2)


def symmetric_root(covariance: Array) -> Array:
    """The solution of Eq. 45 that adds no turn."""
    root = np.sqrt(np.maximum(determinant(covariance), 0))[..., None, None]
    trace = covariance[..., :1, :1] + covariance[..., 1:, 1:]
    return (covariance + root * np.eye(2)) / np.sqrt(trace + 2 * root)


def lower_root(covariance: Array) -> Array:
    """Eq. 46, which keeps vertical lines vertical."""
    root = np.zeros_like(covariance)
    root[..., 0, 0] = np.sqrt(covariance[..., 0, 0])
    root[..., 1, 0] = covariance[..., 0, 1] / root[..., 0, 0]
    root[..., 1, 1] = np.sqrt(determinant(covariance) / covariance[..., 0, 0])
    return root


def upper_root(covariance: Array) -> Array:
    """Eq. 46 with x and y exchanged, which keeps horizontal lines horizontal and removes slant."""
    return lower_root(covariance[..., ::-1, ::-1])[..., ::-1, ::-1]


def whitened_third_moments(points: Array, weights: Array) -> Array:
    """The means of x^3, x^2 y, x y^2 and y^3 after whitening, (m, 4)."""
    mass, centre, covariance = point_moments(points, weights, 1e-9)
    white = np.linalg.inv(symmetric_root(covariance)) @ (points - centre[..., None])
    return (monomials(white, 3)[:, 6:] @ weights[..., None])[..., 0] / mass[:, None]


def affine_invariants(points: Array, weights: Array) -> Array:
    """The three invariants of Eq. 53a, (m, 3). After whitening, mu00 = A = C = 1 and B = 0."""
    a, b, c, d = whitened_third_moments(points, weights).T
    first = (a * d - b * c) ** 2 - 4 * (a * c - b * b) * (b * d - c * c)
    second = b * d - c * c + a * c - b * b
    third = a * a + d * d + 9 * (b * b + c * c) - 6 * (a * c + b * d)
    return np.stack([first, second, third], -1)
