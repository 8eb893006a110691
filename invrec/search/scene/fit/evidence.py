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
from invrec.search.scene.fit.gradients import PIXEL_FOR_PIXEL


class Settings(NamedTuple):
    """These are set together, so that chance fits in photographs become e times rarer with each further nat."""

    nats: float = 0.65  # for a point that agrees and does not follow from its neighbours
    offset_spread: float = 0.85  # pixels by which a true edge misses its place
    slant_spread: float = 0.25  # radians by which it misses its direction
    full_salience: float = 0.9  # times the contrast round about, from which an edge counts in full
    stretch: float = 5.0  # points: noise spoils single ones, and a wrong shape whole stretches
    # Added to a cosine: a stretch goes on round a corner, but not to the far side of a stroke:
    round_corners: float = 0.3
    unsupported: float = 0.15  # mean agreement of a stretch, that chance gives
    supported: float = 0.5  # and that a true stretch keeps in noise
    missing_power: float = 0.85  # of the agreement: what is missing discounts the sum
    missing_power_occluded: float = 0.35  # the same, where parts may be hidden
    outside_power: float = 1.8  # of the share in the image: a pose can put whatever does not suit it out of sight
    usual_radius: float = 50.0  # pixels, at which size gives no gain
    size_power: float = 0.25  # of the radius: a small object has more places to be, and fewer pixels to be wrong in
    unbroken_gain: float = 0.25  # where nothing may be hidden: chance follows parts of an outline, and seldom all of it
    usual_foreshortening: float = 1.35  # at which the tilt gives no gain; about 42 degrees
    steepness_power: float = 0.5  # of the foreshortening: chance has many more steep views to choose from
    even_gain: float = 0.4  # its logarithm, for a plain part whose inside is wholly even
    texture_gain: float = 2.6  # its logarithm, for a unit of correlation of the texture
    chance_texture: float = 0.36  # the correlation that gives no gain, since chance fits reach it
    # Correlations between which a fine texture, with an edge near every point, becomes a real one:
    no_texture: tuple[float, float] = (0.1, 0.22)
    no_texture_gain: float = 0.3  # the factor below the first of those
    usual_correlation: float = 0.4  # of the gradients; it is as common by chance as in weak true fits
    near_copy: float = 0.9  # a correlation, from which what is left unexplained adds to the gain
    least_unexplained: float = 0.02  # of their energy: resampling alone leaves this much
    # Logarithm of a scale that counts as the example's own; a small object is measured no better:
    own_size: float = 0.08
    own_turn: float = 5.0  # degrees; likewise
    own_size_gain: float = 1.45  # as if a third of the nats that chance offers came from the free size
    rough_fit: tuple[float, float] = (0.5, 0.75)  # correlations between which that gain is earned
    exact_nats: float = 24.0  # that a copy `PIXEL_FOR_PIXEL` gets; more than chance offers in the largest image
    all_within: float = 0.9  # of its edge points; what the border leaves of a template may be one straight line
    # Pixels: up to the first, a stretch makes one simple shape of another:
    pliable_sizes: tuple[float, float] = (20.0, 40.0)
    # Shares of the pixels with no gradient at all, between which an image becomes a drawing:
    drawing: tuple[float, float] = (0.25, 0.4)
    partial: tuple[float, float] = (0.75, 0.9)  # supported shares between which a fit becomes whole
    partial_in_drawing: float = 0.65  # the factor on a partial fit in a drawing, whose few strokes recur
    small_radii: tuple[float, float] = (28.0, 45.0)  # pixels, up to which a part is small, and from which it is not
    usual_pixels: int = 150_000  # of an image in which a small part needs no gain
    usual_chance: float = 9.0  # nats that chance offers in it
    half_texture: float = 0.35  # a texture score that unrelated textures reach at their best turn
    texture_spread: float = 0.07  # of that score, over which the belief rises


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
    """From 0 to 1, how each point agrees with the image."""
    misses = (readings.offsets / SETTINGS.offset_spread) ** 2 + (readings.slants / SETTINGS.slant_spread) ** 2
    return np.exp(np.minimum(misses, 40) * -0.5) * np.clip(readings.saliences / SETTINGS.full_salience, 0, 1)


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
        around = _averaged(columns, own[first:last], SETTINGS.stretch * known[0, SPACING])
        for i in range(last - first):
            support[first + i] = min(
                max((around[i] - SETTINGS.unsupported) / (SETTINGS.supported - SETTINGS.unsupported), 0), 1
            )
        sums = _tally(known, own[first:last], support[first:last], outside[first:last], outside[first:last])
        for column in range(4):
            tallies[n, column] = sums[column]
    return support, tallies


def evidence_of(tally: Tally, radius: Any, gain: Any, occlusion: bool) -> Any:
    """``radius`` is in the pixels of the octave that was read, and ``gain`` from the functions below."""
    complete = tally.agreement ** (SETTINGS.missing_power_occluded if occlusion else SETTINGS.missing_power)
    size = (radius / SETTINGS.usual_radius) ** SETTINGS.size_power
    within = tally.within**SETTINGS.outside_power
    unbroken = 1 if occlusion else 1 + SETTINGS.unbroken_gain * tally.supported**2
    return SETTINGS.nats * tally.agreeing * complete * unbroken * within * size * gain


def without(candidate: Candidate, excused: Array, occlusion: bool) -> float:
    """A candidate's evidence, where the points ``excused`` belong to another object and count neither way."""
    points, _, own, support, outside, pixel = candidate.edges
    tally = Tally(*_tally(points, own, support, outside, excused))
    return float(evidence_of(tally, candidate.radius / pixel, candidate.gain, occlusion))


def gain_of_correlation(correlation: Array, freedom: Array) -> Array:
    """Edges are allowed to miss by most of a pixel, so they cannot tell an exact copy from a fair fit. Pixels can.

    ``freedom`` is from `freedom_of`.
    """
    unexplained = np.maximum(1 - correlation**2, SETTINGS.least_unexplained) / (1 - SETTINGS.near_copy**2)
    gain = np.exp(correlation - SETTINGS.usual_correlation) * np.maximum(unexplained**-0.5, 1)
    return np.minimum(gain, gain ** (1 - freedom))


def gain_of_own_size(linear: Array, correlation: Array) -> Array:
    """Few poses have the example's own size, so chance has little to choose from among them.

    ``linear`` is from the example's pixels to the image's. Text and drawings offer rough fits at that very size, so
    the gain is only for those that correlate well.
    """
    return SETTINGS.own_size_gain ** (_has_own_size(linear) * np.interp(correlation, SETTINGS.rough_fit, (0, 1)))


def least_for(linear: Array, correlation: Array, within: Array) -> Array:
    """The evidence that an exact copy has, at its example's size and turn, however few its edges."""
    is_exact = (correlation > PIXEL_FOR_PIXEL) & (within > SETTINGS.all_within)
    return SETTINGS.exact_nats * (is_exact & _has_own_size(linear) & _has_own_turn(linear))


def _has_own_turn(linear: Array) -> Array:
    return (determinant(linear) > 0) & (np.abs(turn_of(linear)) < SETTINGS.own_turn)


def freedom_of(linear: Array, size: Array) -> Array:
    """From 0 to 1, how far a stretch could have bent a shape of ``size`` pixels to fit, as an o fits a magnifier."""
    return np.interp(size, SETTINGS.pliable_sizes, (1, 0)) * ~_has_own_size(linear)


def _has_own_size(linear: Array) -> Array:
    return np.abs(np.log(stretches(linear))).max(0) < SETTINGS.own_size


def gain_of_drawing(flat_share: float, supported: Array, freedom: Array) -> Array:
    """Text and drawings are made of a few strokes that recur, so they offer more partial and stretched fits."""
    looseness = np.maximum(np.interp(supported, SETTINGS.partial, (1, 0)), freedom)
    return SETTINGS.partial_in_drawing ** (np.interp(flat_share, SETTINGS.drawing, (0, 1)) * looseness)


def gain_of_view(foreshortening: Array) -> Array:
    """There are many more steep views than frontal ones for chance to choose from, and a sliver fits any streak."""
    return (SETTINGS.usual_foreshortening / foreshortening) ** SETTINGS.steepness_power


def gain_of_evenness(evenness: Array) -> Array:
    """An even inside speaks for a plain part. An uneven one is not held against it: logos come striped and shaded."""
    return np.exp(SETTINGS.even_gain * evenness)


def gain_of_smallness(radius: Array, pixels: int) -> Array:
    """Offsets ln N for a small plain part, so that a large image asks no more of it than a crop does.

    It has so few points that its best chance fit hardly grows with N: under 7 nats in 30 megapixels of photographs.
    """
    surplus = max(np.log(pixels / SETTINGS.usual_pixels), 0) / SETTINGS.usual_chance
    return 1 + surplus * np.interp(radius, SETTINGS.small_radii, (1, 0))


def gain_of_texture(correlation: Array) -> Array:
    unlike = np.interp(correlation, SETTINGS.no_texture, (SETTINGS.no_texture_gain, 1))
    return unlike * np.exp(SETTINGS.texture_gain * (correlation - SETTINGS.chance_texture))


def score_of_texture(texture_score: float) -> float:
    """Relief and gloss move the edges inside an object, so its texture may speak for it where they do not."""
    return float(1 / (1 + np.exp((SETTINGS.half_texture - texture_score) / SETTINGS.texture_spread)))


def visible_share(edges: EdgeMatches, is_copy: bool = False) -> float:
    """Of the outline; of all the edges for a whole image, whose border need not show."""
    if is_copy:  # the pixels show that nothing covers it, however faint its edges
        return 1 - np.count_nonzero(edges.outside) / max(len(edges.outside), 1)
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
            near *= max(
                normal_x[i] * normal_x[j] + normal_y[i] * normal_y[j] + np.float32(SETTINGS.round_corners), zero
            )
            total, weight = total + near * values[j], weight + near
        means[i] = total / weight
    return means
