"""Is it chance? Among N poses that were tried, chance offers evidence of about ln N."""

from typing import NamedTuple

import numpy as np

from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    least_trials: int = 3000  # a bare image offers few proposals, but its shapes are regular
    pixels_a_trial: int = 4  # a tiny image has room for only so many poses that differ
    fewest_pixels: int = 1000  # that any image counts as
    # A proposer offers each region its nearest few, which fit better the more it has to choose from:
    many_examples: int = 70
    # That a catalogue's shortlist counts as, since it has chosen its few from very many:
    shortlisted_trials: int = 100_000


SETTINGS = Settings()


def chance_in(scene: Scene, proposals: int, *, is_shortlisted: bool = False) -> float:
    """``proposals``: how many the options allowed. A shortlist has chosen its few from very many."""
    trials = proposals * np.sqrt(min(len(scene.gallery.first_of) / SETTINGS.many_examples, 1))
    trials += SETTINGS.shortlisted_trials * is_shortlisted
    trials = min(
        max(trials, SETTINGS.least_trials), max(scene.pixels, SETTINGS.fewest_pixels) / SETTINGS.pixels_a_trial
    )
    return float(np.log(trials))


def chance_nearby() -> float:
    """Round an object's last pose."""
    return float(np.log(SETTINGS.least_trials))
