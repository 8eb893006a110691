"""The look-alikes of a fit, each aligned with the image by its texture."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import Array
from invrec.search.scene import look_alikes, patches
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.look_alikes import LookAlikes
from invrec.search.scene.pyramid import Pyramid
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    screened: int = 8  # So many look-alikes are aligned, by the order of their spectra.
    hopeless: float = 0.55  # Share of the best spectrum's score, below which one is not aligned.
    radii: tuple[float, ...] = (20.0, 40.0)  # Pixels of radius at which the textures are aligned, coarse to fine.
    kept: int = 4  # So many go on from each size.
    far_behind: float = 0.7  # Share of a good texture's score, below which another is dropped.
    good: float = 0.7  # With a lower score the best may be an unknown object, so its rivals stay to show that.
    worth_refining: float = 0.93  # Share of its score that a texture must keep when the edges move its pose.


SETTINGS = Settings()

UNRELATED_TEXTURE = 0.25
"""Unrelated textures reach this score at their best rotation."""


def screened_look_alikes(scene: Scene, pyramid: Pyramid, leader: Candidate) -> LookAlikes:
    """The examples with the leader's outline whose spectra are most like the image's there."""
    gallery = scene.gallery
    patch, upright = gallery.patch(leader.template, look_alikes.SOURCE_SIDE), gallery.uprights[leader.template]
    skipped = gallery.is_uncut & ~gallery.is_whole[leader.template]  # The border of a crop is no object's outline.
    return gallery.look_alikes.at(pyramid, leader.pose, patch, upright, skipped, SETTINGS.screened)


def aligned_look_alikes(
    scene: Scene, pyramid: Pyramid, leader: Candidate, screened: LookAlikes, fitted: Candidates
) -> Candidates:
    """Align the ``screened`` examples, and those ``fitted`` already. Score them by their textures.

    They come best first, and there are none if no texture fits.
    """
    gallery, (templates, poses, scores) = scene.gallery, screened
    alike = Candidates.of(templates, poses)[scores > SETTINGS.hopeless * scores[:1].sum()]
    fits = (
        fitted
        + alike[np.array([not fitted.holds(*each) for each in zip(alike.template, alike.pose, strict=True)], bool)]
    )
    for radius in SETTINGS.radii:
        if not len(fits):
            return fits
        side = int(patches.side_for(min(leader.radius, radius)))
        pairs = zip(fits.template.tolist(), fits.pose, strict=True)
        moved, quick_scores = map(
            np.array, zip(*(gallery.texture(each, side).aligned(pyramid, pose) for each, pose in pairs), strict=True)
        )
        is_allowed = scene.allows(replace(fits, pose=moved), 1.0)
        fits = replace(
            fits,
            pose=np.where(is_allowed[:, None, None], moved / moved[:, 2:, 2:], fits.pose),
            quick_score=quick_scores,
        )
        fits = fits[np.argsort(-quick_scores, kind="stable")[: SETTINGS.kept]]
        fits = fits[
            (fits.quick_score >= SETTINGS.far_behind * fits.quick_score[0]) | (fits.quick_score[0] < SETTINGS.good)
        ]
    return fits[scene.allows(fits, 1.0) & (fits.quick_score[0] >= UNRELATED_TEXTURE)]


def keeps_texture(scene: Scene, candidate: Candidate, pose: Array) -> bool:
    """Whether the texture fits at a candidate's pose about as well as at its own best ``pose``."""
    texture = scene.gallery.texture(
        candidate.template, int(patches.side_for(min(candidate.radius, SETTINGS.radii[-1])))
    )
    return texture.score(scene.pyramid, candidate.pose) >= SETTINGS.worth_refining * texture.score(scene.pyramid, pose)
