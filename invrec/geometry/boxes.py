"""Hulls, and upright boxes, which are (..., 4): x0, y0, x1, y1."""

import cv2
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


def size_of(points: Array) -> float:
    """The root of the area of their convex hull."""
    return float(np.sqrt(cv2.contourArea(cv2.convexHull(points.astype(np.float32)))))


def within_hull(points: Array, hull: Array) -> Array:
    """Which points, (n, 2), lie in a convex polygon that runs either way round."""
    (x, y), (left, top), (right, bottom) = points.T, hull.min(0), hull.max(0)
    is_within: Array = (x >= left) & (x <= right) & (y >= top) & (y <= bottom)
    if is_within.any():
        normals = (hull[np.arange(len(hull)) - 1] - hull)[:, ::-1] * [1, -1]
        sides = points[is_within] @ normals.T - (hull * normals).sum(1)
        is_within[is_within] = (sides >= 0).all(1) | (sides <= 0).all(1)
    return is_within
