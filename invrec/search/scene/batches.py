"""Fitting the proposals of a scene batch by batch, for as long as a batch finds something new."""

from typing import NamedTuple

import numpy as np

from invrec.geometry.boxes import within_hull
from invrec.geometry.matrices import project, scale_of
from invrec.search.base import Request
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.decide.selection import Selector
from invrec.search.scene.fit import refine
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify.measure import measured
from invrec.search.scene.verify.straightening import bent_candidates


class Settings(NamedTuple):
    # At most this many proposals are fitted at one place and size, so that a busy spot starves no other.
    proposals_a_place: int = 12
    batch: int = 400  # This many proposals are fitted together.
    # Under occlusion both numbers grow by this factor, since half an object screens no better than chance.
    effort_if_hidden: int = 4
    pixels_a_batch: int = 700_000  # A batch grows by its own size for every so many pixels of the image.
    same_object: float = 0.25  # A proposal within this share of a found object's radius would only find it again.
    uncovered: float = 0.7  # Nothing large can lie on an object whose texture scores this much.
    lying_on: float = 0.4  # Something that lies on it may still have this share of its radius.


SETTINGS = Settings()


def screened(scene: Scene, proposals: Candidates) -> Candidates:
    """The promising ones, best first."""
    return refine.screened(scene, proposals, _effort(scene) * SETTINGS.proposals_a_place)


def fitted(
    scene: Scene, request: Request, waiting: Candidates, known: list[Candidate], chance: float, selector: Selector
) -> list[Candidate]:
    """The ``known`` candidates, and after them those that the ``waiting`` proposals lead to."""
    candidates, count = list(known), 0
    room = 1 + int(request.share_of(scene.size) * scene.pixels) // SETTINGS.pixels_a_batch
    size = room * _effort(scene) * SETTINGS.batch
    while len(waiting):
        fits, crowded_out = refine.finalists(refine.roughly(scene, waiting[:size]), chance, room)
        candidates += measured(scene, refine.finely(scene, fits, chance)) + bent_candidates(scene, fits, chance)
        chosen, _ = selector.select(candidates, chance)
        centres = np.array([each.pose[:2, 2] for each in chosen]).reshape(-1, 2)
        if len(chosen) <= count or request.holds(centres).sum() >= (request.count or np.inf):
            break
        waiting, count = _elsewhere(crowded_out + waiting[size:], chosen), len(chosen)
    return candidates


def _effort(scene: Scene) -> int:
    return SETTINGS.effort_if_hidden if scene.occlusion else 1


def _elsewhere(proposals: Candidates, found: list[Candidate]) -> Candidates:
    """Drop the proposals that would only find the same objects again, or take their texture for another's."""
    centres, radii = proposals.pose[:, :2, 2], scale_of(proposals.pose)
    anchors = project(proposals.pose, proposals.anchor[:, None, :2])[:, 0]
    keep = np.ones(len(proposals), bool)
    for each in found:
        apart = np.maximum(np.abs(centres - each.pose[:2, 2]).max(1), np.abs(radii - each.radius))
        keep &= apart > SETTINGS.same_object * each.radius
        if each.texture_score > SETTINGS.uncovered:
            keep &= ~within_hull(anchors, each.hull) | (radii < SETTINGS.lying_on * each.radius)
    return proposals[keep]
