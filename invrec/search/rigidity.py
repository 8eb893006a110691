"""Whether classes are views of one rigid object each, or natural kinds whose members differ."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.foreground.cutout import Cutout, how_taken
from invrec.search.examples import Examples
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    # Two views of one rigid object reach this score, and two members of a natural class do not.
    rigid_score: float = 0.6
    rigid_share: float = 0.75  # This share of the classes must reach it, so that a few bad photographs do not decide.
    classes_tried: int = 24  # This many classes are enough to estimate that share.
    examples_tried: int = 4  # Of this many examples of a class, one is the query and the others are known.


SETTINGS = Settings()


def are_rigid(
    examples: Examples, allowed: ViewsAllowed, fit: Callable[[Examples, ViewsAllowed, Cutout], float]
) -> bool:
    """``fit`` scores a cutout rigidly against some examples."""
    if np.mean([how_taken(packed) == "whole" for packed in examples.packed]) > 0.5:
        return True  # Whole images have no outline to learn from.
    rigid, failures = replace(allowed, group=allowed.rigid_group, scale_range=None), 0
    tried = np.flatnonzero(np.bincount(examples.classes) > 1)[: SETTINGS.classes_tried]
    for number in tried:
        asked, *others = np.flatnonzero(examples.classes == number)[: SETTINGS.examples_tried].tolist()
        failures += (
            fit(examples.take(others), rigid, examples.cutout(asked, with_colour=True).as_query())
            <= SETTINGS.rigid_score
        )
        if failures > (1 - SETTINGS.rigid_share) * len(tried):
            return False
    return True
