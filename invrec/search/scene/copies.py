"""Finding the rest of a tray from its sure copies, which show the example's size and look in this very image.

Their median keeps what they share and drops glints and surroundings. It proposes more copies by its colours, and
those pass the same tests as any candidate. Only sure copies teach, and the example counts too, so errors do not breed.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from invrec.geometry.boxes import box_overlaps, within_hull
from invrec.geometry.matrices import Array, linear_at_origin, pixel_grid, project, zoom
from invrec.geometry.polygons import box_of
from invrec.geometry.sampling import blur, warp
from invrec.search.base import Request
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.channels import channels_of
from invrec.search.scene.decide.selection import Selector
from invrec.search.scene.fit import refine
from invrec.search.scene.propose.correlation import correlation_peaks
from invrec.search.scene.reference import Reference
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify.colours import polarity_in
from invrec.search.scene.verify.features import Lesson
from invrec.search.scene.verify.measure import measured
from invrec.search.scene.verify.residual import Residual


class Settings(NamedTuple):
    sure: float = 2.0  # Log odds from which a copy teaches.
    coarse: float = 0.55  # The `Reference.coarseness` from which it does. Words and icons have under a half.
    least_crowd: int = 12  # Copies that make a tray. Where the rounds end with fewer, what they added may be chance.
    same_view: float = 0.15  # Share of the radius, within which two poses differ only by a shift.
    most_teachers: int = 24  # More copies would not change their median.
    example_weight: float = 2.0  # The example counts as so many copies in the blend.
    first_round: int = 4  # Peaks that are tried for an example, beyond the next number for each of its copies.
    growth: int = 3
    varies: float = 1.5  # Times the mean variance among the copies, at which a pixel counts half.
    neighbour_weight: float = 0.1  # The weight of a pixel that shows the next copy, which the last of a row lacks.
    largest_side: float = 64.0  # The root of the area in pixels, beyond which an object has edges enough to be found.
    rival: float = 0.3  # The intersection over union from which another class's fit contests a place.


SETTINGS = Settings()


def with_more_copies(
    scene: Scene, found: list[Candidate], fitted: list[Candidate], chance: float, request: Request
) -> list[Candidate]:
    """What was ``found`` among the ``fitted`` candidates, and then the copies that those lead to, round by round."""
    examples, new = scene.gallery.example_of, found
    # With a single example there is no look-alike to be passed over.
    scene = replace(scene, is_swept=scene.is_swept or len(scene.gallery.numbers) == 1)
    can_teach, n_sure = partial(_can_teach, scene), len(found)
    while growing := {examples[each.template] for each in new if can_teach(each)}:
        if sum(request.holds(each.pose[None, :2, 2])[0] for each in found) >= (request.count or np.inf):
            break
        teachers, lessons, proposed = defaultdict(list), {}, []
        for each in filter(can_teach, found):
            teachers[examples[each.template]].append(each)
        for copies in filter(partial(_may_vary, scene), (teachers[example] for example in sorted(growing))):
            template, lesson, poses = _taught_by(scene, copies)
            fits = Candidates.of([template] * len(poses), poses).wanted_by(request)
            fits = _elsewhere(fits, found)[: SETTINGS.first_round + SETTINGS.growth * len(copies)]
            lessons[template] = lesson
            proposed += measured(scene, refine.with_appearance(scene, scene.within_limits(fits)))
        new = Selector(scene, lessons).select(proposed + _rivals(scene, proposed, fitted), chance, settled=found)[0]
        found = found + new
    counts = Counter(examples[each.template] for each in found)
    least = min(SETTINGS.least_crowd, request.count or np.inf)
    return found[:n_sure] + [each for each in found[n_sure:] if counts[examples[each.template]] >= least]


def _can_teach(scene: Scene, candidate: Candidate) -> bool:
    """Only a small, plain part is known by its colours. In print and fine patterns, much else has them too."""
    is_small = np.sqrt(2) * candidate.radius < SETTINGS.largest_side
    if not is_small or candidate.log_odds < SETTINGS.sure or candidate.bend or candidate.classified:
        return False
    reference = scene.gallery.reference(
        candidate.template + int(scene.gallery.is_piece[candidate.template]), candidate.pose
    )
    return reference.coarseness > SETTINGS.coarse


def _may_vary(scene: Scene, copies: list[Candidate]) -> bool:
    """Copies with the example's very pixels have nothing to teach if a program drew them.

    That is so where there are several, or on a screen. One alone in a photograph is where the example was cut from.
    """
    is_drawn = len(copies) > 1 or scene.pyramid.is_drawn
    return not (is_drawn and all(each.features.get("is_copy") for each in copies))


def _taught_by(scene: Scene, copies: list[Candidate]) -> tuple[int, Lesson, Array]:
    """A template of the copies' example, what they teach about it, and the poses at which the image looks like them."""
    gallery = scene.gallery
    template = copies[0].template + int(gallery.is_piece[copies[0].template])
    poses = np.array([gallery.pose_as(each.template, each.pose, template) for each in copies])
    linear = linear_at_origin(poses)
    some = linear[: SETTINGS.most_teachers]
    is_near = np.abs(some[:, None] - linear).max((2, 3)) < SETTINGS.same_view * copies[0].radius
    usual = is_near[is_near.sum(1).argmax()]
    reference = gallery.reference(template, poses[usual][0])
    chosen = poses[usual][:: usual.sum() // SETTINGS.most_teachers + 1]
    residuals = [Residual(reference, scene.image, scene.white, pose) for pose in chosen]
    pixels = np.array([each.pixels[..., :3] for each in residuals])
    median, variance = np.median(pixels, 0), pixels.var(0).mean(2)
    usual_variance = np.average(variance, weights=reference.middle + 1e-9) + 1
    steadiness = 1 / (1 + (blur(variance, 1) / (SETTINGS.varies * usual_variance)) ** 2)
    steadiness *= _clear_of_neighbours(reference, residuals, poses[:, :2, 2])
    seen = channels_of(median if median.shape[2] == 3 else median[..., 0], (0, 255))[..., :3]
    share = len(chosen) / (len(chosen) + SETTINGS.example_weight) * all(polarity_in(each) >= 0 for each in residuals)
    lesson = Lesson(
        reference.blended_with(seen, share, steadiness.astype(np.float32)), np.median(linear[usual], 0), len(copies)
    )
    return template, lesson, correlation_peaks(scene.pyramid, seen, reference.middle, reference.to_unit, lesson.linear)


def _clear_of_neighbours(reference: Reference, residuals: list[Residual], centres: Array) -> Array:
    """Weights that discount the pixels which lie in the next copy's crop too, and nearer to its centre."""
    centre = project(np.linalg.inv(reference.to_unit), np.zeros((1, 2)))[0]
    shifts = np.concatenate([project(np.linalg.inv(each.frame), centres) - centre for each in residuals])
    shifts = np.unique(np.rint(shifts[(np.abs(shifts) < reference.shape[::-1]).all(1)]), axis=0)
    places, is_shared = pixel_grid(*reference.shape).T - centre, np.zeros(reference.shape, bool)
    for shift in shifts[np.hypot(*shifts.T) > SETTINGS.same_view / reference.to_unit[0, 0]]:
        is_nearer = (places @ shift > shift @ shift / 2).reshape(reference.shape)
        is_shared |= is_nearer & (warp(reference.opacity, zoom(1, -shift), reference.shape) > 0.5)
    return blur(np.where(is_shared, np.float32(SETTINGS.neighbour_weight), np.float32(1)), 1, repeat_border=True)


def _elsewhere(fits: Candidates, found: list[Candidate]) -> Candidates:
    is_taken, centres = np.zeros(len(fits), bool), fits.pose[:, :2, 2].copy()
    for each in found:
        is_taken |= within_hull(centres, each.hull)
    return fits[~is_taken]


def _rivals(scene: Scene, proposed: list[Candidate], fitted: list[Candidate]) -> list[Candidate]:
    """The fits of other examples at the places that are proposed."""
    examples = scene.gallery.example_of
    own, other = (np.reshape([box_of(each.hull) for each in part], (-1, 4)) for part in (proposed, fitted))
    differs = examples[[each.template for each in proposed]][:, None] != examples[[each.template for each in fitted]]
    return [fitted[row] for row in np.flatnonzero(((box_overlaps(own, other) > SETTINGS.rival) & differs).any(0))]
