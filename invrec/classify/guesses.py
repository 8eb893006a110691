"""Asking the learned method about a shape that fits no example of a template model."""

from dataclasses import replace

import numpy as np

from invrec.classify.indexes import Indexes
from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array
from invrec.search.result import Verdict

_MOST_LEARNED = 2000  # Examples. The classifier's cost grows with their square, so a larger model shortlists.
_SHORTLISTED = 60  # Classes, which nearly always hold the right one.
# The templates' odds count with this power. At 1 they help handwriting more, but cost digits as much.
_TEMPLATE_POWER = 0.5


def learned_guess(indexes: Indexes, cutout: Cutout, shape: Verdict) -> Verdict:
    """``shape`` is the cutout's best fit by templates, which stands if the classifier has no answer."""
    priors = _priors(shape, indexes.examples.classes.max() + 1)
    if len(indexes.examples) <= _MOST_LEARNED:
        (guess,) = indexes.learned().decide_all([cutout], True, priors)
        return guess if len(guess.classes) else shape
    nearest = indexes.templates.nearest_classes(cutout, _SHORTLISTED)
    numbers = np.flatnonzero(np.isin(indexes.examples.classes, nearest))[:_MOST_LEARNED]
    examples = indexes.examples.take(numbers.tolist())
    classes, examples.classes = np.unique(examples.classes, return_inverse=True)
    (guess,) = Indexes(examples, indexes.allowed).learned().decide_all([cutout], True, priors[classes])
    if guess.match is None or guess.match.example is None:
        return shape
    match = replace(guess.match, example=int(numbers[guess.match.example]))
    return replace(guess, classes=classes[guess.classes], match=match)


def _priors(shape: Verdict, n_classes: int) -> Array:
    """The templates err on other queries than the classifier does, so their scores are its priors."""
    odds = (shape.scores + 1e-9) / (1 - shape.scores + 1e-9)
    priors = np.full(n_classes, odds.min())
    priors[shape.classes] = odds
    return (priors / priors.max()) ** _TEMPLATE_POWER
