"""Equirectangular images (Section 4D). Rows run from the north pole to the south; columns eastward from x."""

from functools import lru_cache

import cv2
import numpy as np

from invrec.geometry.matrices import Array, move, pixel_grid, window
from invrec.geometry.sampling import sample


def directions(polar: Array, azimuth: Array) -> Array:
    """Unit vectors, (3, n)."""
    return np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], np.float32)


@lru_cache(maxsize=8)
def pixel_directions(height: int, width: int) -> tuple[Array, Array]:
    """Each pixel's direction, (3, n), and its solid angle."""
    column, row = pixel_grid(height, width).astype(float) + 0.5
    polar = row * np.pi / height
    return directions(polar, column * 2 * np.pi / width), np.sin(polar) * 2 * np.pi**2 / (height * width)


def disc_directions(size: int, reach: float) -> Array:
    """The directions in a stereographic view of the north pole whose sides lie at polar angle ``reach``."""
    x, y = move(window(size, np.tan(reach / 2)), pixel_grid(size, size))
    return directions(2 * np.arctan(np.hypot(x, y)), np.arctan2(y, x))


def read(image: Array, towards: Array) -> Array:
    """Bilinear values in the directions (3, rows, columns), across the seam and the poles."""
    height, width = image.shape
    beyond_poles = np.roll(image[[0, -1]], width // 2, 1)
    padded = cv2.copyMakeBorder(np.vstack([beyond_poles[0], image, beyond_poles[1]]), 0, 0, 1, 1, cv2.BORDER_WRAP)
    x, y, z = towards
    column = np.arctan2(y, x) * (width / 2 / np.pi) + width * (y < 0)
    return sample(padded, np.abs(column) + 0.5, np.arctan2(np.hypot(x, y), z) * (height / np.pi) + 0.5)


def read_disc(image: Array, towards: Array, reach: float) -> Array:
    """`read`, for an image with the pixels of `disc_directions`. Beyond its sides it is zero."""
    plane = towards[:2] / np.maximum(1 + towards[2], np.float32(1e-12))
    x, y = plane * np.float32(len(image) / 2 / np.tan(reach / 2)) + np.float32((len(image) - 1) / 2)
    within = (np.maximum(np.abs(plane[0]), np.abs(plane[1])) <= np.tan(reach / 2)) & (towards[2] > -1)
    return sample(image, x.clip(0, len(image) - 1), y.clip(0, len(image) - 1)) * within


def pole_to(direction: Array) -> Array:
    """The least rotation that takes the north pole to ``direction``."""
    x, y, z = direction
    if z < -1 + 1e-9:
        return np.diag([1.0, -1.0, -1.0])
    cross = np.array([[0, 0, x], [0, 0, y], [-x, -y, 0]])
    return np.eye(3) + cross + cross @ cross / (1 + z)


def find_pole(image: Array) -> tuple[Array, str | None]:
    """Eq. 57. Where the centre of mass vanishes, the most distinct axis of the second moments stands in for it."""
    normals, areas = pixel_directions(*image.shape)
    weights = image.ravel() * areas
    weights /= weights.sum()
    centre = normals @ weights
    if (length := np.linalg.norm(centre)) > 0.01:
        return centre / length, None
    spreads, axes = np.linalg.eigh((normals * weights) @ normals.T)
    gaps = np.diff(spreads)
    if gaps.max() < 0.01:
        return np.array(
            [0.0, 0, 1]
        ), "the centre of mass vanishes and no axis stands out, so the sphere is left as it is"
    axis = axes[:, 0 if gaps[0] > gaps[1] else 2]
    skew = weights @ (axis @ normals) ** 3
    if abs(skew) < 1e-3:
        reason = "the centre of mass vanishes, so the pole is either end of the main axis"
        return axis * np.sign(axis[np.abs(axis).argmax()]), reason
    return axis * np.sign(skew), "the centre of mass vanishes, so the pole is on the main axis"
