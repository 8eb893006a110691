"""The last refinement of a pose that is reported, and whether the image fixes that pose at all."""

from dataclasses import replace

import numpy as np

from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import project
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.fit import ecc
from invrec.search.scene.scene import Scene

_WORTH_POLISHING = 0.7  # a correlation of the gradients; with less, light or cover would pull the pixels astray
_SAME_PIXELS = 0.93  # a correlation of the pixels, from which they place an object better than its edges do
_STEPS = 3
_LEAST_SPREAD = 0.45  # of the object's size, that its matching edges must span


def polished(scene: Scene, found: list[Candidate]) -> list[Candidate]:
    """With the poses that the example's pixels give at full detail, wherever those match closely.

    A plain part has only its outline, which the edges have placed already.
    """
    rows = [
        row
        for row, each in enumerate(found)
        if each.correlation > _WORTH_POLISHING
        and not (scene.gallery.is_plain[each.template] or each.matched_on_plain_background)
    ]
    fits = Candidates.of([found[row].template for row in rows], np.array([found[row].pose for row in rows]))
    fits = ecc.aligned(scene, fits, np.full(len(rows), np.inf), _STEPS)
    found = list(found)
    for row, pose, is_better in zip(rows, fits.pose, (fits.merit > _SAME_PIXELS) & scene.allows(fits, 1), strict=True):
        if is_better:
            found[row] = replace(found[row], pose=pose, hull=project(pose, scene.gallery.hulls[found[row].template]))
    return found


def is_extrapolated(candidate: Candidate) -> bool:
    """Whether the pose rests on so small a part of the object that the rest may lie far from where it says."""
    if candidate.correlation > _WORTH_POLISHING:
        return False
    places = candidate.edges.places
    matching = places[candidate.edges.support > 0.5]
    return len(matching) < 3 or size_of(matching) < _LEAST_SPREAD * size_of(places)
