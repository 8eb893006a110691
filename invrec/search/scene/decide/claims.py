"""Which of the image's edges a candidate explains, and which other candidates it competes with."""

from typing import NamedTuple

import numpy as np

from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.matrices import Array
from invrec.geometry.polygons import hull_overlap, overlap
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.edges import NORMAL_X, NORMAL_Y, OUTER


class Settings(NamedTuple):
    same_place: float = 0.75  # Two hulls are at the same place if this share of each lies in the other.
    least_reach: float = 1.5  # Two points within this many pixels of an octave lie on one edge.
    claimed: float = 0.3  # An object claims an edge point from this support.
    # A claim reaches this share of the spacing of the points, so that no edge slips between two.
    claim_reach: float = 0.75
    opposed: float = -0.5  # The outward normals of two objects that touch have a cosine below this.


SETTINGS = Settings()


def is_same_place(first: Candidate, second: Candidate) -> bool:
    return overlap(first.hull, second.hull) > SETTINGS.same_place


def is_piece_of(candidate: Candidate, rival: Candidate) -> bool:
    """Whether a rival lies at its place, or is a fuller symbol that holds it."""
    own, other = hull_overlap(candidate.hull, rival.hull)
    return own > SETTINGS.same_place and (other > SETTINGS.same_place or rival.template != candidate.template)


def explained(candidate: Candidate, owner: Candidate) -> Array:
    """Which of a candidate's points lie on the owner's edges. Two objects that touch have one outline each."""
    own, other = candidate.edges, owner.edges
    reach = max(SETTINGS.claim_reach * other.spacing, SETTINGS.least_reach * own.pixel)
    return _explained(
        own.points, own.places, candidate.pose, other.points, other.places, owner.pose, other.support, reach
    )


@inlined
def _outward(point: Array, place: Array, pose: Array) -> tuple[float, float]:
    """The way out of the object in the image; zero for an edge within it."""
    depth = pose[2, 0] * point[NORMAL_X] + pose[2, 1] * point[NORMAL_Y]
    x = pose[0, 0] * point[NORMAL_X] + pose[0, 1] * point[NORMAL_Y] - place[0] * depth
    y = pose[1, 0] * point[NORMAL_X] + pose[1, 1] * point[NORMAL_Y] - place[1] * depth
    gain = point[OUTER] / np.sqrt(x * x + y * y + 1e-12)
    return x * gain, y * gain


@kernel
def _explained(
    points: Array,
    places: Array,
    pose: Array,
    owner_points: Array,
    owner_places: Array,
    owner_pose: Array,
    support: Array,
    reach: float,
) -> Array:
    claims, count = np.empty((4, len(support)), np.float32), 0
    for j in range(len(support)):
        if support[j] > SETTINGS.claimed:
            claims[0, count], claims[1, count] = owner_places[j, 0], owner_places[j, 1]
            claims[2, count], claims[3, count] = _outward(owner_points[j], owner_places[j], owner_pose)
            count += 1
    found, x, y, squared = np.zeros(len(places), np.bool_), claims[0], claims[1], np.float32(reach * reach)
    for i in range(len(places)):
        u, v, near = places[i, 0], places[i, 1], np.float32(0)
        for j in range(count):  # Counting vectorizes, and most points have no claim near them.
            near += np.float32((x[j] - u) * (x[j] - u) + (y[j] - v) * (y[j] - v) < squared)
        if near and points[i, OUTER]:
            nearest, least = 0, squared
            for k in range(count):
                distance = (x[k] - u) * (x[k] - u) + (y[k] - v) * (y[k] - v)
                if distance < least:
                    nearest, least = k, distance
            across, down = _outward(points[i], places[i], pose)
            near = np.float32(across * claims[2, nearest] + down * claims[3, nearest] > SETTINGS.opposed)
        found[i] = near > 0
    return found
