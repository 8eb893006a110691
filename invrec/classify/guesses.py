"""Asking the learned method about a shape that fits no example of a template model closely."""

from dataclasses import replace

import numpy as np

from invrec.classify.cutouts import RIGID_FIT
from invrec.classify.indexes import Indexes
from invrec.classify.textures import is_named_by_texture
from invrec.foreground.cutout import Cutout
from invrec.foreground.segmentation import filled
from invrec.geometry.matrices import Array
from invrec.search.result import MAX_UNKNOWN_SCORE, Verdict
from invrec.search.view import solidity

_MOST_LEARNED = 2000  # Examples. The classifier's cost grows with their square, so a larger model shortlists.
_SHORTLISTED = 60  # Classes, which nearly always hold the right one.
# The templates' odds count with this power. At 1 they help handwriting more, but cost digits as much.
_TEMPLATE_POWER = 0.5
_TIGHT_FIT = 0.2  # A scene's fit with so little mismatch is a rigid view, and the classifier need not be trained.
_CONVEX = 0.95  # Share of its hull that a coin or a tile fills, shadow and all. A leaf with a stalk fills less.
_OVERRULING = 0.4  # The score at which a guess overrules a looser fit. Touching or badly cut out objects score less.


def or_learned_guess(indexes: Indexes, cutout: Cutout, shape: Verdict, best: Verdict) -> Verdict:
    """The ``best`` rigid fit of a lone shape, unless that is loose and the classifier explains the shape better.

    The scene search allows for cover and clutter, so it also accepts an "o" for a sigma, or one leaf for another's.
    """
    is_accepted = is_named_by_texture(best) or best.score >= RIGID_FIT
    if is_accepted and (_is_tight(best) or _is_convex(cutout)):
        return best
    guess = _learned_guess(indexes, cutout, shape)
    if is_accepted and (guess.score < _OVERRULING or guess.classes[0] == best.classes[0]):
        return best
    return guess.scoring(best.score, MAX_UNKNOWN_SCORE).doubted()


def _is_tight(fit: Verdict) -> bool:
    return fit.match is not None and (fit.match.mismatch_after or 0) <= _TIGHT_FIT


def _is_convex(cutout: Cutout) -> bool:
    """Whether it is as convex as a coin, a card or a tile. Only its print can name it, which a rigid fit reads best."""
    return solidity(filled((cutout.cover > cutout.cover.max() // 2).view(np.uint8))) > _CONVEX


def _learned_guess(indexes: Indexes, cutout: Cutout, shape: Verdict) -> Verdict:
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
