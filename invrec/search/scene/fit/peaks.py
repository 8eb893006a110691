"""Fitting the peaks of the dense sweep. Each template goes on down its own list for as long as that finds copies.

The pixels place a copy best, but only the edges can follow one through clutter or other light, so both are tried.
Each stage costs more than the last, and so passes on only what is promising.
"""

from dataclasses import replace

import numpy as np

from invrec.geometry.compiled import kernel
from invrec.geometry.matrices import Array, zoom
from invrec.search.base import Request
from invrec.search.rows import best_of_each, ranks_within
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import ecc, refine
from invrec.search.scene.fit.measure import rough_correlations
from invrec.search.scene.fit.symmetries import Symmetries
from invrec.search.scene.scene import Scene

_TURNS_A_PLACE, _PLACE = 3, 0.25  # peaks of one template; and radii
# Peaks of each template; every further round doubles the number. A thin part may rank behind much wood grain.
_FIRST_ROUND, _FIRST_ROUND_IF_DRAWN, _FIRST_ROUND_IF_WIDE = 224, 40, 2
_DEEPER_IF_CALIBRATED = 3  # times as many: a calibration can accept fits that the default rules would not
_FAVOURITES = 3  # times as many near copies as are asked for, and one more, are judged: the ranks may yet change
# A round earns another with a new copy among so many peaks, or with so many copies.
_PEAKS_A_COPY, _ENOUGH_COPIES = 16, 3
# Correlations of the pixels:
_HOPEFUL = 0.45  # what a near copy has after one step
_WORTH_EDGES = 0.6  # where other proposers find what has less, or where all copies are rendered alike
_PROMISING = 0.75  # the pose is kept
# Correlations of the gradients:
_SOME_LIKENESS, _GOOD_LIKENESS = 0.3, 0.6  # the pixels' pose is kept; and it counts as a copy
_NEAR_COPY = 0.85  # the edges could only spoil its pose
_EXACT, _LEAST_IF_RENDERED = 0.95, 0.55  # of one copy, and then of the others, where no camera has taken them
_FAR_BEHIND = 0.8  # of a near copy's: no such fit could take its place
# Of the edges:
_CORRELATION_WEIGHT = 0.5  # in a peak's promise, beside its score and its edges' first agreement
_LEAST_PROMISE, _PROMISING_SHARE = 1.3, 0.35  # which 98 of 100 copies have; and of a round's peaks, at most
_WORTH_MEASURING, _GOOD_FIT = 0.52, 0.9  # sums of their agreement and the gradients' correlation
_CLEAN_EDGES = 0.8  # an agreement that counts even beside an exact copy
_LEAST_SCORE_IF_RENDERED = 0.8  # of the sweep; such copies score 0.89 or more
_SOME_FLAT = 0.25  # of the pixels, that have no gradient at all on a screen
_DRIFT = (0.02, 0.2)  # of the radius: a fit within these of its example's own size and turn may belong there
_SAME_FIT = 0.1  # of the radius
_CONCENTRIC, _SAME_SHAPE = 0.6, 2.8  # half-axes; and the norm of the map between two ellipses, which is 1.41 for equals


def fitted(scene: Scene, peaks: Candidates, is_complete: bool, symmetries: Symmetries, request: Request) -> Candidates:
    """``is_complete``: whether the sweep covered every pose, and so has to find more than near copies."""
    is_rendered = _is_rendered(scene, peaks)
    peaks = peaks[(peaks.merit > _LEAST_SCORE_IF_RENDERED) | ~is_rendered[peaks.template]]
    peaks = peaks[best_of_each(peaks.places(_PLACE) + peaks.template, -peaks.merit, _TURNS_A_PLACE)]
    ranks, count = ranks_within(peaks.template, -peaks.merit), len(scene.gallery.radii)
    first, last, is_going = 0, _first_round(scene, is_complete), np.ones(count, bool)
    by_pixels = allowed = by_edges = copies = Candidates.none()
    favourites = None
    while len(batch := peaks[(first <= ranks) & (ranks < last) & is_going[peaks.template]]):
        rough = ecc.aligned(scene, batch, *ecc.COARSE, hopeless=_HOPEFUL)
        placed = _by_pixels(scene, rough)
        # A fit that will be dropped for its size or turn must not stand in the way of others.
        by_pixels, allowed = by_pixels + placed, allowed + scene.within_limits(placed)
        favourites = _favourites(allowed, request) if scene.is_swept else None
        is_open = (rough.merit > _WORTH_EDGES) | (is_complete & ~is_rendered[batch.template])
        is_open &= _best_at(scene, batch, allowed, True) < _NEAR_COPY
        is_open &= favourites is None
        most = max(_PROMISING_SHARE * (last - first), _FIRST_ROUND_IF_WIDE)
        followed = _by_edges(scene, batch[is_open], rough.merit[is_open], most)
        by_edges += followed
        good = placed[placed.merit > _GOOD_LIKENESS] + followed[followed.merit + followed.agreement > _GOOD_FIT]
        good = _in_contention(scene, good, allowed, is_rendered).distinct(_PLACE)
        new = np.bincount(good.template[_best_at(scene, good, copies, True) == 0], minlength=count)
        is_going, copies = new >= np.clip((last - first) // _PEAKS_A_COPY, 1, _ENOUGH_COPIES), copies + good
        first, last = last, 2 * last
    if favourites is not None:
        by_pixels, by_edges = (each[_best_at(scene, each, favourites, False) > 0] for each in (by_pixels, by_edges))
    by_pixels, by_edges = (
        _in_contention(scene, each, allowed, is_rendered).distinct(_SAME_FIT) for each in (by_pixels, by_edges)
    )
    by_pixels, by_edges = ecc.aligned(scene, by_pixels, *ecc.MIDDLE), refine.finely(scene, by_edges)
    if scene.is_swept:
        turned = symmetries.best_turns(scene, _one_a_place(by_pixels) + _one_a_place(by_edges))
        by_pixels, by_edges = by_pixels + turned, by_edges + refine.finely(scene, turned)
    by_pixels = ecc.aligned(scene, by_pixels, *ecc.FINE)
    by_pixels = scene.within_limits(by_pixels[by_pixels.merit > _PROMISING])
    if scene.is_swept:
        by_pixels, by_edges = (symmetries.least_turned(scene, each) for each in (by_pixels, by_edges))
    by_pixels = by_pixels.distinct(_SAME_FIT)
    return refine.with_appearance(scene, by_pixels + _as_cut(scene, by_pixels)) + by_edges.distinct(_SAME_FIT)


def _as_cut(scene: Scene, fits: Candidates) -> Candidates:
    """Exact copies lie on whole pixels. A corner or a crossing fixes no size, so its fit may have drifted off them."""
    fits = fits[fits.merit > _EXACT]
    own = scene.gallery.units[fits.template]
    poses = zoom(np.ones(len(fits)), np.rint(fits.pose - own)[:, :2, 2]) @ own
    drift = np.abs(poses - fits.pose)[:, :2, :2].max((1, 2), initial=0) / fits.radius()
    cut = _correlated(scene, replace(fits, pose=poses)[(drift > _DRIFT[0]) & (drift < _DRIFT[1])])
    return scene.within_limits(cut[cut.merit > _EXACT])


def _first_round(scene: Scene, is_complete: bool) -> int:
    if not is_complete:
        return _FIRST_ROUND_IF_WIDE
    size = _FIRST_ROUND_IF_DRAWN if scene.pyramid.flat_share > _SOME_FLAT else _FIRST_ROUND
    return size * (_DEEPER_IF_CALIBRATED if scene.conditions.calibration else 1)


def _favourites(by_pixels: Candidates, request: Request) -> Candidates | None:
    """The near copies among which the best that are asked for must be; None unless there are plenty."""
    if request.count is None:
        return None
    copies = by_pixels[
        (by_pixels.merit > _NEAR_COPY) & request.reaches(by_pixels.pose[:, :2, 2], np.zeros(len(by_pixels)))
    ]
    places, enough = best_of_each(copies.places(_PLACE), -copies.merit), _FAVOURITES * (request.count + 1)
    return copies[places[:enough]] if len(places) > enough else None


def _by_pixels(scene: Scene, rough: Candidates) -> Candidates:
    fits = _correlated(scene, rough[rough.merit > _PROMISING].distinct(_SAME_FIT))
    return fits[fits.merit > _SOME_LIKENESS]


def _by_edges(scene: Scene, peaks: Candidates, correlations: Array, most: float) -> Candidates:
    """At ``most`` so many of each template."""
    fits = refine.from_sweep(scene, peaks, slice(1))
    promise = peaks.merit + fits.agreement + _CORRELATION_WEIGHT * correlations
    fits = fits[(promise > _LEAST_PROMISE) & (ranks_within(fits.template, -promise) < most)]
    fits = _correlated(scene, refine.from_sweep(scene, fits, slice(1, None)).distinct(_SAME_FIT))
    return fits[fits.agreement + fits.merit > _WORTH_MEASURING]


def _correlated(scene: Scene, fits: Candidates) -> Candidates:
    """With the correlation of the gradients as their merit."""
    return replace(fits, merit=rough_correlations(scene, fits))


def _one_a_place(fits: Candidates) -> Candidates:
    return fits[best_of_each(fits.places(_PLACE) + fits.template, -fits.merit)]


def _in_contention(scene: Scene, fits: Candidates, by_pixels: Candidates, is_rendered: Array) -> Candidates:
    """Without those that the near copies among ``by_pixels`` leave no hope."""
    near_copies = by_pixels[by_pixels.merit > _NEAR_COPY]
    is_poor = is_rendered[fits.template] & (fits.merit < _LEAST_IF_RENDERED) & (fits.agreement < _CLEAN_EDGES)
    return fits[~is_poor & (np.maximum(fits.merit, 0) >= _FAR_BEHIND * _best_at(scene, fits, near_copies, False))]


def _is_rendered(scene: Scene, peaks: Candidates) -> Array:
    """Which templates have an exact copy on a screen or in a drawing. The judge would turn down poor fits of those."""
    gallery = scene.gallery
    is_copied = np.zeros(len(gallery.first_of), bool)
    if scene.pyramid.flat_share > _SOME_FLAT and not scene.occlusion:
        peaks = peaks[peaks.merit > _LEAST_SCORE_IF_RENDERED]
        best = _by_pixels(scene, ecc.aligned(scene, peaks[best_of_each(peaks.template, -peaks.merit, 2)], *ecc.COARSE))
        is_copied[gallery.example_of[best.template[best.merit > _EXACT]]] = True
    return is_copied[gallery.example_of] & (gallery.is_textured | gallery.is_crop)


def _best_at(scene: Scene, fits: Candidates, others: Candidates, of_same_example: bool) -> Array:
    """For each fit, the greatest merit of the ``others`` that cover about the same pixels; or 0."""
    if not len(fits) or not len(others):
        return np.zeros(len(fits))
    gallery = scene.gallery
    own, their = (each.pose @ gallery.ellipses[each.template] for each in (fits, others))
    keys = (gallery.example_of[each.template] * of_same_example for each in (fits, others))
    return _best_concentric(own, their, *keys, others.merit)


@kernel
def _best_concentric(own: Array, others: Array, keys: Array, other_keys: Array, merits: Array) -> Array:
    """The ellipses are the images of the unit disc."""
    best = np.zeros(len(own))
    for i in range(len(own)):
        a, b, c, d = own[i, 0, 0], own[i, 0, 1], own[i, 1, 0], own[i, 1, 1]
        area = abs(a * d - b * c)
        for j in range(len(others)):
            x, y = others[j, 0, 2] - own[i, 0, 2], others[j, 1, 2] - own[i, 1, 2]
            if keys[i] == other_keys[j] and (d * x - b * y) ** 2 + (a * y - c * x) ** 2 < (_CONCENTRIC * area) ** 2:
                e, f, g, h = others[j, 0, 0], others[j, 0, 1], others[j, 1, 0], others[j, 1, 1]
                norm = (d * e - b * g) ** 2 + (d * f - b * h) ** 2 + (a * g - c * e) ** 2 + (a * h - c * f) ** 2
                if norm < (_SAME_SHAPE * min(area, abs(e * h - f * g))) ** 2:
                    best[i] = max(best[i], merits[j])
    return best
