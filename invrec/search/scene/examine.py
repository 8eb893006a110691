"""Naming an object on a plain background by its texture, once its outline has given the pose."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array, affine, linear_at_origin
from invrec.search.base import Conditions
from invrec.search.result import CONVINCING, Match, Verdict
from invrec.search.scene import crops
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.decide.chance import chance_nearby
from invrec.search.scene.decide.naming import Namer
from invrec.search.scene.decide.verdicts import verdict_of, with_pixels
from invrec.search.scene.decide.weights import OF_IDENTITY, judgement_of
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.look_alikes import outline_frame
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify import evidence
from invrec.search.scene.verify.features import Verifier
from invrec.search.scene.verify.measure import measured


class Settings(NamedTuple):
    reach: float = 1.15  # The image is read up to this many radii from the object's centre.
    least_outline: float = 0.3  # If the outlines agree less than this, no texture would make it that object.
    # If they agree less than this, it is no unknown look-alike, and may be another leaf of its kind.
    same_outline: float = 0.7


SETTINGS = Settings()


def examine(gallery: Gallery, cutout: Cutout, whole_shape: Match, conditions: Conditions) -> Verdict | None:
    """Which texture an object has that lies by itself, given its best whole shape. None where none fits."""
    assert whole_shape.example is not None and cutout.image is not None
    template = int(gallery.templates_of(whole_shape.example)[0])
    if not gallery.is_textured[template]:
        return None
    pose = gallery.pose_of(whole_shape, template)
    if whole_shape.score < CONVINCING:  # The wrong texture has pulled the pose askew.
        pose = _laid_on(gallery, cutout, template, pose)
    outline = gallery.template(template).outline_agreement(cutout, pose)
    near = outline >= SETTINGS.least_outline and crops.around_pose(
        cutout.image, gallery, template, pose, SETTINGS.reach
    )
    if not near:
        return None
    crop, to_image, pose = near
    scene = Scene.of(crop, gallery, conditions)
    candidates = measured(scene, Candidates.of([template], pose))
    verifier = Verifier(scene)
    winner = Namer(verifier).winner(candidates[0], []) if candidates else None
    if winner is None or not winner.texture_score:
        return None
    if winner.template != template:  # A look-alike is scored by its own outline.
        pose = _laid_on(gallery, cutout, winner.template, to_image @ winner.pose)
        outline = gallery.template(winner.template).outline_agreement(cutout, pose)
    score = outline * with_pixels(evidence.score_of_texture(winner.texture_score), winner)
    objection = judgement_of(verifier.features(winner, chance_nearby()), (*OF_IDENTITY, "look_alike")).objection
    if objection and outline < SETTINGS.same_outline:
        return None
    verdict = replace(verdict_of(gallery, replace(winner, objection=objection), score, to_image), source="texture")
    return replace(verdict, source="unknown") if objection else verdict


def _laid_on(gallery: Gallery, cutout: Cutout, template: int, pose: Array) -> Array:
    """The pose that the two outlines' moments give, with the rotation of ``pose``."""
    known = gallery.uprights[template]
    seen = cutout.to_image @ outline_frame(cutout.cover, gallery.allowed.whiten)
    left, _, right = np.linalg.svd(linear_at_origin(np.linalg.solve(seen, pose @ known)))
    return seen @ affine(left @ right) @ np.linalg.inv(known)
