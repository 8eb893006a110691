"""Reading an image at many points of a template, within a kernel. Each step is its own loop, which vectorizes."""

import numpy as np

from invrec.geometry.compiled import helper
from invrec.geometry.matrices import Array

WITHIN, _RIGHT, _DOWN = range(3)
"""The rows of ``shares``. The first is 1 for a point that lies in the image, and 0 for one that does not."""

_FAR = np.float32(1e6)  # Points are kept within this many pixels of the object's centre, so that no index overflows.


@helper
def workspace(count: int) -> tuple[Array, Array]:
    """The ``corners`` and ``shares`` that `locate` fills."""
    return np.empty(count, np.uint32), np.empty((3, count), np.float32)


@helper
def grid(to_unit: Array, height: int, width: int) -> Array:
    """The unit coordinates of a raster's pixels, (2, height * width)."""
    points = np.empty((2, height * width), np.float32)
    for y in range(height):
        for x in range(width):
            points[0, y * width + x] = to_unit[0, 0] * x + to_unit[0, 2]
            points[1, y * width + x] = to_unit[1, 1] * y + to_unit[1, 2]
    return points


@helper
def locate(channels: Array, pose: Array, shrink: float, points: Array, corners: Array, shares: Array) -> None:
    """Find ``points``, (2, n), in one octave, whose pixel is 1 / ``shrink``. Beyond its border, that repeats."""
    height, width = channels.shape[:2]
    # Measured from the object's centre, single precision is enough.
    left, top = int(max(0.0, min(width, pose[0, 2] * shrink))), int(max(0.0, min(height, pose[1, 2] * shrink)))
    g, h, k = np.float32(pose[2, 0]), np.float32(pose[2, 1]), np.float32(pose[2, 2])
    a, b = np.float32(pose[0, 0] * shrink - left * pose[2, 0]), np.float32(pose[0, 1] * shrink - left * pose[2, 1])
    d, e = np.float32(pose[1, 0] * shrink - top * pose[2, 0]), np.float32(pose[1, 1] * shrink - top * pose[2, 1])
    c, f = np.float32(pose[0, 2] * shrink - left * pose[2, 2]), np.float32(pose[1, 2] * shrink - top * pose[2, 2])
    x0, y0 = max(np.float32(-left), -_FAR), max(np.float32(-top), -_FAR)
    x1, y1 = min(np.float32(max(width - 2, 0) - left), _FAR), min(np.float32(max(height - 2, 0) - top), _FAR)
    zero, half, one, origin = np.float32(0), np.float32(0.5), np.float32(1), np.int32(top * width + left)
    u, v, within, right, down = points[0], points[1], shares[WITHIN], shares[_RIGHT], shares[_DOWN]
    for i in range(len(corners)):
        gain = one / (g * u[i] + h * v[i] + k)
        right[i], down[i] = (a * u[i] + b * v[i] + c) * gain, (d * u[i] + e * v[i] + f) * gain
        within[i] = gain
    for i in range(len(corners)):
        x, y = right[i], down[i]
        is_in = (within[i] > 0) & (x >= x0 - half) & (x <= x1 + one + half) & (y >= y0 - half) & (y <= y1 + one + half)
        x, y = x if x > x0 else x0, y if y > y0 else y0
        column, row = np.floor(x if x < x1 else x1), np.floor(y if y < y1 else y1)
        within[i], right[i], down[i] = one if is_in else zero, min(x - column, one), min(y - row, one)
        corners[i] = origin + np.int32(np.int32(row) * np.int32(width)) + np.int32(column)


@helper
def gather(channels: Array, corners: Array, shares: Array, values: Array) -> None:
    """Fill ``values``, (channels, n), at the points that `locate` has found."""
    (height, width, depth), flat, right, down = channels.shape, channels.ravel(), shares[_RIGHT], shares[_DOWN]
    across, below = np.uint64(depth * (width > 1)), np.uint64(depth * width * (height > 1))
    for c in range(len(values)):
        out = values[c]
        for i in range(len(corners)):
            at = np.uint64(corners[i]) * np.uint64(depth) + np.uint64(c)
            upper = flat[at] + right[i] * (flat[at + across] - flat[at])
            lower = flat[at + below] + right[i] * (flat[at + below + across] - flat[at + below])
            out[i] = upper + down[i] * (lower - upper)


@helper
def along(values: Array, axis: Array, seen: Array) -> None:
    """Fill ``seen`` with the mix of the channels that ``axis`` gives."""
    seen[:] = 0
    for c in range(min(len(values), len(axis))):
        channel, weight = values[c], axis[c]
        for i in range(len(seen)):
            seen[i] += weight * channel[i]
