"""Is it chance? Among N proposals, chance offers evidence of about ln N."""

import numpy as np

_LEAST_TRIALS = 3000  # a bare image offers few proposals, but drawn shapes are regular
_PIXELS_A_TRIAL, _FEWEST_PIXELS = 4, 1000  # and a tiny one has room for only so many that differ
_SURE = 4.0  # nats beyond chance over which a score approaches the quality of the fit


def chance_among(trials: int, pixels: float = np.inf) -> float:
    return float(np.log(min(max(trials, _LEAST_TRIALS), max(pixels, _FEWEST_PIXELS) / _PIXELS_A_TRIAL)))


def confidence(surprise: float) -> float:
    """A half where the evidence is just that of chance, and soon nothing below."""
    doubt = 0.5 * float(np.exp(-abs(surprise) / _SURE))
    return 1 - doubt if surprise > 0 else doubt
