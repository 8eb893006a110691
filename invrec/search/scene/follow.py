"""Fitting an object's example near where the last frame of a video puts it (Section 4A)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.groups import Flexible
from invrec.geometry.matrices import Array, project, rotation_matrix, zoom
from invrec.search.base import Conditions, Lead
from invrec.search.result import LOST, Verdict
from invrec.search.scene import crops
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.decide import calibrated
from invrec.search.scene.decide.chance import chance_nearby
from invrec.search.scene.decide.selection import Selector
from invrec.search.scene.decide.verdicts import verdicts_of
from invrec.search.scene.fit import refine
from invrec.search.scene.fit.bends import parameters_of
from invrec.search.scene.fit.edge_search import FINEST
from invrec.search.scene.fit.polish import polished
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify import evidence
from invrec.search.scene.verify.measure import measured
from invrec.search.scene.verify.straightening import bent_candidates


class Settings(NamedTuple):
    near: float = 0.08  # The image is read this many radii beyond the expected poses, since the steps reach no further.
    wide: float = 0.6  # After a leap it is read this many radii beyond them, for the grid of shifts.
    most_fitted: int = 12  # This many of that grid's poses are fitted. The right one is among the first few.
    as_before: float = 0.85  # With less than this share of the last frame's agreement, the object may have leapt.
    # This share of the edge points must be in view. A thinner sliver fits any line near the border.
    least_in_view: float = 0.08
    log_odds: float = 3.5  # The log odds that it is still the object grow by this for each factor of e in its evidence.
    regained: float = 1.5  # A lost object needs this many times chance's evidence, since it is sought in many frames.


SETTINGS = Settings()

_SHIFTS = np.linspace(-0.4, 0.4, 13)  # These shifts, in radii, are tried after a leap.
_ROTATIONS = np.radians([-14, -7, 0, 7, 14])  # So are these rotations. Refinement tolerates half of their step.


def follow(gallery: Gallery, image: Array, conditions: Conditions, lead: Lead) -> Verdict:
    """Fit the last frame's object in this image. It has been named already, so it may now be mostly hidden."""
    assert lead.last.example is not None
    templates, chance = gallery.templates_of(lead.last.example), chance_nearby()
    poses = lead.motions @ gallery.pose_of(lead.last, templates[0])
    fits = _fitted(gallery, image, conditions, lead, poses, has_leapt=False)
    agreement = max((candidate.agreement for candidate, *_ in fits), default=0)
    if lead.may_have_leapt and agreement < SETTINGS.as_before * (1 - (lead.last.mismatch_after or 0)):
        fits += _fitted(gallery, image, conditions, lead, poses[:1], has_leapt=True)
    if not fits:
        return Verdict.none(LOST)
    best, scene, to_image = max(fits, key=lambda each: each[0].evidence)
    if best.evidence < chance * (SETTINGS.regained if lead.was_lost else 1):
        return Verdict.none(LOST)
    chosen = [replace(best, log_odds=SETTINGS.log_odds * np.log(best.evidence / chance))]
    if conditions.calibration:
        chosen = calibrated.decided(Selector(scene), chosen, [], [], chance)[0]
    # The pixels are read no finer than the edges were.
    chosen = polished(scene, chosen, FINEST / gallery.coarsest[best.template])
    return verdicts_of(gallery, chosen, to_image)[0] if chosen else Verdict.none(LOST)


def _fitted(
    gallery: Gallery, image: Array, conditions: Conditions, lead: Lead, poses: Array, *, has_leapt: bool
) -> list[tuple[Candidate, Scene, Array]]:
    """The candidates near some poses of the first template; each with its crop, and the matrix back from that."""
    assert lead.last.example is not None
    templates = gallery.templates_of(lead.last.example)
    radius = float(Candidates.of(templates[:1], poses[0]).radius()[0])
    margin = SETTINGS.wide if has_leapt else SETTINGS.near
    crop, to_image = crops.around_points(image, project(poses, gallery.hulls[templates[0]]), margin * radius)
    if crop is None:
        return []
    finest = max(int(np.ceil(np.log2(radius / FINEST))), 0)
    scene = Scene.of(crop, gallery, conditions._replace(occlusion=True), finest)
    poses = np.linalg.inv(to_image) @ poses
    if has_leapt:
        shifts = np.stack(np.meshgrid(_SHIFTS, _SHIFTS), -1).reshape(-1, 2)
        poses = poses @ (zoom(np.ones(len(shifts)), shifts)[:, None] @ rotation_matrix(_ROTATIONS)).reshape(-1, 3, 3)
    poses = poses[:, None] @ np.linalg.solve(gallery.units[templates[0]], gallery.units[templates])
    starts = Candidates.of(np.tile(templates, len(poses)), poses / poses[..., 2:, 2:])
    if has_leapt:
        starts = refine.screened(scene, refine.allowed(scene, starts), SETTINGS.most_fitted)[: SETTINGS.most_fitted]
    fits = refine.from_last_frame(scene, starts)
    candidates = list(map(_of_part_in_view, measured(scene, fits)))
    if isinstance(gallery.allowed.group, Flexible):
        starts = fits if has_leapt else starts
        bends = np.array([parameters_of(gallery, lead.last, template) for template in starts.template.tolist()])
        candidates += bent_candidates(scene, starts, chance_nearby(), bends)
    scene = replace(scene, conditions=conditions)
    return [(candidate, scene, to_image) for candidate in candidates]


def _of_part_in_view(candidate: Candidate) -> Candidate:
    """A search holds it against a fit that it lies outside the image, but here that is where it is expected."""
    edges, within = candidate.edges, ~candidate.edges.outside
    if within.all() or within.mean() < SETTINGS.least_in_view:
        return candidate
    part = edges.subset(within)
    return replace(candidate, evidence=evidence.without(replace(candidate, edges=part), part.outside, True))
