"""Whether classes are views of one rigid object each, or natural kinds whose members differ."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from invrec.foreground.cutout import Cutout, how_taken
from invrec.search.examples import Examples
from invrec.search.views_allowed import ViewsAllowed

_RIGID_SCORE, _RIGID_SHARE = 0.6, 0.75  # classes are rigid if this share of them match their own examples this well
_CLASSES_TRIED, _EXAMPLES_TRIED = 24, 4


def are_rigid(
    examples: Examples, allowed: ViewsAllowed, fit: Callable[[Examples, ViewsAllowed, Cutout], float]
) -> bool:
    """``fit`` scores a cutout rigidly against some examples."""
    if np.mean([how_taken(packed) == "whole" for packed in examples.packed]) > 0.5:
        return True  # they have no outline to learn from
    rigid, failures = replace(allowed, group=allowed.rigid_group, scale_range=None), 0
    tried = np.flatnonzero(np.bincount(examples.classes) > 1)[:_CLASSES_TRIED]
    for number in tried:
        asked, *others = np.flatnonzero(examples.classes == number)[:_EXAMPLES_TRIED].tolist()
        failures += (
            fit(examples.take(others), rigid, examples.cutout(asked, with_colour=True).as_query()) <= _RIGID_SCORE
        )
        if failures > (1 - _RIGID_SHARE) * len(tried):
            return False
    return True
