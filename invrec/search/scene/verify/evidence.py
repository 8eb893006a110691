"""The model of chance: how unlikely it is that an image's edges follow an example's as well as they do.

Evidence is in nats. Each point that agrees adds as much as it tells beyond its neighbours, so lines and circles add
little. What is missing discounts the sum, and the inside raises it. Among N proposals, chance offers about ln N.
"""

from typing import Any, NamedTuple

import numpy as np

from invrec.geometry.matrices import Array, determinant, stretches, turn_of
from invrec.search.scene.candidates import Candidate, EdgeMatches
from invrec.search.scene.edges import OUTER, RELIABILITY
from invrec.search.scene.fit.gradients import PIXEL_FOR_PIXEL
from invrec.search.scene.fit.support import Tally, tally_of
from invrec.search.views_allowed import off_zoom


class Settings(NamedTuple):
    """These are set together, so that chance fits in photographs become e times rarer with each further nat."""

    nats: float = 0.65  # for a point that agrees and does not follow from its neighbours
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
    usual_correlation: float = 0.4  # of the gradients; it is as common by chance as in weak true fits
    near_copy: float = 0.9  # a correlation, from which what is left unexplained adds to the gain
    least_unexplained: float = 0.02  # of their energy: resampling alone leaves this much
    # Logarithm of a scale that counts as the example's own; a small object is measured no better:
    own_size: float = 0.08
    own_turn: float = 5.0  # degrees; likewise
    exact_nats: float = 24.0  # that a copy `PIXEL_FOR_PIXEL` gets; more than chance offers in the largest image
    all_within: float = 0.9  # of its edge points; what the border leaves of a template may be one straight line
    half_texture: float = 0.35  # a texture score that unrelated textures reach at their best turn
    texture_spread: float = 0.07  # of that score, over which the belief rises


SETTINGS = Settings()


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
    tally = Tally(*tally_of(points, own, support, outside, excused))
    return float(evidence_of(tally, candidate.radius / pixel, candidate.gain, occlusion))


def gain_of_correlation(correlation: Array) -> Array:
    """Edges are allowed to miss by most of a pixel, so they cannot tell an exact copy from a fair fit. Pixels can."""
    unexplained = np.maximum(1 - correlation**2, SETTINGS.least_unexplained) / (1 - SETTINGS.near_copy**2)
    return np.exp(correlation - SETTINGS.usual_correlation) * np.maximum(unexplained**-0.5, 1)


def least_for(linear: Array, correlation: Array, within: Array) -> Array:
    """The evidence that an exact copy has, upright and at a usual zoom, however few its edges."""
    is_exact = (correlation > PIXEL_FOR_PIXEL) & (within > SETTINGS.all_within)
    longer, shorter = stretches(linear)
    has_own_size = off_zoom(np.sqrt(longer * shorter)) + np.log(longer / shorter) / 2 < SETTINGS.own_size
    has_own_rotation = (determinant(linear) > 0) & (np.abs(turn_of(linear)) < SETTINGS.own_turn)
    return SETTINGS.exact_nats * (is_exact & has_own_size & has_own_rotation)


def gain_of_view(foreshortening: Array) -> Array:
    """There are many more steep views than frontal ones for chance to choose from, and a sliver fits any streak."""
    return (SETTINGS.usual_foreshortening / foreshortening) ** SETTINGS.steepness_power


def gain_of_evenness(evenness: Array) -> Array:
    """An even inside speaks for a plain part. An uneven one is not held against it: logos come striped and shaded."""
    return np.exp(SETTINGS.even_gain * evenness)


def gain_of_texture(correlation: Array) -> Array:
    return np.exp(SETTINGS.texture_gain * (correlation - SETTINGS.chance_texture))


def score_of_texture(texture_score: float) -> float:
    """Relief and gloss move the edges inside an object, so its texture may speak for it where they do not."""
    return float(1 / (1 + np.exp((SETTINGS.half_texture - texture_score) / SETTINGS.texture_spread)))


def visible_share(edges: EdgeMatches, is_uncovered: bool = False) -> float:
    """Of the outline; of all the edges for a whole image, whose border need not show."""
    if is_uncovered:  # Its pixels show that nothing is missing, however faint its edges.
        return 1 - np.count_nonzero(edges.outside) / max(len(edges.outside), 1)
    outline = edges.support[edges.points[:, OUTER] * edges.points[:, RELIABILITY] > 0]
    support = outline if len(outline) else edges.support
    return np.count_nonzero(support > 0.5) / max(len(support), 1)
