"""Is it this object? An unknown one that shares a frame or a few lines with an example is far beyond chance.

Blur, glare and wear spoil a copy all over, and whatever hides it comes in from one side. Another object differs in
particular places, amid others that match well.
"""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.boxes import size_of, within_hull
from invrec.geometry.matrices import Array, project
from invrec.geometry.sampling import blur
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.edges import X, Y
from invrec.search.scene.fit import gradients
from invrec.search.scene.fit.ecc import DETAIL
from invrec.search.scene.fit.gradients import EXACT
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    patch: float = 0.04  # the blur that makes a patch, as a share of the root of the area; a letter on a button is one
    least_patch: float = 1.5  # pixels, for tiny examples
    good_quantile: float = 0.7  # of the patches' correlations, that stands for the good ones, even if much is hidden
    as_good: float = 0.12  # by which a patch may fall short of those and still match
    has_edges: float = 0.6  # of the mean energy, that a patch needs to count as matching
    # The good patches' correlation, from which the others begin to tell, and tell in full:
    clear_view: tuple[float, float] = (0.8, 0.9)
    blank: int = 3  # times less energy on one side than on the other
    # By which a patch correlates less than the good ones, to count as lost a little and wholly:
    worse: tuple[float, float] = (0.3, 0.6)
    most_moved: float = 0.014  # of the edges, that are missing in one place while as many are added in another
    # By the good patches' correlation, the share of the example's edges that may be lost. A screenshot loses none:
    most_lost: tuple[tuple[float, float], tuple[float, float]] = ((0.97, 0.995), (0.4, 0.13))
    most_outline_lost: float = 0.3  # the same for a plain part, whose outline merges with whatever it touches
    inner: float = 0.85  # share of the hull's size, within which a marker has its holes
    some_of_each: float = 0.25  # share of the edges that must lie on either side of that
    clean_outline: float = 0.7  # agreement outside it, from which the holes must agree too
    most_holes_lost: float = 0.4  # share of that agreement that they may lack
    bar: float = 3.0  # length over width, from which a stripe may pass for the part
    end: float = 0.8  # share of its half-length, at which an end begins
    off_bar: float = 0.4  # share of its half-width, by which an edge within its box departs from a bar
    most_off_bar: float = 0.35  # share of its edges that may do so; with more, no stripe fits it anyway
    most_end_lost: float = 0.75  # of the agreement at either end; a stripe runs on
    partly_hidden: float = 0.7  # share of the example's edges in view, below which its telling marks may be hidden
    intact: float = 0.12  # share of those in view that may then be lost
    least_correlation: float = 0.08  # with less, it has nothing in common with its example but some edges
    least_of_crop: float = 0.35  # a correlation, which a small object keeps on another background
    # `Candidate.distinctness`: a copy has about 1, and another edition of it just over a half:
    least_distinct: float = 0.5
    nowhere_close: float = 0.6  # correlation of the good patches, below which nothing speaks for a copy
    least_distinct_if_rough: float = 0.62  # the distinctness that it then needs; a jack has about 0.55 as a king
    # The distinctness that is needed among many, by the decimal logarithm of the number of examples:
    least_distinct_among: tuple[tuple[int, ...], tuple[float, ...]] = ((2, 3, 5), (0.5, 0.85, 0.95))
    # Or else a correlation that a card keeps with a third hidden; another in its frame has 0.2 to 0.5:
    same_detail: float = 0.55
    # A correlation, a supported share and a correlation of the tones, of which a copy has at least one:
    least_beside_exact: tuple[float, ...] = (0.62, 0.88, 0.96)


SETTINGS = Settings()


class Patches(NamedTuple):
    """What lies within the convex hull of the patches that match well, as shares of the edges there."""

    good: float
    """The correlation of those patches."""
    in_view: float = 1.0
    """The share of all the example's edges that the hull holds."""
    lost: float = 0.0
    moved: float = 0.0


def unlikeness(scene: Scene, candidate: Candidate) -> float:
    """From 0 up; over 1, the candidate is taken for another object."""
    gallery = scene.gallery
    if size_of(candidate.hull) < gallery.least_size(candidate.template):
        return np.inf  # too few pixels to show its example's detail
    if gallery.is_piece[candidate.template] and (by_rest := _by_rest_of_crop(scene, candidate)) > 1:
        return by_rest
    if candidate.correlation >= EXACT:
        return 0.0
    if candidate.correlation < SETTINGS.least_correlation:
        return (1 - candidate.correlation) / (1 - SETTINGS.least_correlation)
    by_family = (1 - candidate.distinctness) / (1 - SETTINGS.least_distinct)
    by_family = max(by_family, _among_many(gallery.n_examples, candidate))
    if scene.occlusion:  # anything may be missing
        return by_family
    patches = patches_of(scene, candidate)
    if (
        patches.good > SETTINGS.clear_view[0]
        and patches.in_view < SETTINGS.partly_hidden
        and patches.lost < SETTINGS.intact
    ):
        by_family = 0.0  # what tells it from its look-alikes may be hidden
    if patches.good < SETTINGS.nowhere_close:  # which leaves no doubt to give it the benefit of
        by_family = max(by_family, (1 - candidate.distinctness) / (1 - SETTINGS.least_distinct_if_rough))
    if gallery.is_textured[gallery.first_of[gallery.example_of[candidate.template]]]:
        by_patches = max(
            patches.moved / SETTINGS.most_moved, patches.lost / float(np.interp(patches.good, *SETTINGS.most_lost))
        )
    else:
        # Reflections on a plain part spoil its patches, but not its edges.
        by_patches = min(patches.lost, 1 - candidate.supported) / SETTINGS.most_outline_lost
        by_family = max(by_family, _by_holes(candidate), _by_ends(scene, candidate))
    return max(by_family, by_patches * float(np.interp(patches.good, SETTINGS.clear_view, (0, 1))))


def beside_exact_copy(scene: Scene, fits: list[Candidate]) -> float:
    """The `unlikeness` of all the fits of one example at a place, where the scene has an exact copy of it elsewhere.

    The image was then taken as the example was, so a poor fit cannot be put down to the camera.
    """
    templates = [each.template for each in fits]
    if scene.occlusion or not (scene.gallery.is_textured[templates] | scene.gallery.is_crop[templates]).any():
        return 0.0
    best = np.max([(each.correlation, each.supported, each.tones) for each in fits], 0)
    return float(((1 - best) / (1 - np.array(SETTINGS.least_beside_exact))).min())


def _among_many(n_examples: int, candidate: Candidate) -> float:
    """Among thousands of cards, some image is always roughly like an unknown one. Its detail is not."""
    least = float(np.interp(np.log10(n_examples), *SETTINGS.least_distinct_among))
    return min((1 - candidate.distinctness) / (1 - least), (1 - candidate.correlation) / (1 - SETTINGS.same_detail))


def _by_rest_of_crop(scene: Scene, candidate: Candidate) -> float:
    """A cutout that may be only a piece of its object does not find that object by itself."""
    units, uncut = scene.gallery.units, candidate.template + 1
    whole = Candidates.of([uncut], candidate.pose @ np.linalg.solve(units[candidate.template], units[uncut]))
    correlation = gradients.correlations(scene, whole, DETAIL)[0, 0]
    return float(1 - correlation) / (1 - SETTINGS.least_of_crop)


def _by_holes(candidate: Candidate) -> float:
    """Markers and stencils of one family have one outer outline, and differ in their holes."""
    centre, edges = candidate.hull.mean(0), candidate.edges
    inner = within_hull(edges.places, centre + SETTINGS.inner * (candidate.hull - centre))[~edges.outside]
    own = edges.own[~edges.outside]
    if (
        not len(own)
        or not SETTINGS.some_of_each < inner.mean() < 1 - SETTINGS.some_of_each
        or own[~inner].mean() < SETTINGS.clean_outline
    ):
        return 0.0
    return float(1 - own[inner].mean() / own[~inner].mean()) / SETTINGS.most_holes_lost


def _by_ends(scene: Scene, candidate: Candidate) -> float:
    """Every photograph has stripes, and a pencil or a pin is told from those only by where it departs from a bar."""
    edges, box = candidate.edges, scene.gallery.ellipses[candidate.template]
    half_sides = np.linalg.norm(box[:2, :2], axis=0)
    if scene.gallery.allowed.scale_range or half_sides.max() < SETTINGS.bar * half_sides.min():
        return 0.0
    places = project(np.linalg.inv(box), edges.points[:, [X, Y]])
    is_apart, along = (
        ((1 - np.abs(places)) * half_sides).min(1) > SETTINGS.off_bar * half_sides.min(),
        places[:, half_sides.argmax()],
    )
    if is_apart.mean() > SETTINGS.most_off_bar:
        return 0.0
    ends = [
        (edges.own * ~edges.outside)[(side * along > SETTINGS.end) | (is_apart & (side * along > 0))]
        for side in (-1, 1)
    ]
    return max((float(1 - end.mean()) for end in ends if len(end)), default=0.0) / SETTINGS.most_end_lost


def patches_of(scene: Scene, candidate: Candidate) -> Patches:
    pixels = gradients.products(scene, candidate.as_fit(), candidate.is_inner)
    area, energy = float(pixels.weights.sum()) + 1e-6, pixels.known + pixels.seen
    known, seen, shared = (
        blur(plane, max(SETTINGS.least_patch, SETTINGS.patch * np.sqrt(area))) for plane in pixels[:3]
    )
    local = 2 * shared / (known + seen + 1e-6)
    good = _quantile(local, energy, SETTINGS.good_quantile)
    matching = ((local > good - SETTINGS.as_good) & (known + seen > SETTINGS.has_edges * energy.sum() / area)).view(
        np.uint8
    )
    if good < SETTINGS.clear_view[0] or not matching.any():
        return Patches(good)
    corners = np.concatenate(cv2.findContours(matching, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0])
    hull = cv2.fillConvexPoly(np.zeros_like(matching), cv2.convexHull(corners), 1).view(bool)
    in_view, known, seen = float(known[hull].sum() / known.sum()), known[hull], seen[hull]
    moved = min((a - SETTINGS.blank * b).clip(0).sum() / (a.sum() + 1e-6) for a, b in ((known, seen), (seen, known)))
    lost = np.average(np.interp(good - shared[hull] / (known + 1e-6), SETTINGS.worse, (0, 1)), weights=known + 1e-9)
    return Patches(good, in_view, float(lost), float(moved))


def _quantile(values: Array, weights: Array, share: float) -> float:
    """Of correlations, to a hundredth."""
    counts = np.bincount((100 * values.clip(0, 1)).astype(np.intp).ravel(), weights.ravel()).cumsum()
    return (float(counts.searchsorted(share * counts[-1])) + 0.5) / 100
