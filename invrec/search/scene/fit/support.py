"""How the image's edges support each edge point of an example: by itself, and with the stretch of edge round it."""

from typing import Any, NamedTuple

import numpy as np

from invrec.geometry.compiled import helper, kernel
from invrec.geometry.matrices import Array
from invrec.search.scene.edges import IF_MISSED, IF_SEEN, NORMAL_X, NORMAL_Y, SPACING
from invrec.search.scene.fit.edge_search import Readings


class Settings(NamedTuple):
    offset_spread: float = 0.85  # A true edge misses its place by about this many pixels.
    slant_spread: float = 0.25  # It misses its direction by about this many radians.
    full_salience: float = 0.9  # An edge counts in full from this many times the local contrast.
    # Agreement is averaged over this many points. Noise spoils single points, and a wrong shape whole stretches.
    stretch: float = 5.0
    # This is added to the cosine of two normals, so a stretch goes round a corner but not across a stroke.
    round_corners: float = 0.3
    unsupported: float = 0.15  # A stretch has this mean agreement by chance.
    supported: float = 0.5  # A true stretch keeps this mean agreement in noise.


SETTINGS = Settings()


class Tally(NamedTuple):
    """What one reading of an example's points comes to; or arrays of that, for many readings."""

    agreeing: Any
    """The information of the points that agree."""
    agreement: Any
    """Their share of those that should."""
    supported: Any
    """The share that lies in stretches which mostly agree."""
    within: Any
    """The share that lies in the image."""


def own_agreements(readings: Readings) -> Array:
    """Return how well each point agrees with the image, from 0 to 1."""
    misses = (readings.offsets / SETTINGS.offset_spread) ** 2 + (readings.slants / SETTINGS.slant_spread) ** 2
    return np.exp(np.minimum(misses, 40) * -0.5) * np.clip(readings.saliences / SETTINGS.full_salience, 0, 1)


@kernel
def tally_of(points: Array, own: Array, support: Array, outside: Array, excused: Array) -> tuple[float, ...]:
    agreeing = agreement = supported = beyond = 0.0
    sought = total = 1e-6
    for i in range(len(own)):
        weight, counts = points[i, IF_MISSED], not (outside[i] or excused[i])
        agreeing += points[i, IF_SEEN] * own[i] * support[i] * counts
        agreement, sought = agreement + weight * own[i] * counts, sought + weight * (1 if counts else 0.5)
        supported, total, beyond = (
            supported + weight * support[i] * (not outside[i]),
            total + weight,
            beyond + outside[i],
        )
    return agreeing, agreement / sought, supported / total, 1 - beyond / max(len(own), 1)


@kernel
def supports(points: Array, firsts: Array, readings: Readings, own: Array, outside: Array) -> tuple[Array, Array]:
    """Return `EdgeMatches.support` for readings of all points from ``firsts`` on, and a `Tally` for each pose."""
    support, tallies = np.empty_like(own), np.zeros((len(firsts), 4))
    for n in range(len(firsts)):
        first, last = readings.starts[n], readings.starts[n + 1]
        if first == last:
            continue
        known, columns = points[firsts[n] :], np.empty((4, last - first), np.float32)
        for i in range(last - first):
            columns[0, i], columns[1, i] = readings.places[first + i, 0], readings.places[first + i, 1]
            columns[2, i], columns[3, i] = known[i, NORMAL_X], known[i, NORMAL_Y]
        around = _averaged(columns, own[first:last], SETTINGS.stretch * known[0, SPACING])
        for i in range(last - first):
            support[first + i] = min(
                max((around[i] - SETTINGS.unsupported) / (SETTINGS.supported - SETTINGS.unsupported), 0), 1
            )
        sums = tally_of(known, own[first:last], support[first:last], outside[first:last], outside[first:last])
        for column in range(4):
            tallies[n, column] = sums[column]
    return support, tallies


@helper
def _averaged(columns: Array, values: Array, reach: float) -> Array:
    """The mean of ``values`` over the points within ``reach`` that face the same way."""
    x, y, normal_x, normal_y = columns[0], columns[1], columns[2], columns[3]
    means, gain, zero = np.empty(len(x), np.float32), np.float32(1 / reach**2), np.float32(0)
    for i in range(len(x)):
        total = weight = zero
        for j in range(len(x)):
            near = max(np.float32(1) - ((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2) * gain, zero)
            near *= max(
                normal_x[i] * normal_x[j] + normal_y[i] * normal_y[j] + np.float32(SETTINGS.round_corners), zero
            )
            total, weight = total + near * values[j], weight + near
        means[i] = total / weight
    return means
