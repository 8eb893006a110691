"""The hypotheses for one place: the fits that the edges have given, and any look-alikes that they passed over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.camera import tilt_of
from invrec.geometry.matrices import Array, linear_at_origin, rotation_of
from invrec.search.scene.candidates import Candidate, Candidates, are_near
from invrec.search.scene.fit import refine
from invrec.search.scene.fit.textures import aligned_look_alikes, keeps_texture
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.look_alikes import LookAlikes
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify.measure import measured


class Settings(NamedTuple):
    most_fitted: int = 4  # So many hypotheses enter, by their edges and their colours.
    far_behind: float = 0.45  # Share of the leader's evidence, below which a fit does not enter.
    tied: float = 0.9  # The same for another rotation that refinement has weighed against the leader's.
    equal_angle: float = 12.0  # Degrees within which two tilts are equal, since a little stretch is much tilt.


SETTINGS = Settings()


@dataclass(eq=False)
class Hypothesis:
    template: int
    pose: Array
    candidate: Candidate | None = None
    """It is None where only the texture has been fitted, and not the edges."""
    texture_score: float = 0.0
    """It is 0 where no textures were compared."""
    twin_evidence: float = 0.0
    """A whole shape competes with the evidence and the pose of its edge fit, which was refined as its rivals were."""

    @property
    def evidence(self) -> float | None:
        return max(self.candidate.evidence, self.twin_evidence) if self.candidate else None

    @property
    def is_bent(self) -> bool:
        return self.candidate is not None and self.candidate.bend is not None

    def as_candidate(self, scene: Scene) -> Candidate | None:
        """Its candidate at the pose that the edges give, unless the texture then fits worse, as a relief's does."""
        if not self.texture_score:
            return self.candidate
        fit = Candidates.of([self.template], self.pose)
        candidate = self.candidate or next(iter(measured(scene, refine.finely(scene, fit))), None)
        if candidate is None or not keeps_texture(scene, candidate, self.pose):
            candidate = next(iter(measured(scene, fit)), None)
        return candidate and replace(candidate, texture_score=self.texture_score)


def fitted_hypotheses(
    scene: Scene, leader: Candidate, rivals: Sequence[Candidate], nats_of: Callable[[list[Hypothesis]], Array]
) -> list[Hypothesis]:
    """The leader's comes first, and ``nats_of`` chooses among the others if they are too many.

    Where a whole shape has the same pose it stands for the fit, since it is more exact.
    """
    gallery = scene.gallery
    kept = [Hypothesis(leader.template, leader.pose, leader)]
    for each in sorted(rivals, key=lambda each: -each.evidence):
        own = Hypothesis(each.template, each.pose, each)
        # After a complete sweep, refinement has chosen among the rotations of each example already.
        is_chosen = scene.is_swept and gallery.example_of[each.template] == gallery.example_of[leader.template]
        is_close = each.evidence >= (SETTINGS.tied if is_chosen else SETTINGS.far_behind) * leader.evidence
        if not (is_close or each.matched_on_plain_background) or each.classified:
            continue
        twin = next((row for row, other in enumerate(kept) if _are_one(gallery, own, other)), None)
        if twin is None:
            kept += [own] * is_close
        elif each.matched_on_plain_background and not gallery.has_marks(each.template):
            kept[twin] = replace(kept[twin], candidate=each, twin_evidence=kept[twin].evidence or 0.0)
    if len(kept) > SETTINGS.most_fitted:
        kept[1:] = [kept[1 + row] for row in np.argsort(-nats_of(kept)[1:], kind="stable")]
    return list(dict.fromkeys(kept[: SETTINGS.most_fitted] + plainest(gallery, kept, leader.template)[:1]))


def with_look_alikes(
    scene: Scene, fitted: list[Hypothesis], screened: LookAlikes, over: Sequence[Candidate]
) -> list[Hypothesis]:
    """Return the hypotheses whose textures fit best. The objects ``over`` the place hide some of it."""
    gallery, leader = scene.gallery, fitted[0].candidate
    assert leader is not None
    textured = [each for each in fitted if gallery.is_textured[each.template] and not each.is_bent]
    fits = Candidates.of([each.template for each in textured], np.array([each.pose for each in textured]))
    alike = aligned_look_alikes(scene, scene.pyramid.without(each.hull for each in over), leader, screened, fits)
    if not len(alike):
        return fitted
    kept = []
    for template, pose, score in zip(alike.template.tolist(), alike.pose, alike.quick_score.tolist(), strict=True):
        own = Hypothesis(template, pose, None, score)
        same = (each.candidate for each in textured if each.template == template and are_near(each.pose, pose))
        kept.append(replace(own, candidate=next(same, None)))
    # The leader and any plain rival stay in the contest, as if their textures fitted as well as the poorest.
    others = [fitted[0], *(each for each in fitted[1:] if each not in textured)]
    kept += [replace(each, texture_score=kept[-1].texture_score) for each in others]
    return [each for row, each in enumerate(kept) if not any(_are_one(gallery, each, other) for other in kept[:row])]


def plainest(gallery: Gallery, hypotheses: Sequence[Hypothesis], template: int) -> list[Hypothesis]:
    """Of the poses of a template's example, keep those with the least tilt, and then the least rotation."""
    own = [each for each in hypotheses if gallery.example_of[each.template] == gallery.example_of[template]]
    if len(own) == 1:
        return own
    linear = linear_at_origin(np.array([each.pose for each in own]))
    tilts, rotations = tilt_of(linear), np.abs(rotation_of(linear))
    rotations[tilts > tilts.min() + SETTINGS.equal_angle] = np.inf
    return [own[row] for row in np.flatnonzero(rotations <= rotations.min() + SETTINGS.equal_angle)]


def _are_one(gallery: Gallery, first: Hypothesis, second: Hypothesis) -> bool:
    """Whether they are one example at one pose, though perhaps in its two readings."""
    if gallery.example_of[first.template] != gallery.example_of[second.template]:
        return False
    is_same = first.template == second.template
    return are_near(
        first.pose, second.pose if is_same else gallery.pose_as(second.template, second.pose, first.template)
    )
