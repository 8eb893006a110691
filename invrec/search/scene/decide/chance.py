"""Is it chance? Among N poses that were tried, chance offers evidence of about ln N."""

from typing import NamedTuple

import numpy as np

from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    # Any image counts as this many trials. A bare one offers few proposals, but its shapes are regular.
    least_trials: int = 3000
    pixels_a_trial: int = 4  # A tiny image has room for one distinct pose in this many pixels.
    fewest_pixels: int = 1000  # Any image counts as having this many pixels.
    # A proposer offers each region its nearest few, which fit better the more it has to choose from:
    many_examples: int = 70
    # A catalogue's shortlist counts as this many trials, since it has chosen its few from very many.
    shortlisted_trials: int = 100_000


SETTINGS = Settings()


def chance_in(scene: Scene, proposals: int, *, is_shortlisted: bool = False) -> float:
    """Return the evidence that chance offers among so many ``proposals``. A shortlist has chosen from very many."""
    trials = proposals * np.sqrt(min(len(scene.gallery.first_of) / SETTINGS.many_examples, 1))
    trials += SETTINGS.shortlisted_trials * is_shortlisted
    trials = min(
        max(trials, SETTINGS.least_trials), max(scene.pixels, SETTINGS.fewest_pixels) / SETTINGS.pixels_a_trial
    )
    return float(np.log(trials))


def chance_nearby() -> float:
    """Return the evidence that chance offers near an object's last pose."""
    return float(np.log(SETTINGS.least_trials))
