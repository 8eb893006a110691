"""Fitting the peaks of the dense sweep. Each template goes on down its own list for as long as that finds copies.

The pixels place a copy best, but only the edges can follow one through clutter or other light, so both are tried.
Each stage costs more than the last, and so passes on only what is promising.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.compiled import kernel
from invrec.geometry.matrices import Array, zoom
from invrec.search.rows import best_of_each, ranks_within
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import ecc, refine
from invrec.search.scene.fit.gradients import EXACT_AT_FIRST_LOOK, rough_correlations
from invrec.search.scene.fit.symmetries import Symmetries
from invrec.search.scene.propose.sweep import STRONG_SCORE
from invrec.search.scene.scene import Scene
from invrec.search.views_allowed import nearest_zoom


class Settings(NamedTuple):
    # This many peaks of a template are fitted at one place, since a coarse octave confuses rotations.
    rotations_a_place: int = 3
    place: float = 0.25  # Peaks within this many radii lie at one place.
    # Each template fits this many peaks at first, and twice as many in each round. A thin part may rank behind wood
    # grain.
    first_round: int = 224
    first_round_if_drawn: int = 40  # It fits this many on a screen or in a drawing, which has no grain.
    first_round_if_wide: int = 2  # It fits this many where the other proposers find all but the near copies.
    correlated: int = 1500  # Peaks of all templates together that are ranked by their pixels too.
    least_correlated: int = 20  # Peaks of each template that are, however many templates share them.
    # A calibration multiplies those numbers by this, since it can accept fits that the default tests would not.
    deeper_if_calibrated: int = 3
    peaks_a_copy: int = 16  # A round earns another if it finds one new copy among this many peaks.
    enough_copies: int = 3  # It also does if it finds this many new copies in all.
    # Where other proposers find the rest, the edges are fitted only from this intensity correlation.
    worth_edges: float = 0.6
    promising: float = 0.75  # The pose that the pixels give is kept from this intensity correlation.
    some_likeness: float = 0.3  # That pose also needs this correlation of the gradients.
    good_likeness: float = 0.6  # A fit counts as a copy from this correlation of the gradients.
    near_copy: float = 0.85  # From this correlation of the gradients, fitting the edges could only spoil the pose.
    least_if_rendered: float = 0.55  # Where one copy is exact, the gradients of any other correlate at least this well.
    far_behind: float = 0.8  # A fit with less than this share of a near copy's correlation could not take its place.
    # The correlation has this weight in a peak's promise, beside the sweep's score and the edges' first agreement.
    correlation_weight: float = 0.5
    least_promise: float = 1.3  # Of 100 copies, 98 have this much promise.
    promising_share: float = 0.35  # The edges are fitted for at most this share of a round's peaks.
    # Sum of the edges' agreement and the gradients' correlation, below which no fit was ever accepted:
    worth_measuring: float = 0.52
    good_fit: float = 0.9  # A fit counts as a copy from this value of the same sum.
    clean_edges: float = 0.8  # A fit whose edges agree this well counts even beside an exact copy.
    # A fit that is off its example's own size and rotation by a share of the radius between these is tried there too.
    drift: tuple[float, float] = (0.02, 0.2)
    same_fit: float = 0.1  # Two fits within this share of the radius are one.
    concentric: float = 0.6  # Two ellipses lie at one place if their centres are within this share of a half-axis.
    # Two ellipses are alike if the map between them has a smaller norm than this. It is 1.41 for equal ones.
    same_shape: float = 2.8


SETTINGS = Settings()

HOPEFUL = 0.45
"""The correlation of the pixels that a near copy has after one step. A fit with less is given up."""


def fitted(scene: Scene, peaks: Candidates, is_dense: bool, symmetries: Symmetries, share: float) -> Candidates:
    """Fit the sweep's peaks. ``is_dense`` says that it covered every rotation, and so must find more than near copies.

    It covered this ``share`` of the image.
    """
    is_rendered = _is_rendered(scene, peaks)
    peaks = thinned(peaks[(peaks.quick_score > STRONG_SCORE) | ~is_rendered[peaks.template]])
    ranks, count = ranks_within(peaks.template, -peaks.quick_score), len(scene.gallery.radii)
    if not is_dense:
        ranks[_ranks_by_pixels(scene, peaks, ranks) < SETTINGS.first_round_if_wide] = 0
    first, last, is_going = 0, _first_round(scene, is_dense, share), np.ones(count, bool)
    by_pixels = allowed = by_edges = copies = Candidates.none()
    while len(batch := peaks[(first <= ranks) & (ranks < last) & is_going[peaks.template]]):
        rough = ecc.aligned(scene, batch, *ecc.COARSE, hopeless=HOPEFUL)
        placed = _by_pixels(scene, rough)
        # A fit that will be dropped for its size or rotation must not stand in the way of others.
        by_pixels, allowed = by_pixels + placed, allowed + scene.within_limits(placed)
        is_open = (rough.quick_score > SETTINGS.worth_edges) | (is_dense & ~is_rendered[batch.template])
        is_open &= best_at(scene, batch, allowed, True) < SETTINGS.near_copy
        most = max(SETTINGS.promising_share * (last - first), SETTINGS.first_round_if_wide)
        followed = _by_edges(scene, batch[is_open], rough.quick_score[is_open], most)
        by_edges += followed
        good = (
            placed[placed.quick_score > SETTINGS.good_likeness]
            + followed[followed.quick_score + followed.agreement > SETTINGS.good_fit]
        )
        good = _in_contention(scene, good, allowed, is_rendered).distinct(SETTINGS.place)
        new = np.bincount(good.template[best_at(scene, good, copies, True) == 0], minlength=count)
        is_going = new >= np.clip((last - first) // SETTINGS.peaks_a_copy, 1, SETTINGS.enough_copies)
        first, last, copies = last, 2 * last, copies + good
    by_pixels, by_edges = (
        _in_contention(scene, each, allowed, is_rendered).distinct(SETTINGS.same_fit) for each in (by_pixels, by_edges)
    )
    by_pixels, by_edges = ecc.aligned(scene, by_pixels, *ecc.MIDDLE), refine.finely(scene, by_edges)
    if scene.is_swept:
        rotated = symmetries.best_rotations(scene, _one_a_place(by_pixels) + _one_a_place(by_edges))
        by_pixels, by_edges = by_pixels + rotated, by_edges + refine.finely(scene, rotated)
    by_pixels = ecc.aligned(scene, by_pixels, *ecc.FINE)
    by_pixels = scene.within_limits(by_pixels[by_pixels.quick_score > SETTINGS.promising])
    if scene.is_swept:
        by_pixels, by_edges = (symmetries.least_rotated(scene, each) for each in (by_pixels, by_edges))
    by_pixels = by_pixels.distinct(SETTINGS.same_fit)
    return refine.with_appearance(scene, by_pixels + _as_cut(scene, by_pixels)) + by_edges.distinct(SETTINGS.same_fit)


def thinned(peaks: Candidates) -> Candidates:
    """Keep a few rotations of each template at each place, best first."""
    return peaks[
        best_of_each(peaks.places(SETTINGS.place) + peaks.template, -peaks.quick_score, SETTINGS.rotations_a_place)
    ]


def _ranks_by_pixels(scene: Scene, peaks: Candidates, ranks: Array) -> Array:
    """The sweep cannot rank the peaks of a faint crop or of a corner, which fit in many places. One step of ECC can.

    It tries those with the best ``ranks``, and the best of each size, since a size that is swept in a coarser octave
    scores well nearly everywhere.
    """
    sizes = np.unique(np.rint(peaks.radius()), return_inverse=True)[1]
    turns = ranks_within(sizes * len(scene.gallery.radii) + peaks.template, -peaks.quick_score)
    ranks = np.minimum(ranks, ranks_within(peaks.template, turns - peaks.quick_score))
    most = max(SETTINGS.correlated // max(len(np.unique(peaks.template)), 1), SETTINGS.least_correlated)
    rows, correlations = np.flatnonzero(ranks < most), np.full(len(peaks), -1.0)
    correlations[rows] = ecc.aligned(scene, peaks[rows], *ecc.COARSE, hopeless=1.0).quick_score
    return ranks_within(peaks.template, -correlations)


def _as_cut(scene: Scene, fits: Candidates) -> Candidates:
    """Exact copies lie upright at a usual zoom. A corner or a crossing fixes no size, so its fit may have drifted."""
    fits = fits[fits.quick_score > EXACT_AT_FIRST_LOOK]
    own = scene.gallery.units[fits.template]
    zooms = nearest_zoom(fits.radius() / scene.gallery.radii[fits.template])
    shifts = fits.pose[:, :2, 2] - zooms[:, None] * own[:, :2, 2]
    poses = zoom(zooms, np.where(zooms[:, None] == 1, np.rint(shifts), shifts)) @ own
    drift = np.abs(poses - fits.pose)[:, :2, :2].max((1, 2), initial=0) / fits.radius()
    cut = _correlated(scene, replace(fits, pose=poses)[(drift > SETTINGS.drift[0]) & (drift < SETTINGS.drift[1])])
    return scene.within_limits(cut[cut.quick_score > EXACT_AT_FIRST_LOOK])


def _first_round(scene: Scene, is_dense: bool, share: float) -> int:
    if not is_dense:
        return SETTINGS.first_round_if_wide
    size = 0 if scene.pyramid.is_drawn else int(share * SETTINGS.first_round)
    size = max(size, SETTINGS.first_round_if_drawn)
    return size * (SETTINGS.deeper_if_calibrated if scene.conditions.calibration else 1)


def _by_pixels(scene: Scene, rough: Candidates) -> Candidates:
    fits = _correlated(scene, rough[rough.quick_score > SETTINGS.promising].distinct(SETTINGS.same_fit))
    return fits[fits.quick_score > SETTINGS.some_likeness]


def _by_edges(scene: Scene, peaks: Candidates, correlations: Array, most: float) -> Candidates:
    """Fit the edges for the ``most`` promising peaks of each template."""
    fits = refine.from_sweep(scene, peaks, slice(1))
    promise = peaks.quick_score + fits.agreement + SETTINGS.correlation_weight * correlations
    fits = fits[(promise > SETTINGS.least_promise) & (ranks_within(fits.template, -promise) < most)]
    fits = _correlated(scene, refine.from_sweep(scene, fits, slice(1, None)).distinct(SETTINGS.same_fit))
    return fits[fits.agreement + fits.quick_score > SETTINGS.worth_measuring]


def _correlated(scene: Scene, fits: Candidates) -> Candidates:
    """Score the fits by the correlation of their gradients."""
    return replace(fits, quick_score=rough_correlations(scene, fits))


def _one_a_place(fits: Candidates) -> Candidates:
    return fits[best_of_each(fits.places(SETTINGS.place) + fits.template, -fits.quick_score)]


def _in_contention(scene: Scene, fits: Candidates, by_pixels: Candidates, is_rendered: Array) -> Candidates:
    """Drop the fits that cannot compete with the near copies among ``by_pixels``."""
    near_copies = by_pixels[by_pixels.quick_score > SETTINGS.near_copy]
    is_poor = (
        is_rendered[fits.template]
        & (fits.quick_score < SETTINGS.least_if_rendered)
        & (fits.agreement < SETTINGS.clean_edges)
    )
    return fits[
        ~is_poor & (np.maximum(fits.quick_score, 0) >= SETTINGS.far_behind * best_at(scene, fits, near_copies, False))
    ]


def _is_rendered(scene: Scene, peaks: Candidates) -> Array:
    """Which templates have an exact copy on a screen or in a drawing. The judge would turn down poor fits of those."""
    gallery = scene.gallery
    is_copied = np.zeros(len(gallery.first_of), bool)
    if scene.pyramid.is_drawn and not scene.occlusion:
        peaks = peaks[peaks.quick_score > STRONG_SCORE]
        best = _by_pixels(
            scene, ecc.aligned(scene, peaks[best_of_each(peaks.template, -peaks.quick_score, 2)], *ecc.COARSE)
        )
        is_copied[gallery.example_of[best.template[best.quick_score > EXACT_AT_FIRST_LOOK]]] = True
    return is_copied[gallery.example_of] & (gallery.is_textured | gallery.is_crop)


def best_at(scene: Scene, fits: Candidates, others: Candidates, of_same_example: bool) -> Array:
    """Return, for each fit, the best quick score of the ``others`` that cover about the same pixels, or 0."""
    if not len(fits) or not len(others):
        return np.zeros(len(fits))
    gallery = scene.gallery
    own, their = (each.pose @ gallery.ellipses[each.template] for each in (fits, others))
    keys = (gallery.example_of[each.template] * of_same_example for each in (fits, others))
    return _best_concentric(own, their, *keys, others.quick_score)


@kernel
def _best_concentric(own: Array, others: Array, keys: Array, other_keys: Array, quick_scores: Array) -> Array:
    """The ellipses are the images of the unit disc."""
    best = np.zeros(len(own))
    for i in range(len(own)):
        a, b, c, d = own[i, 0, 0], own[i, 0, 1], own[i, 1, 0], own[i, 1, 1]
        area = abs(a * d - b * c)
        for j in range(len(others)):
            x, y = others[j, 0, 2] - own[i, 0, 2], others[j, 1, 2] - own[i, 1, 2]
            if (
                keys[i] == other_keys[j]
                and (d * x - b * y) ** 2 + (a * y - c * x) ** 2 < (SETTINGS.concentric * area) ** 2
            ):
                e, f, g, h = others[j, 0, 0], others[j, 0, 1], others[j, 1, 0], others[j, 1, 1]
                norm = (d * e - b * g) ** 2 + (d * f - b * h) ** 2 + (a * g - c * e) ** 2 + (a * h - c * f) ** 2
                if norm < (SETTINGS.same_shape * min(area, abs(e * h - f * g))) ** 2:
                    best[i] = max(best[i], quick_scores[j])
    return best
