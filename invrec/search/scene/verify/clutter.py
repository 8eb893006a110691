"""How much more than a photograph a page of print offers by chance.

Text agrees with nearly any word or symbol. That shows in the candidates themselves: many places have strong evidence
from their edges, although their pixels correlate poorly.
"""

from collections.abc import Sequence
from math import log
from typing import NamedTuple

import numpy as np

from invrec.base.samples import luminance
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import Candidate


class Settings(NamedTuple):
    places: int = 10  # So many poor fits show the level of chance. Fewer could be worn or covered copies.
    same_place: float = 0.5  # Two fits lie at one place if their centres are within this share of a radius.
    usual_level: float = 0.6  # In photographs, the last of those fits has less than this share of chance's evidence.
    paper: float = 0.25  # A pixel is paper within this share of the image's range from its bright end.
    outliers: float = 0.02  # This share of the pixels is left out of that range at each end.
    most: float = 0.8  # The clutter of dense text. A higher level comes from many true copies that are badly drawn.


SETTINGS = Settings()

POOR_CORRELATION = 0.75
"""Copies of a word correlate better than this, and other words worse."""


def clutter_in(image: Array, candidates: Sequence[Candidate], chance: float) -> float:
    """The logarithm of the poor fits' evidence over what is usual, times the share of the image that is paper."""
    usual = SETTINGS.usual_level * chance
    strong = sorted((each for each in candidates if each.evidence > usual), key=lambda each: -each.evidence)
    if sum(each.correlation < POOR_CORRELATION for each in strong) < SETTINGS.places:
        return 0.0
    centres, radii = np.array([each.pose[:2, 2] for each in strong]), np.array([each.radius for each in strong])
    is_free, count = np.ones(len(strong), bool), 0
    for row, each in enumerate(strong):
        if is_free[row]:
            is_free &= np.hypot(*(centres - centres[row]).T) > SETTINGS.same_place * np.minimum(radii, each.radius)
            count += each.correlation < POOR_CORRELATION
            if count == SETTINGS.places:
                return min(log(each.evidence / usual) * _paper_share(image), SETTINGS.most)
    return 0.0


def _paper_share(image: Array) -> float:
    grey = luminance(np.ascontiguousarray(image[::4, ::4]))
    low, high = np.quantile(grey, (SETTINGS.outliers, 1 - SETTINGS.outliers))
    return float(np.mean(grey > high - SETTINGS.paper * (high - low)))
