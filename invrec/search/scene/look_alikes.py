"""Poses for the other classes, at a place where one class fits: signs, cards and boxes share their outlines."""

import numpy as np

from invrec.geometry.matrices import Array, affine, turn
from invrec.geometry.moments import image_moments, isotropic_root, upper_root
from invrec.search.scene.faces import Face
from invrec.search.scene.proposals import Proposals

_TURNS = turn(np.radians([0, 180]))


def upright_frame(face: Face, whiten: bool) -> Array:
    """To its unit coordinates, from those in which examples with one outline coincide."""
    _, (centre,), (covariance,) = image_moments(face.cover[None])
    return np.linalg.solve(face.unit, affine((upper_root if whiten else isotropic_root)(covariance), centre))


def look_alikes(examples: Array, poses: Array, frames: Array, others: Array) -> Proposals:
    """Each of ``others`` in the place of each fit, upright and upside down. ``frames`` are from `upright_frame`."""
    placed = (poses @ frames[examples])[:, None, None] @ _TURNS[:, None] @ np.linalg.inv(frames[others])
    placed = placed.reshape(-1, 3, 3)
    return Proposals.of_whole_objects(np.tile(others, len(examples) * len(_TURNS)), placed / placed[:, 2:, 2:])
