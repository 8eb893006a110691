"""Convex polygons, (n, 2), compiled: a crowded scene compares thousands of pairs. They may run either way round."""

import numpy as np

from invrec.geometry.compiled import helper, kernel
from invrec.geometry.matrices import Array


@kernel
def box_of(polygon: Array) -> tuple[float, float, float, float]:
    left = top = np.inf
    right = bottom = -np.inf
    for i in range(len(polygon)):
        left, right = min(left, polygon[i, 0]), max(right, polygon[i, 0])
        top, bottom = min(top, polygon[i, 1]), max(bottom, polygon[i, 1])
    return left, top, right, bottom


@kernel
def boxes_meeting(boxes: Array, polygon: Array) -> Array:
    """The rows of the boxes that meet the polygon's."""
    (left, top, right, bottom), rows, count = box_of(polygon), np.empty(len(boxes), np.int64), 0
    for row in range(len(boxes)):
        rows[count] = row
        count += (boxes[row, 0] <= right) & (boxes[row, 2] >= left) & (boxes[row, 1] <= bottom) & (boxes[row, 3] >= top)
    return rows[:count]


@helper
def _signed_area(polygon: Array) -> float:
    area = 0.0
    for i in range(len(polygon)):
        area += polygon[i - 1, 0] * polygon[i, 1] - polygon[i, 0] * polygon[i - 1, 1]
    return area / 2


@kernel
def hull_overlap(first: Array, second: Array) -> tuple[float, float]:
    """The area that two polygons share, over that of each. The first is clipped by each side of the second."""
    own, other = box_of(first), box_of(second)
    if own[0] >= other[2] or other[0] >= own[2] or own[1] >= other[3] or other[1] >= own[3]:
        return 0.0, 0.0
    area, count, room = _signed_area(second), len(first), 2 * (len(first) + len(second))
    kept, clipped = np.empty((room, 2)), np.empty((room, 2))
    for i in range(count):
        kept[i, 0], kept[i, 1] = first[i, 0], first[i, 1]
    for side in range(len(second)):
        x, y, made = second[side, 0], second[side, 1], 0
        inward_x, inward_y = area * (second[side - 1, 1] - y), area * (x - second[side - 1, 0])
        for i in range(count):
            j = i - 1 if i else count - 1
            before = (kept[j, 0] - x) * inward_x + (kept[j, 1] - y) * inward_y
            here = (kept[i, 0] - x) * inward_x + (kept[i, 1] - y) * inward_y
            if (before < 0) != (here < 0) and made < room:
                for axis in range(2):
                    clipped[made, axis] = kept[j, axis] + (kept[i, axis] - kept[j, axis]) * before / (before - here)
                made += 1
            if here >= 0 and made < room:
                clipped[made, 0], clipped[made, 1] = kept[i, 0], kept[i, 1]
                made += 1
        kept, clipped, count = clipped, kept, made
    shared = abs(_signed_area(kept[:count]))
    return shared / (abs(_signed_area(first)) + 1e-6), shared / (abs(area) + 1e-6)


def overlap(first: Array, second: Array) -> float:
    """The area that two polygons share, over that of the larger. It says how far two objects are at one place."""
    return min(hull_overlap(first, second))
