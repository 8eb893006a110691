"""Looking for an template's edges in an image, under many poses."""

import numpy as np

from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.matrices import Array
from invrec.search.scene.edges import (
    COLOUR_STEP,
    INFORMATION,
    LARGEST_RADIUS,
    NORMAL_X,
    NORMAL_Y,
    OUTER,
    RELIABILITY,
    SIZE_STEP,
    Edges,
    X,
    Y,
)
from invrec.search.scene.pyramid import FULL_SALIENCE, PackedPyramid

PLACE_X, PLACE_Y, OFFSET, SLANT, SALIENCE, POLARITY, ROW, CHANGE = range(8)
"""The columns of a reading of one edge point.

The place is where the pose puts it, in the octave's pixels, and OFFSET how far along its normal the image's edge
lies. SLANT is the tangent of the angle between their directions, SALIENCE the edge's strength against its surroundings
(0 for none; negative outside the image), and POLARITY the cosine between their changes of colour. ROW is the
point's in `Edges.points`. CHANGE is the first of three: the image's unit change of colour.
"""
_READING_WIDTH = CHANGE + 3
INFORMATION_POWER = 0.8
"""Below 1, since a long line that agrees is still worth more than a short one."""
FINEST = 1.25 * LARGEST_RADIUS
"""The largest radius, in an octave's pixels, at which an object is read."""

_REACH = 3  # pixels to either side in which an edge is sought
_QUICK_POINTS, _FIRST_POINTS = 48, 14
_QUICK_SLACK = 1.5  # pixels by which a proposal may miss
_WIDEST_COSINE = 0.6  # of the doubled angle: directions 27 degrees apart do not agree at all
_BY_CHANCE = 0.13  # the agreement of directions that any place offers
_NEAR_HORIZON = 0.15  # depth, where that of the centre is 1
_POLARITY_WEIGHT = 0.9  # an edge of the usual polarity counts nearly double, and one of the other hardly at all
_SLANT_SPREAD, _OFFSET_SPREAD = 0.4, 1.8  # radians and pixels: looser than the evidence's, for poses still on their way
_OUTSIDE_WEIGHT, _MISSING_POWER = 1 / 3, 0.7  # how points outside the image, and points not seen, lower a merit
_NEGLIGIBLE = 0.01


def everywhere(count: int) -> Array:
    """Anchors that reach every point of a template."""
    return np.tile((0.0, 0.0, 2.0), (count, 1))


@inlined
def _radius(pose: Array, x: float, y: float) -> float:
    """Pixels for a unit length, at a place on the object."""
    depth = pose[2, 0] * x + pose[2, 1] * y + pose[2, 2]
    volume = (
        pose[0, 0] * (pose[1, 1] * pose[2, 2] - pose[1, 2] * pose[2, 1])
        - pose[0, 1] * (pose[1, 0] * pose[2, 2] - pose[1, 2] * pose[2, 0])
        + pose[0, 2] * (pose[1, 0] * pose[2, 1] - pose[1, 1] * pose[2, 0])
    )
    return np.sqrt(abs(volume / depth**3))


@inlined
def _scale(radius: float, wanted: float, radii: Array, n_octaves: int) -> tuple[int, int]:
    """The finest octave that shows the object no larger than wanted, and the template's size that is nearest."""
    limit, octave, size = min(wanted, radii[0] * SIZE_STEP), 0, 0
    while radius > limit and octave < n_octaves - 1:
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
def quick_merits(
    packed: PackedPyramid, edges: Edges, templates: Array, poses: Array, anchors: Array, wanted: Array
) -> Array:
    """How well the directions of a few points near each anchor agree with the image's, beyond chance."""
    merits, directions = np.zeros(len(poses)), packed.directions
    for n in range(len(poses)):
        pose, template = poses[n], templates[n]
        radius = _radius(pose, anchors[n, 0], anchors[n, 1])
        octave, size = _scale(radius, wanted[n], edges.radii[template], len(packed.octaves))
        origin, width, height = packed.octaves[octave, 0], packed.octaves[octave, 1], packed.octaves[octave, 2]
        first, last = edges.spans[template, size, 0], edges.spans[template, size, 1]
        shrink, total, weight, count, row = 1 / (1 << octave), 0.0, 0.0, 0, first
        while row < last and count < _QUICK_POINTS:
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
                for step in (-_QUICK_SLACK, 0.0, _QUICK_SLACK):
                    pixel = origin + int(y + 0.5 + step * normal_y) * width + int(x + 0.5 + step * normal_x)
                    along = directions[pixel, 0] * cos + directions[pixel, 1] * sin
                    best = max(best, along - _WIDEST_COSINE * directions[pixel, 2])
            total += share * (best / (FULL_SALIENCE * (1 - _WIDEST_COSINE)) - _BY_CHANCE)
            if count == _FIRST_POINTS and total < _BY_CHANCE * weight:
                break
        if total > 0:
            merits[n] = total / np.sqrt(weight * (row - first) / (last - first))
    return merits


@inlined
def _channels_at(channels: Array, origin: int, width: int, x: float, y: float) -> tuple[float, float, float, float]:
    left, top = np.int64(x), np.int64(y)
    right, down, one = np.float32(x - left), np.float32(y - top), np.float32(1)
    a, b, c, d = (one - right) * (one - down), right * (one - down), (one - right) * down, right * down
    i = np.uint64(origin + top * width + left)
    j, k, m = i + np.uint64(1), i + np.uint64(width), i + np.uint64(width + 1)
    return (
        a * channels[i, 0] + b * channels[j, 0] + c * channels[k, 0] + d * channels[m, 0],
        a * channels[i, 1] + b * channels[j, 1] + c * channels[k, 1] + d * channels[m, 1],
        a * channels[i, 2] + b * channels[j, 2] + c * channels[k, 2] + d * channels[m, 2],
        a * channels[i, 3] + b * channels[j, 3] + c * channels[k, 3] + d * channels[m, 3],
    )


@kernel
def read(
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
    """Seek up to ``most`` points near each anchor along their normals.

    Of several edges, one that suits the pose's `APPEARANCE` and lies within ``slack`` pixels is preferred.
    Returns the readings end to end, where each pose's begin, its octave and size, and each reading's derivatives.
    """
    readings = np.zeros((len(poses) * most, _READING_WIDTH), np.float32)
    derivatives = np.zeros((len(poses) * most, 3), np.float32)
    starts, scales = np.zeros(len(poses) + 1, np.int64), np.zeros((len(poses), 2), np.int64)
    profile, energy = np.empty((2 * _REACH + 2, 4), np.float32), np.empty(2 * _REACH + 1, np.float32)
    channels, used = packed.channels, 0
    for n in range(len(poses)):
        pose, template, appearance = poses[n], templates[n], appearances[n]
        octave, size = _scale(_radius(pose, 0.0, 0.0), wanted[n], edges.radii[template], len(packed.octaves))
        origin, width, height = packed.octaves[octave, 0], packed.octaves[octave, 1], packed.octaves[octave, 2]
        shrink, scales[n, 0], scales[n, 1] = 1 / (1 << octave), octave, size
        for row in range(edges.spans[template, size, 0], edges.spans[template, size, 1]):
            point = edges.points[row]
            if (point[X] - anchors[n, 0]) ** 2 + (point[Y] - anchors[n, 1]) ** 2 > anchors[n, 2] ** 2:
                continue
            if used - starts[n] == most:
                break
            x, y, normal_x, normal_y, depth = _projected(pose, shrink, point)
            out, used = used, used + 1
            readings[out, PLACE_X], readings[out, PLACE_Y], readings[out, ROW] = x, y, row
            if not (0.5 <= x < width - 1.5 and 0.5 <= y < height - 1.5 and depth > _NEAR_HORIZON):
                readings[out, SALIENCE] = -1
                continue
            for axis in range(3):
                sideways = normal_x * pose[0, axis] + normal_y * pose[1, axis]
                derivatives[out, axis] = (sideways * shrink - (normal_x * x + normal_y * y) * pose[2, axis]) / depth
            dilation = appearance.edge_dilation * shrink if point[RELIABILITY] > 0 else 0.0
            for k in range(2 * _REACH + 2):
                step = k - _REACH - 0.5 + dilation
                at_x = min(max(x + step * normal_x, 0), width - 1.001)
                at_y = min(max(y + step * normal_y, 0), height - 1.001)
                profile[k, 0], profile[k, 1], profile[k, 2], profile[k, 3] = _channels_at(
                    channels, origin, width, at_x, at_y
                )
            for k in range(2 * _REACH + 1):
                energy[k] = 1e-6
                for c in range(4):
                    energy[k] += (profile[k + 1, c] - profile[k, c]) ** 2
            best, best_merit = 0, 0.0
            for k in range(1, 2 * _REACH):
                if energy[k] > energy[k - 1] and energy[k] >= energy[k + 1]:
                    suits = 0.0
                    for c in range(3):
                        inner = appearance.polarity * point[COLOUR_STEP + c]
                        expected = appearance.outline_contrast[c] if point[OUTER] else inner
                        suits += expected * (profile[k + 1, c] - profile[k, c])
                    merit = (np.sqrt(energy[k]) + _POLARITY_WEIGHT * suits) / (1 + ((k - _REACH) / slack) ** 2)
                    if merit > best_merit:
                        best, best_merit = k, merit
            if not best:
                continue
            before, here, after = np.log(energy[best - 1]), np.log(energy[best]), np.log(energy[best + 1])
            offset = best - _REACH + (before - after) / (2 * (before + after - 2 * here) - 1e-9)
            at_x = min(max(x + (offset + dilation) * normal_x, 1.5), width - 2.501)
            at_y = min(max(y + (offset + dilation) * normal_y, 1.5), height - 2.501)
            ahead = _channels_at(channels, origin, width, at_x - 1.5 * normal_y, at_y + 1.5 * normal_x)
            behind = _channels_at(channels, origin, width, at_x + 1.5 * normal_y, at_y - 1.5 * normal_x)
            strength, along = np.sqrt(energy[best]), 0.0
            for c in range(4):  # other colours that change along the edge belong to the background
                along += (ahead[c] - behind[c]) / 3 * (profile[best + 1, c] - profile[best, c]) / strength
            readings[out, OFFSET] = offset
            readings[out, SLANT] = along / strength
            readings[out, SALIENCE] = (
                strength / packed.local_contrast[origin + int(at_y + 0.5) * width + int(at_x + 0.5)]
            )
            for c in range(3):
                change = (profile[best + 1, c] - profile[best, c]) / strength
                readings[out, CHANGE + c] = change
                readings[out, POLARITY] += change * point[COLOUR_STEP + c]
        starts[n + 1] = used
    return readings[:used], starts, scales, derivatives[:used]


@kernel
def normal_equations(
    points: Array, readings: Array, starts: Array, derivatives: Array, slack: float, appearances: Array
) -> tuple[Array, Array, Array]:
    """For each pose, the normal equations of a step, its merit and its agreement. Its colours go to ``appearances``.

    The unknowns are the first eight entries of a matrix that is applied before the pose, the dilation, and the offset.
    """
    count = len(starts) - 1
    equations, merits, terms = np.zeros((count, 10, 10)), np.zeros(count), np.zeros(10)
    agreements = np.zeros(count)
    for n in range(count):
        inner = outer = 1.0
        seen, sought = 0.0, 1e-9
        for i in range(starts[n], starts[n + 1]):
            point, reading = points[int(readings[i, ROW])], readings[i]
            if reading[SALIENCE] < 0:
                sought += np.sqrt(point[INFORMATION]) * _OUTSIDE_WEIGHT
                continue
            edge, slant, offset = min(reading[SALIENCE], 1), reading[SLANT] ** 2, reading[OFFSET] ** 2
            weight = edge / (1 + slant / _SLANT_SPREAD**2) ** 2 / (1 + offset / slack**2) ** 2
            agreement, share = (
                edge / (1 + slant / _SLANT_SPREAD**2 + offset / _OFFSET_SPREAD**2) ** 2,
                np.sqrt(point[INFORMATION]),
            )
            merits[n] += agreement * point[INFORMATION] ** INFORMATION_POWER
            seen, sought = seen + agreement * share * point[RELIABILITY], sought + share * point[RELIABILITY]
            if weight < _NEGLIGIBLE:
                continue
            if point[OUTER]:
                outer += weight
                for c in range(3):
                    appearances[n].outline_contrast[c] += weight * reading[CHANGE + c]
            else:
                inner += weight
                appearances[n].polarity += weight * reading[POLARITY]
            for axis in range(3):
                terms[3 * axis] = derivatives[i, axis] * point[X]
                terms[3 * axis + 1] = derivatives[i, axis] * point[Y]
                terms[3 * axis + 2] = derivatives[i, axis]
            terms[8], terms[9] = point[RELIABILITY] > 0, reading[OFFSET]
            for a in range(10):
                for b in range(10):
                    equations[n, a, b] += weight * terms[a] * terms[b]
        appearances[n].polarity /= inner
        agreements[n] = seen / sought
        merits[n] *= agreements[n] ** _MISSING_POWER / max(starts[n + 1] - starts[n], 1)
        for c in range(3):
            appearances[n].outline_contrast[c] /= outer
    return equations, merits, agreements
