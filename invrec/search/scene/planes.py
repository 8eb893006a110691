"""Sums over the small planes of a residual map. They are compiled, since each call of numpy costs more than a sum."""

import numpy as np

from invrec.geometry.compiled import helper, kernel
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import blur

_PROBE_BLUR = 1.5  # Pixels of further blur, whose effect on the gradients shows how sharp an image is.


def packed(plane: Array) -> Array:
    """Return it as the kernels take it, so that each is compiled for one type only."""
    return np.ascontiguousarray(plane, np.float32)


def gradient(plane: Array) -> Array:
    """Central differences as complex numbers, x + iy. They are zero across the border."""
    return _gradient(packed(plane))


def energy(gradients: Array) -> Array:
    return (gradients * gradients.conj()).real


def edge_width(plane: Array, weights: Array) -> float:
    """The variance, in squared pixels, of the Gaussian that blurs a plane's edges.

    A blurred step's gradient energy is inversely proportional to its width, so a known further blur reveals that width.
    """
    planes = plane, blur(plane, _PROBE_BLUR, repeat_border=True)
    sharp, soft = (_gradient_energy(packed(each), packed(weights)) + 1e-9 for each in planes)
    return _PROBE_BLUR**2 / max((sharp / soft) ** 2 - 1, 0.1)


def moments(first: Array, second: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted means and covariance of some planes: one that is ``first``, and the channels of the ``second``."""
    count = weights.size
    return _moments(packed(first).ravel(), packed(second).reshape(count, -1), packed(weights).ravel())


def correlation(first: Array, second: Array, weights: Array) -> float:
    (own, shared), (_, other) = moments(first, second, weights)[1].tolist()
    return float(shared / (own * other + 1e-12) ** 0.5)


@kernel
def _gradient(plane: Array) -> Array:
    height, width = plane.shape
    out = np.empty((height, width), np.complex64)
    for y in range(height):
        is_inner = 0 < y < height - 1
        above, row, below = plane[y - is_inner], plane[y], plane[y + is_inner]
        for x in range(width):
            across = row[x + 1] - row[x - 1] if 0 < x < width - 1 else np.float32(0)
            out[y, x] = complex(np.float32(0.5) * across, np.float32(0.5) * (below[x] - above[x]))
    return out


@kernel
def _gradient_energy(plane: Array, weights: Array) -> float:
    """The weighted sum of the squared `gradient`, which is never stored."""
    total = 0.0
    for y in range(len(plane)):
        is_inner = 0 < y < len(plane) - 1
        above, row, below, weight = plane[y - is_inner], plane[y], plane[y + is_inner], weights[y]
        in_row = np.float32(0)
        for x in range(len(row)):
            in_row += weight[x] * (below[x] - above[x]) * (below[x] - above[x])
        for x in range(len(row) - 2):
            in_row += weight[x + 1] * (row[x + 2] - row[x]) * (row[x + 2] - row[x])
        total += float(in_row)
    return total / 4


@kernel
def total_energy(gradients: Array, weights: Array) -> float:
    total = 0.0
    for y in range(len(weights)):
        for x in range(weights.shape[1]):
            total += weights[y, x] * (gradients[y, x].real ** 2 + gradients[y, x].imag ** 2)
    return total


@helper
def _weighted_sum(first: Array, second: Array, weights: Array) -> np.float32:
    total = np.float32(0)
    for i in range(len(weights)):
        total += (weights[i] + np.float32(1e-9)) * first[i] * second[i]
    return total


@kernel
def _moments(first: Array, second: Array, weights: Array) -> tuple[Array, Array]:
    count, ones = second.shape[1] + 1, np.ones(len(weights), np.float32)
    centred, total = np.empty((count, len(weights)), np.float32), _weighted_sum(ones, ones, weights)
    means, covariance = np.empty(count), np.empty((count, count))
    for p in range(count):
        row = centred[p]
        for i in range(len(row)):
            row[i] = second[i, p - 1] if p else first[i]
        means[p] = mean = _weighted_sum(row, ones, weights) / total
        for i in range(len(row)):
            row[i] -= mean
        for q in range(p + 1):
            covariance[p, q] = covariance[q, p] = _weighted_sum(row, centred[q], weights) / total
    return means, covariance
