"""Fitting the peaks of the dense sweep. Each template goes on down its own list for as long as that finds copies."""

import numpy as np

from invrec.search.rows import best_of_each, ranks_within
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import ecc, refine
from invrec.search.scene.scene import Scene

_TURNS_A_PLACE = 3  # of one template
_FIRST_ROUND, _FIRST_ROUND_IF_WIDE = 12, 2  # peaks of each template; every further round doubles the number
_NEAR_COPY = 0.85  # a correlation from which the pixels give a better pose than the edges
_PROMISING, _PROMISING_IF_WIDE = 0.6, 0.5  # a correlation that earns another round; and one that is worth fitting
_GOOD_EDGES, _POOR_EDGES = 0.45, 0.22  # agreements that earn another round, and that are not worth measuring
_COARSE_STEPS, _FINE_STEPS = 4, 3
_SAME_FIT = 0.1  # of the radius


def fitted(scene: Scene, peaks: Candidates, is_complete: bool) -> Candidates:
    """``is_complete``: whether the sweep covered every pose, and so has to find more than near copies."""
    peaks = peaks[best_of_each(peaks.places(_SAME_FIT * 2.5) + peaks.template, -peaks.merit, _TURNS_A_PLACE)]
    ranks, found = ranks_within(peaks.template, -peaks.merit), [Candidates.none()]
    first, last, going = 0, _FIRST_ROUND if is_complete else _FIRST_ROUND_IF_WIDE, np.unique(peaks.template)
    while len(batch := peaks[(first <= ranks) & (ranks < last) & np.isin(peaks.template, going)]):
        coarsest = scene.gallery.coarsest
        by_pixels = ecc.aligned(scene, batch, 2 * coarsest[batch.template], _COARSE_STEPS)
        is_near = by_pixels.merit > _NEAR_COPY
        is_worth_edges = ~is_near & (is_complete | (by_pixels.merit > _PROMISING_IF_WIDE))
        near = by_pixels[is_near].distinct(_SAME_FIT)
        near = ecc.aligned(scene, near, 8 * coarsest[near.template], _FINE_STEPS)
        by_edges = refine.coarse_to_fine(scene, batch[is_worth_edges], _POOR_EDGES)
        found += [refine.with_appearance(scene, near), by_edges]
        going = np.r_[
            batch.template[by_pixels.merit > _PROMISING + 0.15], by_edges.template[by_edges.agreement > _GOOD_EDGES]
        ]
        first, last = last, 2 * last
    return scene.within_limits(Candidates.joined(found)).distinct(_SAME_FIT)
