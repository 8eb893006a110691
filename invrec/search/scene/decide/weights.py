"""The table of weights, which turns a candidate's features into the odds that it is its example.

A match must pass several tests. Each is a logistic function of a few features, and the probability of a match is the
product of theirs. The weakest test says why a candidate was rejected. ``scripts/fit_weights.py`` refits the table.
"""

import csv
from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import exp, log, log1p
from pathlib import Path
from typing import NamedTuple

TABLE = Path(__file__).with_suffix(".csv")

OBJECTIONS = {
    "colour": "its colour is not the example's",
    "polarity": "its light and dark are exchanged",
    "size": "it is too small to show the example's detail",
    "speck": "it is so small that what tells the example from a speck has merged",
    "related": "its pixels have nothing in common with the example's",
    "outline": "it has the example's print, but no sign of its outline",
    "chance": "so few of its edges agree that the fit could be chance",
    "clutter": "many other places in this print fit about as well",
    "likeness": "it looks too little like the example",
    "marks": "it differs from the example in one place, and matches well elsewhere",
    "exactness": "it lies as the example does in a clean image, but differs from it",
    "detail": "it shows too little of the detail that tells the example from other things",
    "look_alike": "it lacks what tells the example from another class",
    "pattern": "it fits as well a little way off, so it may be part of a stripe or a pattern",
}
"""The tests, and what it means to fail each."""
OF_LIGHT = ("colour", "polarity")
"""The tests that the options ``colour`` and ``polarity`` switch on."""
OF_IDENTITY = (*OF_LIGHT, "likeness", "marks", "exactness", "detail")
"""The tests that need only a residual map."""


def _read(path: Path) -> dict[str, dict[str, float]]:
    weights: dict[str, dict[str, float]] = defaultdict(dict)
    for row in csv.DictReader(path.read_text("utf-8").splitlines()):
        weights[row["test"]][row["feature"]] = float(row["weight"])
    return dict(weights)


WEIGHTS = _read(TABLE)
"""Each test has the log odds for a unit of each of its features. The feature "constant" is always 1."""


class Judgement(NamedTuple):
    log_odds: float
    tests: tuple[str, ...]
    objection: str | None
    """Why the candidate is rejected, if it is."""


def judgement_of(features: Mapping[str, float], tests: Iterable[str] = OBJECTIONS) -> Judgement:
    """The very pixels that were cut out are a match, however few or simple they are."""
    tests = OF_LIGHT if features.get("is_copy") else tests
    tests = tuple(test for test in tests if test != "clutter" or features["clutter"])
    odds = {
        test: sum(weight * (1 if name == "constant" else features[name]) for name, weight in WEIGHTS[test].items())
        for test in tests
    }
    log_probability = min(sum(min(each, 0) - log1p(exp(-abs(each))) for each in odds.values()), -1e-9)
    log_odds = log_probability - log(1 - exp(log_probability))
    return Judgement(log_odds, tests, None if log_odds >= 0 else OBJECTIONS[min(odds, key=odds.__getitem__)])


def is_refused(features: Mapping[str, float]) -> bool:
    """Whether the options on colour and polarity rule a candidate out."""
    return judgement_of(features, OF_LIGHT).objection is not None
