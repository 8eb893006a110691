"""Fitting points of one outline to others, robustly. Each matrix goes from the points' pixels to an outline's disc.

A point is x, y and its unit normal. Unless outlines are ``sided``, the sign of that normal means nothing.
"""

import numpy as np

from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.matrices import Array
from invrec.geometry.outline_maps import OutlineMaps

_ROUNDING = 0.03  # in radii: within a map cell or two, distance along the outline means nothing
_LEAST_AGREEMENT, _FAR = 0.55, 1e4  # a cosine between two normals, and the squared distance of those with less
_DAMPING = 1e-4  # of the curvature: a line or a circle leaves some parameters open
_SETTLED = 0.002  # share of the cost that is not worth another step


@inlined
def _miss(maps: OutlineMaps, outline: int, m: Array, point: Array, sided: bool) -> tuple[float, ...]:
    """The signed and the squared distance in pixels; then the place in the disc, and the first one's slope there."""
    shrink = 1 / (m[2, 0] * point[0] + m[2, 1] * point[1] + m[2, 2] + 1e-30)
    u = (m[0, 0] * point[0] + m[0, 1] * point[1] + m[0, 2]) * shrink
    v = (m[1, 0] * point[0] + m[1, 1] * point[1] + m[1, 2]) * shrink
    side = maps.nearest.shape[1]
    if not abs(u) + abs(v) < side:
        return _FAR, _FAR, 0.0, 0.0, 0.0, 0.0
    column, row = int(u * maps.cells + side / 2), int(v * maps.cells + side / 2)
    near = maps.points[outline, maps.nearest[outline, min(max(row, 0), side - 1), min(max(column, 0), side - 1)]]
    inward = near[2] * u + near[3] * v
    seen_x = (near[2] * m[0, 0] + near[3] * m[1, 0] - inward * m[2, 0]) * shrink
    seen_y = (near[2] * m[0, 1] + near[3] * m[1, 1] - inward * m[2, 1]) * shrink
    gain = 1 / np.sqrt(seen_x * seen_x + seen_y * seen_y + 1e-20)
    across = ((u - near[0]) * near[2] + (v - near[1]) * near[3]) * gain
    along = max(abs((u - near[0]) * near[3] - (v - near[1]) * near[2]) - _ROUNDING, 0.0) * gain
    agreement = (seen_x * point[2] + seen_y * point[3]) * gain
    is_opposed = (agreement if sided else abs(agreement)) < _LEAST_AGREEMENT
    return across, across * across + along * along + _FAR * is_opposed, u, v, near[2] * gain, near[3] * gain


@kernel
def misfits(maps: OutlineMaps, outlines: Array, matrices: Array, points: Array, sided: bool) -> Array:
    """Each point's signed distance outside each outline, and its squared distance, (2, m, n)."""
    result = np.empty((2, len(outlines), len(points)), np.float32)
    for n in range(len(outlines)):
        for i in range(len(points)):
            miss = _miss(maps, outlines[n], matrices[n], points[i], sided)
            result[0, n, i], result[1, n, i] = miss[0], miss[1]
    return result


@kernel
def fitted(
    maps: OutlineMaps,
    outlines: Array,
    matrices: Array,
    points: Array,
    sided: bool,
    generators: Array,
    tolerance: float,
    steps: int,
) -> tuple[Array, Array, Array]:
    """The matrices after reweighted steps of Gauss and Newton, the points' mean closeness, and whether they settled.

    Closeness is 1 on the outline and a half at ``tolerance``. No fit ends worse than it began.
    """
    best, merits, settled = matrices.copy(), np.full(len(outlines), -1.0), np.zeros(len(outlines), np.bool_)
    width, terms, sums, matrix = len(generators), np.empty(9), np.empty((9, 9)), np.empty((3, 3))
    system, change = np.empty((width, width + 1)), np.empty(9)
    for n in range(len(outlines)):
        for entry in range(9):
            matrix[entry // 3, entry % 3] = matrices[n, entry // 3, entry % 3]
        for remaining in range(steps, -1, -1):
            sums[:], merit = 0, 0.0
            for i in range(len(points)):
                across, squared, u, v, x, y = _miss(maps, outlines[n], matrix, points[i], sided)
                near = 1 / (1 + squared / tolerance**2)
                merit += near / len(points)
                if remaining and squared < _FAR:
                    terms[0], terms[1], terms[2], terms[3], terms[4], terms[5] = x * u, x * v, x, y * u, y * v, y
                    terms[6], terms[7], terms[8] = -(x * u + y * v) * u, -(x * u + y * v) * v, -across
                    for a in range(8):
                        weighted = near * near * terms[a]
                        for b in range(a, 9):
                            sums[a, b] += weighted * terms[b]
            settled[n] = merit - merits[n] < _SETTLED * (1 - merit)
            if merit > merits[n]:
                merits[n] = merit
                for entry in range(9):
                    best[n, entry // 3, entry % 3] = matrix[entry // 3, entry % 3]
            if settled[n] or not remaining:
                break
            _solve(sums, generators, system, change)
            for entry in range(9):
                for k in range(3):
                    matrix[entry // 3, entry % 3] += change[entry // 3 * 3 + k] * best[n, k, entry % 3]
    return best, merits, settled


@inlined
def _solve(sums: Array, generators: Array, system: Array, change: Array) -> None:
    """The change of a matrix's entries within the group, from the upper half of their normal equations."""
    width = len(generators)
    system[:], change[:] = 0, 0
    for p in range(width):
        for a in range(8):
            if generators[p, a]:
                system[p, width] += generators[p, a] * sums[a, 8]
                for q in range(width):
                    for b in range(8):
                        system[p, q] += generators[p, a] * sums[min(a, b), max(a, b)] * generators[q, b]
        system[p, p] += _DAMPING * (system[p, p] + 1e-3 * (sums[2, 2] + sums[5, 5])) + 1e-14
    for p in range(width):  # Gauss and Jordan
        for q in range(width):
            factor = system[q, p] / system[p, p] if q != p else 0.0
            for column in range(p, width + 1):
                system[q, column] -= factor * system[p, column]
    for p in range(width):
        for a in range(8):
            change[a] += generators[p, a] * system[p, width] / system[p, p]
