"""The model of chance: how unlikely it is that an image's edges follow an example's as well as they do.

Evidence is in nats. Each point that agrees adds as much as it tells beyond its neighbours, so lines and circles add
little. What is missing discounts the sum, and the inside raises it. Among N proposals, chance offers about ln N.
"""

from typing import Any, NamedTuple

import numpy as np

from invrec.geometry.matrices import Array, determinant, rotation_of, stretches
from invrec.search.scene.candidates import Candidate, EdgeMatches
from invrec.search.scene.edges import OUTER, RELIABILITY
from invrec.search.scene.fit.gradients import PIXEL_FOR_PIXEL
from invrec.search.scene.fit.support import Tally, tally_of
from invrec.search.views_allowed import off_zoom


class Settings(NamedTuple):
    """These are set together, so that chance fits in photographs become e times rarer with each further nat."""

    nats: float = 0.65  # A point that agrees, and does not follow from its neighbours, adds this many nats.
    # The sum is multiplied by this power of the agreement, so that what is missing discounts it.
    missing_power: float = 0.85
    missing_power_occluded: float = 0.35  # This power replaces it where parts may be hidden.
    # The sum falls as this power of the share in the image, since a pose can put what does not suit it out of sight.
    outside_power: float = 1.8
    usual_radius: float = 50.0  # An object with this radius in pixels has a gain of 1.
    # The gain grows as this power of the radius. A small object has more places to be, and fewer pixels to be wrong in.
    size_power: float = 0.25
    # An unbroken outline gains this much where nothing may be hidden, since chance seldom follows all of one.
    unbroken_gain: float = 0.25
    usual_foreshortening: float = 1.35  # This foreshortening has a gain of 1. It is a tilt of about 42 degrees.
    # The gain falls as this power of the foreshortening, since chance has many more steep views to choose from.
    steepness_power: float = 0.5
    even_gain: float = 0.4  # This is the logarithm of the gain for a plain part whose inside is wholly even.
    texture_gain: float = 2.6  # The logarithm of the gain grows at this rate with the correlation of the texture.
    chance_texture: float = 0.36  # This correlation has a gain of 1, since chance fits reach it.
    # This correlation of the gradients has a gain of 1. It is as common by chance as in weak true fits.
    usual_correlation: float = 0.4
    near_copy: float = 0.9  # From this correlation on, the gain also grows as the unexplained energy falls.
    least_unexplained: float = 0.02  # Resampling alone leaves this share of the gradients' energy unexplained.
    # A scale within this logarithm counts as the example's own, since a small object is measured no better.
    own_size: float = 0.08
    own_rotation: float = 5.0  # A rotation within this many degrees counts as the example's own.
    # A copy that is `PIXEL_FOR_PIXEL` gets this many nats, which is more than chance offers in the largest image.
    exact_nats: float = 24.0
    # This share of its edge points must lie in the image, since the border may leave only one straight line.
    all_within: float = 0.9
    # Unrelated textures reach this score at their best rotation, so the belief there is a half.
    half_texture: float = 0.35
    texture_spread: float = 0.07  # The belief rises over this range of scores.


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
    has_own_rotation = (determinant(linear) > 0) & (np.abs(rotation_of(linear)) < SETTINGS.own_rotation)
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
    """Return the share of the outline that is seen. A whole image's border need not show, so its other edges count."""
    is_expected = edges.points[:, RELIABILITY] > 0
    is_outline = is_expected & (edges.points[:, OUTER] > 0)
    # Where its pixels show that nothing is missing, an edge counts as seen however faint it is.
    is_seen = ~edges.outside if is_uncovered else edges.support > 0.5
    counted = is_seen[is_outline if is_outline.any() else is_expected]
    return float(counted.mean()) if len(counted) else 1.0
