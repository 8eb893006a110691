"""Following an object from one frame of a video to the next (Section 4A)."""

import numpy as np

from invrec.geometry.matrices import Array, turn, zoom
from invrec.search.base import Conditions
from invrec.search.result import LOST, Match, Verdict
from invrec.search.scene import crops
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import refine
from invrec.search.scene.fit.measure import measured
from invrec.search.scene.fit.polish import polished
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.judge import calibrated
from invrec.search.scene.judge.chance import chance_nearby
from invrec.search.scene.judge.naming import Namer
from invrec.search.scene.judge.overlap import choose
from invrec.search.scene.judge.verdicts import verdicts_of
from invrec.search.scene.scene import Scene

_SHIFTS = np.linspace(-0.4, 0.4, 13)  # radii
_TURNS = np.radians([-14, -7, 0, 7, 14])
_REACH = 1.8  # radii round the object, of the image that is read
_MOST_FITTED = 12  # poses


def follow(gallery: Gallery, image: Array, conditions: Conditions, last: Match) -> Verdict:
    """The object of the last frame, if it is still near where it was."""
    assert last.example is not None
    templates = gallery.templates_of(last.example)
    pose = gallery.pose_of(last, templates[0])
    if not (near := crops.around_pose(image, gallery, templates[0], pose, _REACH)):
        return Verdict.none(LOST)
    crop, to_image, pose = near
    scene, chance = Scene.of(crop, gallery, conditions), chance_nearby()
    shifts = np.stack(np.meshgrid(_SHIFTS, _SHIFTS), -1).reshape(-1, 2)
    poses = pose @ (zoom(np.ones(len(shifts)), shifts)[:, None] @ turn(_TURNS)).reshape(-1, 3, 3)
    poses = poses[:, None] @ np.linalg.solve(gallery.units[templates[0]], gallery.units[templates])
    proposals = Candidates.of(np.tile(templates, len(poses)), poses / poses[..., 2:, 2:])
    fits = refine.roughly(scene, refine.screened(scene, refine.allowed(scene, proposals), _MOST_FITTED)[:_MOST_FITTED])
    chosen, rejected = choose(measured(scene, refine.finely(scene, fits, chance)), chance, Namer(scene), 1)
    if conditions.calibration:
        chosen, _ = calibrated.decided(scene, chosen, rejected, [], chance)
    return verdicts_of(gallery, polished(scene, chosen[:1]), chance, to_image)[0] if chosen else Verdict.none(LOST)
