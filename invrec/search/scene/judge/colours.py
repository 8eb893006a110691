"""How the colours at a place differ from an example's. Another edition of a label has other print, but keeps them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.foreground.palette import pixels_at
from invrec.geometry.matrices import Array, project
from invrec.search.scene import look_alikes
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.fit.measure import measured
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    darkest: float = 8.0  # grey levels, below which ratios of colours are noise
    tint: float = 0.15  # of the mean lightness: so much colour may be the lamp's
    compared: int = 64  # look-alikes at one place, counting each turn that their outline allows


SETTINGS = Settings()


class Colours(NamedTuple):
    """As ``docs/calibration.md`` defines them."""

    hue: float = 0.0
    lightness: float = 0.0
    contrast: float = 0.0
    colour_layout: float = 1.0


def colours_at(scene: Scene, template: int, pose: Array) -> Colours:
    gallery, image = scene.gallery, scene.image
    pixels, is_within = pixels_at(image, project(pose, gallery.inner_points[template].astype(float)))
    known = gallery.inner_colours(template)
    if known is None or not is_within.any():
        return Colours()
    pixels = pixels * (255 / scene.white)
    pair = [np.broadcast_to(each, (len(each), 3)).clip(0) + SETTINGS.darkest for each in (known[is_within], pixels)]
    lightness, contrast = np.log([(each.mean(), each.mean(1).std() + SETTINGS.darkest) for each in pair]).T
    own, seen = (each / each.mean() for each in pair)
    has_colours = known.shape[1] == 3
    return Colours(
        float(np.abs(own.mean(0) - seen.mean(0)).mean()) * (has_colours and image.ndim == 3),
        abs(lightness[1] - lightness[0]) * has_colours,
        abs(contrast[1] - contrast[0]),
        _layout(own, seen) if image.ndim == 3 else 1.0,
    )


def _layout(first: Array, second: Array) -> float:
    """The cosine between two sets of colours without their lightness, so that fading changes little. Greys agree."""
    first, second = (each - each.mean(1, keepdims=True) for each in (first, second))
    shared, *own = (
        np.vdot(a, b) / len(a) + SETTINGS.tint**2 for a, b in ((first, second), (first, first), (second, second))
    )
    return float(shared / np.sqrt(np.prod(own)))


def best_by_colour(scene: Scene, leader: Candidate) -> Candidate | None:
    """Of the examples with a fit's outline, the one whose colours fit best. It shares the evidence of that outline."""
    gallery, template = scene.gallery, leader.template
    if not gallery.is_textured[template] or leader.bend or leader.classified:
        return None
    patch, skipped = gallery.patch(template, look_alikes.SOURCE_SIDE), gallery.is_uncut & ~gallery.is_whole[template]
    templates, poses, texture_scores = gallery.look_alikes.at(
        scene.pyramid, leader.pose, patch, gallery.uprights[template], skipped, SETTINGS.compared
    )
    layouts = [colours_at(scene, *each).colour_layout for each in zip(templates.tolist(), poses, strict=True)]
    best = np.argsort(-(texture_scores + layouts))[:1]  # the texture tells the turns of one colour apart
    fits = measured(scene, scene.within_limits(Candidates.of(templates[best], poses[best])))
    return replace(fits[0], evidence=max(fits[0].evidence, leader.evidence)) if fits else None
