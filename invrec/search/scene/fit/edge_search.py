"""Looking for a template's edges in an image, under many poses."""

from typing import NamedTuple

import numpy as np

from invrec.geometry.compiled import helper, inlined, kernel
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import radius_at
from invrec.search.scene.edges import (
    INFORMATION,
    INFORMATION_POWER,
    LARGEST_RADIUS,
    NORMAL_X,
    NORMAL_Y,
    SIZE_STEP,
    Edges,
    X,
    Y,
)
from invrec.search.scene.fit import normals
from invrec.search.scene.fit.normals import BLOCK, CHANGE, DERIVATIVE, OFFSET, POLARITY, RELIABILITY, SALIENCE, SLANT
from invrec.search.scene.pyramid import FULL_SALIENCE, PackedPyramid


class Settings(NamedTuple):
    quick_points: int = 48  # A proposal is screened on this many points.
    first_points: int = 14  # A proposal that is no better than chance after this many points is given up.
    quick_slack: float = 1.5  # A proposal may miss by this many pixels.
    # At this cosine of the doubled angle, directions do not agree at all. They are then 27 degrees apart.
    widest_cosine: float = 0.6
    by_chance: float = 0.13  # The directions agree this well at any place, by chance.
    # A direction may miss by this many radians. That is looser than in the evidence, since the pose is still rough.
    slant_spread: float = 0.4
    offset_spread: float = 1.8  # An edge may miss by this many pixels, for the same reason.
    outside_weight: float = 1 / 3  # A point outside the image counts as this share of a missed one.
    missing_power: float = 0.7  # The quick score falls as this power of the agreement, as the evidence does.


SETTINGS = Settings()

FINEST = 1.25 * LARGEST_RADIUS
"""The largest radius, in an octave's pixels, at which an object is read."""


def everywhere(count: int) -> Array:
    """Anchors that reach every point of a template."""
    return np.full((count, 3), (0.0, 0.0, 2.0))


@inlined
def _scale(radius: float, wanted: float, radii: Array, packed: PackedPyramid) -> tuple[int, int]:
    """The finest octave that shows the object no larger than wanted, and the template's size that is nearest."""
    limit, octave, size = min(wanted, radii[0] * SIZE_STEP), 0, 0
    while (radius > limit or octave < packed.finest) and octave < len(packed.octaves) - 1:
        radius, octave = radius / 2, octave + 1
    while size < len(radii) - 1 and radii[size] * radii[size + 1] > radius * radius:
        size += 1
    return octave, size


@inlined
def _projected(pose: Array, shrink: float, point: Array) -> tuple[float, float, float, float, float]:
    """A point's place and unit normal in an octave, and its depth."""
    x, y, along_x, along_y = point[X], point[Y], -point[NORMAL_Y], point[NORMAL_X]
    depth = pose[2, 0] * x + pose[2, 1] * y + pose[2, 2]
    u, v = (
        (pose[0, 0] * x + pose[0, 1] * y + pose[0, 2]) / depth,
        (pose[1, 0] * x + pose[1, 1] * y + pose[1, 2]) / depth,
    )
    a, b = pose[0, 0] - u * pose[2, 0], pose[0, 1] - u * pose[2, 1]
    c, d = pose[1, 0] - v * pose[2, 0], pose[1, 1] - v * pose[2, 1]
    du, dv = a * along_x + b * along_y, c * along_x + d * along_y
    gain = (1 if a * d > b * c else -1) / np.sqrt(du * du + dv * dv + 1e-20)
    return u * shrink, v * shrink, dv * gain, -du * gain, depth


@kernel
def scales_for(packed: PackedPyramid, edges: Edges, templates: Array, poses: Array, wanted: Array) -> Array:
    """The octave in which each pose is read, and its template's size there: (n, 2)."""
    scales = np.empty((len(poses), 2), np.int64)
    for n in range(len(poses)):
        scales[n, 0], scales[n, 1] = _scale(radius_at(poses[n], 0.0, 0.0), wanted[n], edges.radii[templates[n]], packed)
    return scales


@kernel
def quick_scores(
    packed: PackedPyramid, edges: Edges, templates: Array, poses: Array, anchors: Array, wanted: Array
) -> Array:
    """How well the directions of a few points near each anchor agree with the image's, beyond chance."""
    quick_scores, directions = np.zeros(len(poses)), packed.directions
    for n in range(len(poses)):
        pose, template = poses[n], templates[n]
        radius = radius_at(pose, anchors[n, 0], anchors[n, 1])
        octave, size = _scale(radius, wanted[n], edges.radii[template], packed)
        origin, width, height = packed.octaves[octave, 0], packed.octaves[octave, 1], packed.octaves[octave, 2]
        first, last = edges.spans[template, size, 0], edges.spans[template, size, 1]
        shrink, total, weight, count, row = 1 / (1 << octave), 0.0, 0.0, 0, first
        while row < last and count < SETTINGS.quick_points:
            point = edges.points[row]
            row += 1
            if (point[X] - anchors[n, 0]) ** 2 + (point[Y] - anchors[n, 1]) ** 2 > anchors[n, 2] ** 2:
                continue
            x, y, normal_x, normal_y, _ = _projected(pose, shrink, point)
            count, share = count + 1, np.sqrt(point[INFORMATION])
            weight += share
            best = 0.0
            if 2 <= x < width - 3 and 2 <= y < height - 3:
                cos, sin = normal_x * normal_x - normal_y * normal_y, 2 * normal_x * normal_y
                for step in (-SETTINGS.quick_slack, 0.0, SETTINGS.quick_slack):
                    pixel = origin + int(y + 0.5 + step * normal_y) * width + int(x + 0.5 + step * normal_x)
                    along = directions[pixel, 0] * cos + directions[pixel, 1] * sin
                    best = max(best, along - SETTINGS.widest_cosine * directions[pixel, 2])
            total += share * (best / (FULL_SALIENCE * (1 - SETTINGS.widest_cosine)) - SETTINGS.by_chance)
            if count == SETTINGS.first_points and total < SETTINGS.by_chance * weight:
                break
        if total > 0:
            quick_scores[n] = total / np.sqrt(weight * (row - first) / (last - first))
    return quick_scores


class Readings(NamedTuple):
    """What the image shows at the edge points of several poses, end to end."""

    places: Array
    """The places are (n, 2), in the octave's pixels."""
    offsets: Array
    slants: Array
    saliences: Array
    """These three are as in `normals`."""
    starts: Array
    scales: Array
    """These are each pose's octave, and its template's size."""


@kernel
def read(
    packed: PackedPyramid,
    edges: Edges,
    templates: Array,
    poses: Array,
    wanted: Array,
    appearances: Array,
    most: int,
    slack: float,
) -> Readings:
    """Seek the first points of each template, up to ``most``, along their normals, within about ``slack`` pixels."""
    starts, scales = np.zeros(len(poses) + 1, np.int64), scales_for(packed, edges, templates, poses, wanted)
    for n in range(len(poses)):
        span = edges.spans[templates[n], scales[n, 1]]
        starts[n + 1] = starts[n] + min(span[1] - span[0], most)
    places, columns = np.empty((starts[-1], 2), np.float32), np.empty((3, starts[-1]), np.float32)
    w, anchor = normals.workspace(), np.array([0.0, 0.0, np.inf])
    for n in range(len(poses)):
        row, out = edges.spans[templates[n], scales[n, 1], 0], starts[n]
        while out < starts[n + 1]:
            count, row = normals.load(edges.points, row, len(edges.points), anchor, starts[n + 1] - out, w)
            if not count:
                break
            normals.read(packed, scales[n, 0], poses[n], appearances[n], slack, count, w)
            for i in range(count):
                places[out + i, 0], places[out + i, 1] = w[normals.PLACE_X + i], w[normals.PLACE_Y + i]
                columns[0, out + i], columns[1, out + i], columns[2, out + i] = (
                    w[OFFSET + i],
                    w[SLANT + i],
                    w[SALIENCE + i],
                )
            out += count
    return Readings(places, columns[0], columns[1], columns[2], starts, scales)


@helper
def _add_block(w: Array, count: int, slack: float, terms: Array, equations: Array, sums: Array) -> None:
    """Add a block's points to the normal equations and to ``sums``.

    The sums are the quick score, the weights seen and sought, the inner weight and polarity, the outer weight, and
    three channels of contrast.
    """
    zero, one, near = np.float32(0), np.float32(1), np.float32(1 / slack**2)
    quick_score = seen = sought = inner = polarity = outer = first = second = third = zero
    for i in range(count):
        edge, share = min(max(w[SALIENCE + i], zero), one), np.sqrt(w[normals.INFORMATION + i])
        slant, offset = (
            one + w[SLANT + i] * w[SLANT + i] * np.float32(SETTINGS.slant_spread**-2),
            w[OFFSET + i] * w[OFFSET + i],
        )
        misfit, loose = slant * (one + offset * near), slant + offset * np.float32(SETTINGS.offset_spread**-2)
        weight, agreement = edge / (misfit * misfit), edge / (loose * loose)
        quick_score, seen = (
            quick_score + agreement * w[normals.IF_SEEN + i],
            seen + agreement * share * w[RELIABILITY + i],
        )
        sought += share * (np.float32(SETTINGS.outside_weight) if w[SALIENCE + i] < 0 else w[RELIABILITY + i])
        on_outline = weight * w[normals.OUTER + i]
        inner, polarity = inner + weight - on_outline, polarity + (weight - on_outline) * w[POLARITY + i]
        outer, first = outer + on_outline, first + on_outline * w[CHANGE + i]
        second, third = second + on_outline * w[CHANGE + BLOCK + i], third + on_outline * w[CHANGE + 2 * BLOCK + i]
        root = np.sqrt(weight)
        for axis in range(3):
            slope = root * w[DERIVATIVE + axis * BLOCK + i] if weight > 0 else zero
            terms[3 * axis * BLOCK + i], terms[(3 * axis + 1) * BLOCK + i] = (
                slope * w[normals.X + i],
                slope * w[normals.Y + i],
            )
            terms[(3 * axis + 2) * BLOCK + i] = slope
        terms[8 * BLOCK + i], terms[9 * BLOCK + i] = root if w[RELIABILITY + i] > 0 else zero, root * w[OFFSET + i]
    for column, value in enumerate((quick_score, seen, sought, inner, polarity, outer, first, second, third)):
        sums[column] += value
    padded = -(-count // 32) * 32
    for a in range(10):
        terms[a * BLOCK + count : a * BLOCK + padded] = 0
    for a in range(9):
        for b in range(a, 10):
            total, left, right = zero, np.uint64(a * BLOCK), np.uint64(b * BLOCK)
            for i in range(np.uint64(padded)):
                total += terms[left + i] * terms[right + i]
            equations[a, b] += total
            equations[b, a] = equations[a, b]


@kernel
def normal_equations(
    packed: PackedPyramid,
    edges: Edges,
    templates: Array,
    poses: Array,
    anchors: Array,
    wanted: Array,
    appearances: Array,
    most: int,
    slack: float,
) -> tuple[Array, Array, Array, Array]:
    """Return a step's equations, the quick score, the agreement and the octave, from ``most`` points near each anchor.

    The unknowns are the first eight entries of a matrix that is applied before the pose, the dilation, and the offset.
    The colours of ``appearances`` are brought up to date.
    """
    equations, quick_scores, agreements = np.zeros((len(poses), 10, 10)), np.zeros(len(poses)), np.zeros(len(poses))
    octaves, w, terms = np.empty(len(poses), np.int64), normals.workspace(), np.zeros(10 * BLOCK, np.float32)
    for n in range(len(poses)):
        template, sums, taken = templates[n], np.zeros(9), 0
        octaves[n], size = _scale(radius_at(poses[n], 0.0, 0.0), wanted[n], edges.radii[template], packed)
        row = first = edges.spans[template, size, 0]
        last = edges.spans[template, size, 1]
        while row < last and taken < most:
            count, row = normals.load(edges.points, row, last, anchors[n], most - taken, w)
            normals.read(packed, octaves[n], poses[n], appearances[n], slack, count, w)
            _add_block(w, count, slack, terms, equations[n], sums)
            taken += count
        agreements[n], appearances[n].polarity = sums[1] / (sums[2] + 1e-9), sums[4] / (sums[3] + 1)
        quick_scores[n] = (
            sums[0] / max(taken, 1) * agreements[n] ** SETTINGS.missing_power * (last - first) ** INFORMATION_POWER
        )
        for c in range(3):
            appearances[n].outline_contrast[c] = sums[6 + c] / (sums[5] + 1)
    return equations, quick_scores, agreements, octaves
