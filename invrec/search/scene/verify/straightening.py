"""Measuring bent fits. The image is straightened round each, and there it is a rigid candidate like any other."""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.groups import Flexible
from invrec.geometry.matrices import Array, pixel_grid, project, zoom
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Bend, Candidate, Candidates
from invrec.search.scene.fit import refine
from invrec.search.scene.fit.bends import bent
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify.measure import measured


class Settings(NamedTuple):
    margin: float = 0.12  # The image is straightened this many radii beyond the object, and ten pixels more.
    worth_measuring: float = 0.4  # No bent fit is accepted whose quick score is under this share of chance's evidence.
    each_place: int = 2  # At most this many classes are straightened at one place, since each costs a pyramid.
    far_behind: float = 0.6  # A fit with less than this share of the best quick score at its place is dropped.
    # The evidence is multiplied by this, since a bend lets clutter agree a little better all over.
    bent_gain: float = 0.9
    bend_nats: float = 2.0  # The evidence pays this many nats for the extra parameters.
    penalty_share: float = 0.5  # It also pays this share of the penalty of Eq. 56c.
    node_spacing: int = 8  # The bend is worked out on a grid of this many pixels, and interpolated.


SETTINGS = Settings()


def bent_candidates(scene: Scene, fits: Candidates, chance: float, start: Array | None = None) -> list[Candidate]:
    """Bend the rigid fits and measure them, if the group is flexible. ``start`` is as for `bent`."""
    group = scene.gallery.allowed.group
    if not isinstance(group, Flexible) or not len(fits):
        return []
    fits, parameters, costs = bent(scene, fits, start)
    rows = best_of_each(fits.places() + fits.template, -fits.quick_score)
    rows = rows[best_of_each(fits.places()[rows], -fits.quick_score[rows], SETTINGS.each_place)]
    _, leaders, places = np.unique(fits.places()[rows], return_index=True, return_inverse=True)
    quick_scores = fits.quick_score[rows]
    candidates = []
    for row in rows[
        (quick_scores > SETTINGS.worth_measuring * chance)
        & (quick_scores > SETTINGS.far_behind * quick_scores[leaders][places])
    ].tolist():
        if bend := _straightened(scene, fits[[row]], parameters[row], float(costs[row])):
            own = replace(fits[[row]], pose=np.linalg.solve(bend.to_scene, fits.pose[[row]]))
            candidates += [rebent(each, bend) for each in measured(bend.scene, refine.with_appearance(bend.scene, own))]
    return candidates


def rebent(candidate: Candidate, bend: Bend) -> Candidate:
    """Carry a candidate from the straightened image into the scene's. Its evidence pays for the bend."""
    evidence = max(SETTINGS.bent_gain * candidate.evidence - SETTINGS.bend_nats - SETTINGS.penalty_share * bend.cost, 0)
    hull = cv2.convexHull(bend.apply(_along_sides(project(bend.to_scene, candidate.hull))).astype(np.float32))
    return replace(
        candidate,
        pose=bend.to_scene @ candidate.pose,
        hull=hull[:, 0].astype(float),
        edges=candidate.edges._replace(
            places=bend.apply(project(bend.to_scene, candidate.edges.places)).astype(np.float32)
        ),
        evidence=evidence,
        gain=candidate.gain * evidence / (candidate.evidence + 1e-9),
        bend=bend._replace(straight=candidate),
    )


def straight(scene: Scene, candidate: Candidate) -> tuple[Scene, Candidate]:
    """Where its pixels are to be compared: for a bent candidate, in its straightened image."""
    if (bend := candidate.bend) is None:
        return scene, candidate
    own = bend.straight
    assert own is not None
    return bend.scene, replace(candidate, pose=own.pose, hull=own.hull, edges=own.edges, bend=None)


def _straightened(scene: Scene, fit: Candidates, parameters: Array, cost: float) -> Bend | None:
    gallery, pose = scene.gallery, fit.pose[0]
    assert isinstance(gallery.allowed.group, Flexible)
    hull, margin = project(pose, gallery.hulls[fit.template[0]]), SETTINGS.margin * fit.radius()[0] + 10
    low = np.floor(hull.min(0) - margin)
    nodes = np.ceil((hull.max(0) + margin - low) / SETTINGS.node_spacing).astype(int) + 1
    if max(*scene.image.shape[:2], *nodes * SETTINGS.node_spacing) >= 2**15:  # OpenCV's limit
        return None
    bend = Bend(gallery.allowed.group, parameters, pose, cost, zoom(1, low), scene)
    places = bend.apply((pixel_grid(nodes[1], nodes[0]).T + 0.5) * SETTINGS.node_spacing - 0.5 + low)
    places = cv2.resize(
        places.reshape(nodes[1], nodes[0], 2).astype(np.float32),
        None,
        fx=SETTINGS.node_spacing,
        fy=SETTINGS.node_spacing,
    )
    image = cv2.remap(scene.image, places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    return bend._replace(scene=Scene.of(image, gallery, scene.conditions))


def _along_sides(hull: Array) -> Array:
    """A bend may push a side of the hull out beyond its corners."""
    return np.linspace(hull, np.roll(hull, 1, 0), 6, endpoint=False).reshape(-1, 2)
