"""Asking the learned method about a shape that fits no example of a template model."""

from dataclasses import replace

import numpy as np

from invrec.classify.indexes import Indexes
from invrec.foreground.cutout import Cutout
from invrec.search.result import Verdict

_MOST_LEARNED = 2000  # Examples. The classifier's cost grows with their square, so a larger model shortlists.
_SHORTLISTED = 60  # Classes, which nearly always hold the right one.


def learned_guess(indexes: Indexes, cutout: Cutout, shape: Verdict) -> Verdict:
    """``shape`` is the cutout's best fit by templates, which stands if the classifier has no answer."""
    if len(indexes.examples) <= _MOST_LEARNED:
        (guess,) = indexes.learned().decide_all([cutout], True)
        return guess if len(guess.classes) else shape
    nearest = indexes.templates.nearest_classes(cutout, _SHORTLISTED)
    numbers = np.flatnonzero(np.isin(indexes.examples.classes, nearest))[:_MOST_LEARNED]
    examples = indexes.examples.take(numbers.tolist())
    classes, examples.classes = np.unique(examples.classes, return_inverse=True)
    (guess,) = Indexes(examples, indexes.allowed).learned().decide_all([cutout], True)
    if guess.match is None or guess.match.example is None:
        return shape
    match = replace(guess.match, example=int(numbers[guess.match.example]))
    return replace(guess, classes=classes[guess.classes], match=match)
