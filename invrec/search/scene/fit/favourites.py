"""Where only the best few objects are asked for, a quick look at the sweep's strong peaks shows which they can be."""

from typing import NamedTuple

import numpy as np

from invrec.search.base import Request
from invrec.search.rows import best_of_each, ranks_within
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import ecc
from invrec.search.scene.fit.gradients import rough_correlations
from invrec.search.scene.fit.peaks import HOPEFUL, best_at, thinned
from invrec.search.scene.propose.sweep import STRONG_SCORE
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    # This many places are fitted for each object that is wanted and for one more, since ranks may change.
    places_each: int = 2
    looked_at: int = 24  # Each template tries this many peaks beyond those places. The best screw ranks within ten.
    clear_copy: float = 0.8  # A place whose gradients correlate less than this is seldom good enough to end the search.
    place: float = 0.5  # Fits within this many radii of each other are of one object.


SETTINGS = Settings()


def favourite_peaks(scene: Scene, peaks: Candidates, request: Request) -> Candidates | None:
    """The peaks at the likeliest places, those of rival classes too. None if too few places look like clear copies."""
    assert request.count is not None
    contenders = SETTINGS.places_each * (request.count + 1)
    peaks = thinned(peaks[peaks.quick_score > STRONG_SCORE])
    if len(np.unique(peaks.places(SETTINGS.place))) < request.count:
        return None
    peaks = peaks[ranks_within(peaks.template, -peaks.quick_score) < SETTINGS.looked_at + 2 * contenders]
    fits = ecc.aligned(scene, peaks, *ecc.COARSE, hopeless=HOPEFUL)
    rows = np.flatnonzero((fits.quick_score > HOPEFUL) & request.holds(fits.pose[:, :2, 2]))
    correlations = rough_correlations(scene, fits[rows])
    rows = rows[np.argsort(-correlations)[: np.count_nonzero(correlations > SETTINGS.clear_copy)]]
    best = fits[rows[best_of_each(fits[rows].places(SETTINGS.place), np.arange(len(rows)))]]
    if len(best) < request.count:
        return None
    return peaks[best_at(scene, peaks, best[:contenders], False) > 0]
