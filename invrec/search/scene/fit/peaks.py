"""Fitting the peaks of the dense sweep. Each template goes on down its own list for as long as that finds copies."""

import numpy as np
from scipy.spatial import KDTree

from invrec.geometry.matrices import Array
from invrec.search.rows import best_of_each, ranks_within
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import ecc, refine
from invrec.search.scene.scene import Scene

_TURNS_A_PLACE, _PLACE = 3, 0.25  # peaks of one template; and radii
_FIRST_ROUND, _FIRST_ROUND_IF_WIDE = 12, 2  # peaks of each template; every further round doubles the number
_WORTH_EDGES_IF_WIDE = 0.6  # a correlation; other proposers find what has less
_HOPEFUL_IF_WIDE = 0.45  # a correlation after one step, which a near copy has
_PROMISING = 0.75  # a correlation whose pose is kept, and that earns its template another round
_NEAR_COPY = 0.85  # a correlation from which the edges could only spoil the pose
_POOR_EDGES, _GOOD_EDGES = 0.22, 0.45  # agreements that are not worth measuring, and that earn another round
_FIRST, _COARSE, _FINE = (2, 1), (2, 3), (8, 3)  # the largest radius, over the coarsest; and the number of steps
_FAR_APART = 1e6  # pixels, by which the fits of two templates are set apart
_SAME_FIT = 0.1  # of the radius


def fitted(scene: Scene, peaks: Candidates, is_complete: bool) -> Candidates:
    """``is_complete``: whether the sweep covered every pose, and so has to find more than near copies.

    The pixels place a copy best, but only the edges can follow one through clutter or other light, so both are tried.
    """
    peaks = peaks[best_of_each(peaks.places(_PLACE) + peaks.template, -peaks.merit, _TURNS_A_PLACE)]
    ranks, found = ranks_within(peaks.template, -peaks.merit), [Candidates.none()]
    first, last, going = 0, _FIRST_ROUND if is_complete else _FIRST_ROUND_IF_WIDE, np.unique(peaks.template)
    copies = Candidates.none()
    while len(batch := peaks[(first <= ranks) & (ranks < last) & np.isin(peaks.template, going)]):
        rough = _aligned(scene, batch, *_FIRST)
        if not is_complete:
            batch, rough = batch[rough.merit > _HOPEFUL_IF_WIDE], rough[rough.merit > _HOPEFUL_IF_WIDE]
        rough = _aligned(scene, rough, *_COARSE)
        by_pixels = _aligned(scene, rough[rough.merit > _PROMISING].distinct(_SAME_FIT), *_FINE)
        is_open = (rough.merit < _NEAR_COPY) & (is_complete | (rough.merit > _WORTH_EDGES_IF_WIDE))
        by_edges = refine.coarse_to_fine(scene, batch[is_open], _POOR_EDGES)
        by_pixels = by_pixels[by_pixels.merit > _PROMISING]
        found += [refine.with_appearance(scene, scene.within_limits(by_pixels)), by_edges.distinct(_SAME_FIT)]
        good = by_pixels + by_edges[by_edges.agreement > _GOOD_EDGES]
        going, copies = good.template[_are_new(good, copies)], copies + good
        first, last = last, 2 * last
    return Candidates.joined(found)


def _are_new(fits: Candidates, known: Candidates) -> Array:
    """Which lie clear of all the ``known`` fits of their template. A thread or a fence fits again and again."""
    if not len(known) or not len(fits):
        return np.ones(len(fits), bool)
    own, others = (np.c_[each.pose[:, :2, 2], _FAR_APART * each.template] for each in (fits, known))
    return KDTree(others).query(own)[0] > _PLACE * fits.radius()


def _aligned(scene: Scene, fits: Candidates, times: float, steps: int) -> Candidates:
    return ecc.aligned(scene, fits, times * scene.gallery.coarsest[fits.template], steps)
