"""Seeking the image's edges along the normals of a block of a template's points, within a kernel.

All values lie in one flat array, in rows at constant offsets. The compiler can then see that the rows do not overlap,
and vectorizes every loop but those that fetch pixels.
"""

from typing import Any

import numpy as np

from invrec.geometry.compiled import helper, inlined
from invrec.geometry.matrices import Array
from invrec.search.scene import edges
from invrec.search.scene.pyramid import PackedPyramid

BLOCK = 128
"""Points at a time, and the length of a row."""

_REACH = 3  # An edge is sought within this many pixels to either side.
_GAPS = 2 * _REACH + 1  # There are this many gaps between the samples along a normal.
X, Y, NORMAL_X, NORMAL_Y, INFORMATION, IF_SEEN, _, _, OUTER, RELIABILITY, _COLOUR_STEP = range(0, 11 * BLOCK, BLOCK)
"""The template's points, as `Edges.points` has them."""
PLACE_X, PLACE_Y, OFFSET, SLANT, SALIENCE, POLARITY, _ACROSS, _DOWN, _DILATION = range(13 * BLOCK, 22 * BLOCK, BLOCK)
"""The place is where the pose puts a point, in the octave's pixels, and OFFSET how far along its normal the image's
edge lies. SLANT is the tangent of the angle between their directions, SALIENCE the edge's strength against its
surroundings (0 for none; -1 outside the image), and POLARITY the cosine between their changes of colour."""
_INSIDE, _AT_X, _AT_Y, _PIXEL, _BEST, _BEFORE, _HERE, _AFTER = range(22 * BLOCK, 30 * BLOCK, BLOCK)
DERIVATIVE, CHANGE, _EXPECTED, _ENERGY, _SUITS, _PROFILE, _END = (BLOCK * np.cumsum([30, 3, 4, 4, 7, 7, 32])).tolist()
"""Each has several rows. DERIVATIVE is the offset's by the pose's columns, and CHANGE the unit change of colour."""

# A point with less depth than this is too near the horizon. The centre has a depth of 1.
_NEAR_HORIZON = np.float32(0.15)
# An edge of the expected polarity counts nearly double, and one of the other polarity hardly counts.
_POLARITY_WEIGHT = np.float32(0.9)
_ASIDE = np.float32(1.5)  # An edge's slant is measured this many pixels along it, either way.
_ALONG_NORMAL = np.array([(k - _REACH - 0.5, 0) for k in range(_GAPS + 1)], np.float32)
_ALONG_EDGE = np.array([(0, _ASIDE), (0, -_ASIDE)], np.float32)
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


@helper
def workspace() -> Array:
    return np.zeros(_END, np.float32)


@helper
def load(points: Array, first: int, last: int, anchor: Array, most: int, w: Array) -> tuple[int, int]:
    """Take up to ``most`` points near the anchor. Returns how many, and the row to go on from."""
    count, row, most = 0, first, min(most, BLOCK)
    while row < last and count < most:
        if (points[row, edges.X] - anchor[0]) ** 2 + (points[row, edges.Y] - anchor[1]) ** 2 <= anchor[2] ** 2:
            for column in range(edges.COLOUR_STEP + 3):
                w[np.uint64(column * BLOCK + count)] = points[np.uint64(row), column]
            count += 1
        row += 1
    return count, row


@helper
def _project(pose: Array, shrink: float, width: int, height: int, dilation: float, n: int, w: Array) -> None:
    a, b, c = np.float32(pose[0, 0] * shrink), np.float32(pose[0, 1] * shrink), np.float32(pose[0, 2] * shrink)
    d, e, f = np.float32(pose[1, 0] * shrink), np.float32(pose[1, 1] * shrink), np.float32(pose[1, 2] * shrink)
    g, h, k = np.float32(pose[2, 0]), np.float32(pose[2, 1]), np.float32(pose[2, 2])
    right, bottom, outward = np.float32(width - 1.5), np.float32(height - 1.5), np.float32(dilation * shrink)
    for i in range(n):
        u, v = w[X + i], w[Y + i]
        depth = g * u + h * v + k
        x, y = (a * u + b * v + c) / depth, (d * u + e * v + f) / depth
        xu, xv, yu, yv = a - x * g, b - x * h, d - y * g, e - y * h
        along_x, along_y = xv * w[NORMAL_X + i] - xu * w[NORMAL_Y + i], yv * w[NORMAL_X + i] - yu * w[NORMAL_Y + i]
        gain = (_ONE if xu * yv > xv * yu else -_ONE) / np.sqrt(
            along_x * along_x + along_y * along_y + np.float32(1e-20)
        )
        across, down = along_y * gain, -along_x * gain
        w[PLACE_X + i], w[PLACE_Y + i], w[_ACROSS + i], w[_DOWN + i] = x, y, across, down
        w[DERIVATIVE + i], w[DERIVATIVE + BLOCK + i] = (
            (across * xu + down * yu) / depth,
            (across * xv + down * yv) / depth,
        )
        w[DERIVATIVE + 2 * BLOCK + i] = (across * (c - x * k) + down * (f - y * k)) / depth
        w[_INSIDE + i] = (x >= _HALF) & (x < right) & (y >= _HALF) & (y < bottom) & (depth > _NEAR_HORIZON)
        w[_DILATION + i] = outward if w[RELIABILITY + i] > 0 else _ZERO


@inlined
def _between(flat: Array, at: int, beside: int, below: int, across: float, down: float) -> float:
    upper = flat[at] + across * (flat[at + beside] - flat[at])
    lower = flat[at + below] + across * (flat[at + below + beside] - flat[at + below])
    return upper + down * (lower - upper)


@helper
def _fetch(packed: PackedPyramid, octave: int, steps: Array, n: int, w: Array) -> None:
    """Fill the profile with the channels at some ``steps``, each along the normal and along the edge."""
    origin, width, height = packed.octaves[octave, 0], packed.octaves[octave, 1], packed.octaves[octave, 2]
    right, bottom, stride = np.float32(width - 2), np.float32(height - 2), np.uint64(packed.channels.shape[1])
    flat, below, words = (
        packed.channels.ravel()[origin * packed.channels.shape[1] :],
        stride * np.uint64(width),
        w.view(np.uint32),
    )
    for k in range(len(steps)):
        ahead, aside, out = steps[k, 0], steps[k, 1], np.uint64(_PROFILE + 4 * k * BLOCK)
        for i in range(n):
            step = ahead + w[_DILATION + i]
            x = w[PLACE_X + i] + step * w[_ACROSS + i] - aside * w[_DOWN + i]
            y = w[PLACE_Y + i] + step * w[_DOWN + i] + aside * w[_ACROSS + i]
            x, y = x if x > _ZERO else _ZERO, y if y > _ZERO else _ZERO
            left, top = np.floor(x if x < right else right), np.floor(y if y < bottom else bottom)
            w[_AT_X + i], w[_AT_Y + i] = min(x - left, _ONE), min(y - top, _ONE)
            words[_PIXEL + i] = np.int32(top) * np.int32(width) + np.int32(left)
        if packed.depth == 1:
            for j in range(np.uint64(n)):
                at, across, down = (
                    np.uint64(words[np.uint64(_PIXEL) + j]),
                    w[np.uint64(_AT_X) + j],
                    w[np.uint64(_AT_Y) + j],
                )
                w[out + j] = _between(flat, at, stride, below, across, down)
            continue
        for j in range(np.uint64(n)):
            at, across, down = (
                np.uint64(words[np.uint64(_PIXEL) + j]) * stride,
                w[np.uint64(_AT_X) + j],
                w[np.uint64(_AT_Y) + j],
            )
            for c in range(4):
                if c < 3 or packed.depth == 4:
                    w[out + j + np.uint64(c * BLOCK)] = _between(flat, at + np.uint64(c), stride, below, across, down)


@helper
def _choose(depth: int, slack: float, n: int, w: Array) -> None:
    """The best peak of each profile goes to `_BEST`, which is 0 for none; its neighbours and its change with it."""
    for k in range(_GAPS):
        energy, suits = np.uint64(_ENERGY + k * BLOCK), np.uint64(_SUITS + k * BLOCK)
        for i in range(np.uint64(n)):
            w[energy + i], w[suits + i] = 1e-6, 0
        for c in range(depth):
            near, far = np.uint64(_PROFILE + (4 * k + c) * BLOCK), np.uint64(_PROFILE + (4 * k + 4 + c) * BLOCK)
            expected = np.uint64(_EXPECTED + c * BLOCK)
            for i in range(np.uint64(n)):
                change = w[far + i] - w[near + i]
                w[energy + i] += change * change
                w[suits + i] += change * w[expected + i]
    for i in range(n):
        best, best_preference = _ZERO, _ZERO
        for k in range(1, _GAPS - 1):
            here = w[_ENERGY + k * BLOCK + i]
            preference = (np.sqrt(here) + _POLARITY_WEIGHT * w[_SUITS + k * BLOCK + i]) / np.float32(
                1 + ((k - _REACH) / slack) ** 2
            )
            is_best = (
                (here > w[_ENERGY + (k - 1) * BLOCK + i])
                & (here >= w[_ENERGY + (k + 1) * BLOCK + i])
                & (preference > best_preference)
            )
            best, best_preference = np.float32(k) if is_best else best, preference if is_best else best_preference
        w[_BEST + i] = best
    for i in range(n):
        k = int(max(w[_BEST + i], _ONE))
        at, row = np.uint64(_ENERGY + k * BLOCK + i), np.uint64(BLOCK)
        w[_BEFORE + i], w[_HERE + i], w[_AFTER + i] = w[at - row], w[at], w[at + row]
        for c in range(depth):
            near = np.uint64(_PROFILE + (4 * k + c) * BLOCK + i)
            w[np.uint64(CHANGE + c * BLOCK + i)] = w[near + np.uint64(4 * BLOCK)] - w[near]


@helper
def read(packed: PackedPyramid, octave: int, pose: Array, appearance: Any, slack: float, count: int, w: Array) -> None:
    """Seek the edges for the points that `load` took. A near edge that suits the `APPEARANCE` is preferred."""
    origin, width, height = packed.octaves[octave, 0], packed.octaves[octave, 1], packed.octaves[octave, 2]
    # The count is rounded up to whole vectors, and the spare entries do no harm.
    n, polarity = -(-count // 8) * 8, np.float32(appearance.polarity)
    _project(pose, 1 / (1 << octave), width, height, appearance.edge_dilation, n, w)
    if min(width, height) < 3:
        w[OFFSET : POLARITY + BLOCK], w[SALIENCE : SALIENCE + BLOCK] = 0, -1
        return
    for c in range(3):
        contrast = np.float32(appearance.outline_contrast[c])
        for i in range(n):
            w[_EXPECTED + c * BLOCK + i] = contrast if w[OUTER + i] else polarity * w[_COLOUR_STEP + c * BLOCK + i]
    _fetch(packed, octave, _ALONG_NORMAL, n, w)
    _choose(packed.depth, slack, n, w)
    for i in range(n):
        # A parabola through the eighth roots is as good as one through the logarithms, and vectorizes.
        before = np.sqrt(np.sqrt(np.sqrt(w[_BEFORE + i] / w[_HERE + i]))) - _ONE
        after = np.sqrt(np.sqrt(np.sqrt(w[_AFTER + i] / w[_HERE + i]))) - _ONE
        offset = w[_BEST + i] - np.float32(_REACH) + _HALF * (before - after) / min(before + after, np.float32(-1e-6))
        is_found = (w[_BEST + i] > 0) & (w[_INSIDE + i] > 0)
        w[OFFSET + i], w[_HERE + i] = offset if is_found else _ZERO, np.sqrt(w[_HERE + i]) if is_found else _ZERO
        w[_DILATION + i] += w[OFFSET + i]
    _fetch(packed, octave, _ALONG_EDGE, n, w)
    for i in range(n):
        slant, agreeing, gain = _ZERO, _ZERO, _ONE / w[_HERE + i] if w[_HERE + i] > 0 else _ZERO
        for c in range(4):  # Other colours that change along the edge belong to the background.
            change = w[CHANGE + c * BLOCK + i] * gain
            slant += (w[_PROFILE + c * BLOCK + i] - w[_PROFILE + (4 + c) * BLOCK + i]) * change
            agreeing += change * w[_COLOUR_STEP + c * BLOCK + i] if c < 3 else _ZERO
            w[CHANGE + c * BLOCK + i] = change
        w[SLANT + i], w[POLARITY + i] = slant * gain / (_ASIDE + _ASIDE), agreeing
    contrasts, pixels = packed.local_contrast[origin:], w.view(np.uint32)
    for i in range(n):
        w[SALIENCE + i] = w[_HERE + i] / contrasts[pixels[_PIXEL + i]] if w[_INSIDE + i] else -_ONE
