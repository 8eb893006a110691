"""Whether classes are views of one rigid object each, or natural kinds whose members differ."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.foreground.cutout import Cutout, how_taken
from invrec.search.examples import Examples
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    rigid_score: float = 0.6  # that two views of one rigid object reach, and two members of a natural class do not
    rigid_share: float = 0.75  # of the classes that must reach it; a few bad photographs must not decide
    classes_tried: int = 24  # enough to tell that share
    examples_tried: int = 4  # of each class: one is asked, and the others are known


SETTINGS = Settings()


def are_rigid(
    examples: Examples, allowed: ViewsAllowed, fit: Callable[[Examples, ViewsAllowed, Cutout], float]
) -> bool:
    """``fit`` scores a cutout rigidly against some examples."""
    if np.mean([how_taken(packed) == "whole" for packed in examples.packed]) > 0.5:
        return True  # they have no outline to learn from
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
