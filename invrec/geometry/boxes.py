"""Upright boxes, as (..., 4): x0, y0, x1, y1."""

import numpy as np

from invrec.geometry.matrices import Array


def area_of(boxes: Array) -> Array:
    return (boxes[..., 2:] - boxes[..., :2]).clip(0).prod(-1)


def shared_areas(first: Array, second: Array) -> Array:
    """Of each of n boxes with each of m, (n, m)."""
    low, high = np.maximum(first[:, None, :2], second[:, :2]), np.minimum(first[:, None, 2:], second[:, 2:])
    return (high - low).clip(0).prod(-1)


def box_overlaps(first: Array, second: Array) -> Array:
    """Intersection over union, (n, m)."""
    shared = shared_areas(first, second)
    return shared / np.maximum(area_of(first)[:, None] + area_of(second) - shared, 1e-12)
