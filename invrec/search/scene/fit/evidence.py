"""The model of chance: how unlikely it is that an image's edges follow an example's as well as they do.

Evidence is in nats. Each point that agrees adds as much as it tells beyond its neighbours, so lines and circles add
little. What is missing discounts the sum, and the inside raises it. Among N proposals, chance offers about ln N.
"""

from typing import Any, NamedTuple

import numpy as np

from invrec.geometry.compiled import helper, kernel
from invrec.geometry.matrices import Array, determinant, stretches, turn_of
from invrec.search.scene.candidates import Candidate, EdgeMatches
from invrec.search.scene.edges import IF_MISSED, IF_SEEN, NORMAL_X, NORMAL_Y, OUTER, RELIABILITY, SPACING
from invrec.search.scene.fit.edge_search import Readings

# These are set together, so that chance fits in everyday photographs become e times rarer with each further nat.
_NATS = 0.65  # for a point that agrees and does not follow from its neighbours
_OFFSET_SPREAD = 0.85  # pixels
_SLANT_SPREAD = 0.25  # radians
_FULL_SALIENCE = 0.9
_STRETCH = 5.0  # points: noise spoils single ones, and a wrong shape whole stretches
_ROUND_CORNERS = 0.3  # added to a cosine: a stretch goes on round a corner, but not to the far side of a stroke
_UNSUPPORTED, _SUPPORTED = 0.15, 0.5  # the mean agreement of a stretch
_MISSING_POWER, _MISSING_POWER_OCCLUDED = 0.85, 0.35
# A pose that leaves the image can put whatever does not suit it out of sight; less so if the rest is flawless.
_OUTSIDE_POWERS, _FLAWLESS = (1.8, 0.7), (0.75, 0.92)
_USUAL_RADIUS, _SIZE_POWER = 50.0, 0.25  # a small object has more places to be, and fewer pixels to be wrong in
_UNBROKEN_GAIN = 0.25  # where nothing may be hidden: chance follows parts of an outline, and seldom all of it
_USUAL_FORESHORTENING, _STEEPNESS_POWER = 1.35, 0.5
_EVEN_GAIN = 0.4
_TEXTURE_GAIN, _CHANCE_TEXTURE = 2.6, 0.36
_NO_TEXTURE, _NO_TEXTURE_GAIN = (0.1, 0.22), 0.3  # fine texture has an edge near every point, but does not correlate
_USUAL_CORRELATION, _NEAR_COPY = 0.4, 0.9  # of the gradients: the first is as common by chance as in weak true fits
_LEAST_UNEXPLAINED = 0.02  # of their energy: resampling alone leaves this much
_OWN_SIZE, _OWN_TURN = 0.08, 5.0  # a logarithm of scale, and degrees: a small object is measured no better
_OWN_SIZE_GAIN, _OWN_TURN_GAIN = 1.45, 1.1  # as if a third of the nats that chance offers came from the free size
_ROUGH_FIT = (0.5, 0.75)  # correlations between which those gains are earned
_PIXEL_FOR_PIXEL, _EXACT_NATS = 0.99, 24.0  # a correlation; and more than chance offers in the largest image
_ALL_WITHIN = 0.9  # of its edge points; what the border leaves of a template may be one straight line
_PLIABLE_SIZES = (20.0, 40.0)  # pixels: up to the first, a stretch makes one simple shape of another
_DRAWING = (0.25, 0.4)  # shares of the pixels with no gradient at all, between which an image becomes a drawing
_PARTIAL, _PARTIAL_IN_DRAWING = (0.75, 0.9), 0.65  # supported shares between which a fit becomes whole; and the gain
_SMALL_RADII = (28.0, 45.0)  # pixels, up to which a part is small, and from which it is not
_USUAL_PIXELS, _USUAL_CHANCE = 150_000, 9.0  # an image, and what chance offers in it
_HALF_TEXTURE, _TEXTURE_SPREAD = 0.35, 0.07  # unrelated textures reach about the first, at their best turn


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
    """From 0 to 1, how each point agrees with the image."""
    misses = (readings.offsets / _OFFSET_SPREAD) ** 2 + (readings.slants / _SLANT_SPREAD) ** 2
    return np.exp(np.minimum(misses, 40) * -0.5) * np.clip(readings.saliences / _FULL_SALIENCE, 0, 1)


@kernel
def _tally(points: Array, own: Array, support: Array, outside: Array, excused: Array) -> tuple[float, ...]:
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
    """`EdgeMatches.support` for readings of all points from ``firsts`` on, and a `Tally` for each pose."""
    support, tallies = np.empty_like(own), np.zeros((len(firsts), 4))
    for n in range(len(firsts)):
        first, last = readings.starts[n], readings.starts[n + 1]
        if first == last:
            continue
        known, columns = points[firsts[n] :], np.empty((4, last - first), np.float32)
        for i in range(last - first):
            columns[0, i], columns[1, i] = readings.places[first + i, 0], readings.places[first + i, 1]
            columns[2, i], columns[3, i] = known[i, NORMAL_X], known[i, NORMAL_Y]
        around = _averaged(columns, own[first:last], _STRETCH * known[0, SPACING])
        for i in range(last - first):
            support[first + i] = min(max((around[i] - _UNSUPPORTED) / (_SUPPORTED - _UNSUPPORTED), 0), 1)
        sums = _tally(known, own[first:last], support[first:last], outside[first:last], outside[first:last])
        for column in range(4):
            tallies[n, column] = sums[column]
    return support, tallies


def evidence_of(tally: Tally, radius: Any, gain: Any, occlusion: bool) -> Any:
    """``radius`` is in the pixels of the octave that was read, and ``gain`` from the functions below."""
    complete = tally.agreement ** (_MISSING_POWER_OCCLUDED if occlusion else _MISSING_POWER)
    size = (radius / _USUAL_RADIUS) ** _SIZE_POWER
    agreement_within = tally.agreement * (1 + tally.within) / (2 * tally.within + 1e-6)
    within = tally.within ** np.interp(agreement_within, _FLAWLESS, _OUTSIDE_POWERS)
    unbroken = 1 if occlusion else 1 + _UNBROKEN_GAIN * tally.supported**2
    return _NATS * tally.agreeing * complete * unbroken * within * size * gain


def without(candidate: Candidate, excused: Array, occlusion: bool) -> float:
    """A candidate's evidence, where the points ``excused`` belong to another object and count neither way."""
    points, _, own, support, outside, pixel = candidate.edges
    tally = Tally(*_tally(points, own, support, outside, excused))
    return float(evidence_of(tally, candidate.radius / pixel, candidate.gain, occlusion))


def gain_of_correlation(correlation: Array, freedom: Array) -> Array:
    """Edges are allowed to miss by most of a pixel, so they cannot tell an exact copy from a fair fit. Pixels can.

    ``freedom`` is from `freedom_of`.
    """
    unexplained = np.maximum(1 - correlation**2, _LEAST_UNEXPLAINED) / (1 - _NEAR_COPY**2)
    gain = np.exp(correlation - _USUAL_CORRELATION) * np.maximum(unexplained**-0.5, 1)
    return np.minimum(gain, gain ** (1 - freedom))


def gain_of_pose(linear: Array, correlation: Array) -> Array:
    """Few poses have the example's own size, and fewer its turn too, so chance has little to choose from among them.

    ``linear`` is from the example's pixels to the image's. Text and drawings offer rough fits at that very pose, so
    the gain is only for those that correlate well.
    """
    gain = np.where(_has_own_size(linear), _OWN_SIZE_GAIN * _OWN_TURN_GAIN ** _has_own_turn(linear), 1)
    return gain ** np.interp(correlation, _ROUGH_FIT, (0, 1))


def least_for(linear: Array, correlation: Array, within: Array) -> Array:
    """The evidence that an exact copy has, at its example's size and turn, however few its edges."""
    is_exact = (correlation > _PIXEL_FOR_PIXEL) & (within > _ALL_WITHIN)
    return _EXACT_NATS * (is_exact & _has_own_size(linear) & _has_own_turn(linear))


def _has_own_turn(linear: Array) -> Array:
    return (determinant(linear) > 0) & (np.abs(turn_of(linear)) < _OWN_TURN)


def freedom_of(linear: Array, size: Array) -> Array:
    """From 0 to 1, how far a stretch could have bent a shape of ``size`` pixels to fit, as an o fits a magnifier."""
    return np.interp(size, _PLIABLE_SIZES, (1, 0)) * ~_has_own_size(linear)


def _has_own_size(linear: Array) -> Array:
    return np.abs(np.log(stretches(linear))).max(0) < _OWN_SIZE


def gain_of_drawing(flat_share: float, supported: Array, freedom: Array) -> Array:
    """Text and drawings are made of a few strokes that recur, so they offer more partial and stretched fits."""
    looseness = np.maximum(np.interp(supported, _PARTIAL, (1, 0)), freedom)
    return _PARTIAL_IN_DRAWING ** (np.interp(flat_share, _DRAWING, (0, 1)) * looseness)


def gain_of_view(foreshortening: Array) -> Array:
    """There are many more steep views than frontal ones for chance to choose from, and a sliver fits any streak."""
    return (_USUAL_FORESHORTENING / foreshortening) ** _STEEPNESS_POWER


def gain_of_evenness(evenness: Array) -> Array:
    """An even inside speaks for a plain part. An uneven one is not held against it: logos come striped and shaded."""
    return np.exp(_EVEN_GAIN * evenness)


def gain_of_smallness(radius: Array, pixels: int) -> Array:
    """Offsets ln N for a small plain part, so that a large image asks no more of it than a crop does.

    It has so few points that its best chance fit hardly grows with N: under 7 nats in 30 megapixels of photographs.
    """
    surplus = max(np.log(pixels / _USUAL_PIXELS), 0) / _USUAL_CHANCE
    return 1 + surplus * np.interp(radius, _SMALL_RADII, (1, 0))


def gain_of_texture(correlation: Array) -> Array:
    unlike = np.interp(correlation, _NO_TEXTURE, (_NO_TEXTURE_GAIN, 1))
    return unlike * np.exp(_TEXTURE_GAIN * (correlation - _CHANCE_TEXTURE))


def score_of_texture(texture_score: float) -> float:
    """Relief and gloss move the edges inside an object, so its texture may speak for it where they do not."""
    return float(1 / (1 + np.exp((_HALF_TEXTURE - texture_score) / _TEXTURE_SPREAD)))


def visible_share(edges: EdgeMatches) -> float:
    """Of the outline; of all the edges for a whole image, whose border need not show."""
    outline = edges.support[edges.points[:, OUTER] * edges.points[:, RELIABILITY] > 0]
    support = outline if len(outline) else edges.support
    return np.count_nonzero(support > 0.5) / max(len(support), 1)


@helper
def _averaged(columns: Array, values: Array, reach: float) -> Array:
    """The mean of ``values`` over the points within ``reach`` that face the same way."""
    x, y, normal_x, normal_y = columns[0], columns[1], columns[2], columns[3]
    means, gain, zero = np.empty(len(x), np.float32), np.float32(1 / reach**2), np.float32(0)
    for i in range(len(x)):
        total = weight = zero
        for j in range(len(x)):
            near = max(np.float32(1) - ((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2) * gain, zero)
            near *= max(normal_x[i] * normal_x[j] + normal_y[i] * normal_y[j] + np.float32(_ROUND_CORNERS), zero)
            total, weight = total + near * values[j], weight + near
        means[i] = total / weight
    return means
