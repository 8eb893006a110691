"""Is it chance? Among N poses that were tried, chance offers evidence of about ln N."""

import numpy as np

from invrec.search.scene.scene import Scene

_LEAST_TRIALS = 3000  # a bare image offers few proposals, but its shapes are regular
_PIXELS_A_TRIAL, _FEWEST_PIXELS = 4, 1000  # and a tiny one has room for only so many that differ
_MANY_EXAMPLES = 70  # a proposer offers each region its nearest few, which fit better the more it has to choose from
_SHORTLISTED_TRIALS = 100_000
_SURE = 4.0  # nats beyond chance over which a score approaches the quality of the fit


def chance_in(scene: Scene, proposals: int, *, is_shortlisted: bool = False) -> float:
    """``proposals``: how many the options allowed. A shortlist has chosen its few from very many."""
    trials = proposals * np.sqrt(min(len(scene.gallery.first_of) / _MANY_EXAMPLES, 1))
    trials += _SHORTLISTED_TRIALS * is_shortlisted
    trials = min(max(trials, _LEAST_TRIALS), max(scene.pixels, _FEWEST_PIXELS) / _PIXELS_A_TRIAL)
    return float(np.log(trials))


def chance_nearby() -> float:
    """Round an object's last pose."""
    return float(np.log(_LEAST_TRIALS))


def confidence(surprise: float) -> float:
    """A half where the evidence is just that of chance, and soon nothing below."""
    doubt = 0.5 * float(np.exp(-abs(surprise) / _SURE))
    return 1 - doubt if surprise > 0 else doubt
