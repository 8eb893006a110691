"""The last refinement of a pose that is reported, and whether the image fixes that pose at all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import project
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.edges import RELIABILITY
from invrec.search.scene.fit import ecc
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    # A correlation of the gradients; with less, light or cover would pull the pixels astray:
    worth_polishing: float = 0.7
    same_pixels: float = 0.93  # From this intensity correlation, the pixels place an object better than its edges do.
    similar_pixels: float = 0.65  # This correlation is enough where only the inside of the outline is compared.
    near: float = 0.025  # Such a fit must converge within this share of the radius from where it began.
    steps: int = 20  # ECC takes at most this many steps. A part that fixes its pose weakly needs them all.
    pixels: int = 5000  # With fewer pixels than this, noise would move a pose by a hundredth of a pixel.
    least_corners: float = 0.25  # Share of a page's corners that must be in place, for the rest to be where they seem.
    large: float = 200.0  # Pixels of radius, from which a slight error in a corner of the object is pixels elsewhere.
    least_spread: float = 0.45  # The matching edges must span this share of the object's size.


SETTINGS = Settings()


def polished(scene: Scene, found: list[Candidate], times: float = np.inf) -> list[Candidate]:
    """Refine the poses by ECC wherever the pixels match closely. ``times`` is as for `ecc.aligned`.

    A plain part has only its outline, which the edges have placed already.
    """
    found, gallery = list(found), scene.gallery
    waiting = [
        row
        for row, each in enumerate(found)
        if each.correlation > SETTINGS.worth_polishing
        and not (each.matched_on_plain_background or each.classified or each.bend or each.corners_placed)
        and not _is_mostly_blank(each)
    ]
    # A crop is tried uncut first, whichever of its readings has won, so that all its copies are placed alike.
    rows = [
        row for row in waiting if gallery.is_crop[found[row].template] and not gallery.is_uncut[found[row].template]
    ]
    done = _polish(scene, found, rows, 1, False, times)
    for is_inner in (False, True):
        rows = [
            row
            for row in waiting
            if found[row].is_inner == is_inner and not gallery.is_outline_only[found[row].template]
        ]
        _polish(scene, found, [row for row in rows if row not in done], 0, is_inner, times)
    return found


def _polish(
    scene: Scene, found: list[Candidate], rows: list[int], reading: int, is_inner: bool, times: float
) -> set[int]:
    """Change those ``rows`` in place, by the template that is ``reading`` after their own. Returns the ones changed."""
    if not rows:
        return set()
    gallery, own = scene.gallery, np.array([found[row].template for row in rows])
    between = np.linalg.solve(gallery.units[own], gallery.units[own + reading])
    poses = np.array([found[row].pose for row in rows]) @ between
    start = Candidates.of(own + reading, poses / poses[:, 2:, 2:])
    fits = ecc.aligned(scene, start, times, SETTINGS.steps, SETTINGS.pixels, is_inner=is_inner, to_the_end=True)
    is_near = np.abs(fits.pose - start.pose)[:, :2].max((1, 2)) < SETTINGS.near * fits.radius()
    is_better = (fits.quick_score > SETTINGS.same_pixels) | (
        fits.converged & is_near & (fits.quick_score > SETTINGS.similar_pixels) & is_inner
    )
    poses, is_better = fits.pose @ np.linalg.inv(between), is_better & scene.allows(fits, 1)
    for row, pose in zip(np.array(rows)[is_better].tolist(), poses[is_better], strict=True):
        found[row] = replace(found[row], pose=pose / pose[2, 2], hull=project(pose, gallery.hulls[found[row].template]))
    return set(np.array(rows)[is_better].tolist())


def is_extrapolated(candidate: Candidate) -> bool:
    """Whether the pose rests on so small a part of the object that the rest may lie far from where it says."""
    if candidate.corners_placed is not None:
        return candidate.corners_placed < SETTINGS.least_corners
    if _is_mostly_blank(candidate):
        return True
    places = candidate.edges.places
    if candidate.correlation > SETTINGS.worth_polishing or candidate.classified:
        return False
    matching = places[candidate.edges.support > 0.5]
    return len(matching) < 3 or size_of(matching) < SETTINGS.least_spread * size_of(places)


def _is_mostly_blank(candidate: Candidate) -> bool:
    """Whether a large example has edges in only a small part. Then its border places it better than its pixels."""
    places = candidate.edges.places[candidate.edges.points[:, RELIABILITY] > 0]
    is_large = candidate.radius > SETTINGS.large and len(places) > 2
    return is_large and size_of(places) < SETTINGS.least_spread * size_of(candidate.hull)
