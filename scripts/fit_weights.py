"""Refit the table of weights by which the scene search decides, on the sets of benchmarks/sets.py.

    python scripts/fit_weights.py --data DIR            prints the counts, and what a refit would make of them
    python scripts/fit_weights.py --data DIR --update   writes the new weights into the table

The table says which features each test has, and the sign of each weight, so a new row with a small weight tries a new
feature. "Left out" gives each set's counts under weights that were fitted without any set of its kind.
The fitted poses are saved in --cache. Delete that folder after a change to the proposers or to refinement.
"""

import argparse
import csv
import warnings
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from invrec.search.scene.decide.weights import TABLE, WEIGHTS

from benchmarks.common import table
from benchmarks.replay import replay, saved
from benchmarks.sets import SETS

FIXED = (
    "colour",
    "polarity",
    "size",
    "exactness",
    "related",
    "speck",
    "outline",
)  # These tests are definitions, so they are not fitted.
REJECTED = 30  # So many rejected candidates of each scene are learned from, beside those that are found.
MISLABELLED = 0.005  # Share of the candidates whose truth is taken to be wrong, so that none pulls without bound.
MISS_COST = 1.2  # The cost of a missed object, over that of a false report. Near 1, since a report must be trusted.
SET_POWER = 0.75  # A candidate's weight falls as this power of its set's objects, so that trays do not outvote logos.
LEAST_OBJECTS = 30  # A smaller set counts as having so many.
PRIOR = 0.1  # The penalty on the square of each weight, for features of unit variance.
KINDS = (
    "cards",
    "signs",
    "painted",
    "buttons",
    "labels",
    "print",
    "tiles",
    "words",
    "needles",
)  # Sets that share a word are of one kind.


class Sample(NamedTuple):
    """A candidate that has won its place."""

    set: str
    is_right: bool
    is_found: bool
    features: dict
    tests: tuple


def samples_of(name, data, cache):
    """The number of objects in a set, and its candidates."""
    warnings.simplefilter("ignore", UserWarning)
    cv2.setNumThreads(1)
    present, samples = 0, []
    for task, model, records in saved(name, data, cache):
        for number, ((image, _), record) in enumerate(zip(task.scenes, records, strict=True)):
            present, pairs = present + int(task.needed[number].sum()), replay(model, image, record, REJECTED)
            for row, is_right in task.marks(number, [match for _, match in pairs]).items():
                candidate = pairs[row][0]
                samples.append(Sample(name, is_right, candidate.objection is None, candidate.features, candidate.tests))
    return present, samples


class Fit:
    def __init__(self, samples, present, weights):
        self.rows = [(test, feature) for test, own in weights.items() for feature in own]
        self.start = np.array([weights[test][feature] for test, feature in self.rows])
        self.values = np.array([[each.features.get(name, 1) for _, name in self.rows] for each in samples], float)
        self.of_test = np.array([[test == own for own in weights] for test, _ in self.rows], float)
        self.is_tested = np.array([[test in each.tests for test in weights] for each in samples])
        self.is_right = np.array([each.is_right for each in samples])
        sizes = np.array([max(present[each.set], LEAST_OBJECTS) for each in samples], float) ** -SET_POWER
        self.costs = sizes / sizes.mean() * np.where(self.is_right, MISS_COST, 1)

    def probabilities(self, weights):
        return np.exp((log_expit((self.values * weights) @ self.of_test) * self.is_tested).sum(1))

    def fitted(self, chosen=slice(None)):
        """The weights of greatest likelihood on some of the samples. Each keeps its sign, and at least a hundredth."""
        values, is_right, costs = self.values[chosen], self.is_right[chosen], self.costs[chosen]
        is_constant = np.array([feature == "constant" for _, feature in self.rows])
        units = np.where(is_constant, 1, self.values.std(0) + 1e-6)

        def loss(scaled):
            odds = np.where(self.is_tested[chosen], (values * (scaled / units)) @ self.of_test, np.inf)
            clean = np.exp(log_expit(odds).sum(1)) * (1 - 2 * MISLABELLED)
            likelihoods = np.where(is_right, clean + MISLABELLED, 1 - clean - MISLABELLED)
            slopes = (costs * np.where(is_right, -clean, clean) / likelihoods)[:, None] * expit(-odds)
            gradient = ((slopes @ self.of_test.T) * values).sum(0) / units + 2 * PRIOR * scaled * ~is_constant
            return -costs @ np.log(likelihoods) + PRIOR * scaled**2 @ ~is_constant, gradient

        bounds = [
            (own, own) if test in FIXED else (None, None) if is_free else (least, None) if own > 0 else (None, -least)
            for (test, _), own, least, is_free in zip(
                self.rows, self.start * units, 0.01 * units, is_constant, strict=True
            )
        ]
        result = minimize(loss, self.start * units, jac=True, bounds=bounds, options={"maxcor": 40, "maxiter": 1000})
        return result.x / units


def kind_of(name):
    return next((word for word in KINDS if word in name), name)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder that datasets/README.md describes")
    parser.add_argument("--cache", type=Path, default=Path("build/replay"))
    parser.add_argument("--update", action="store_true", help="write the new weights into the table")
    options = parser.parse_args()
    results = Parallel(-1)(delayed(samples_of)(name, options.data, options.cache) for name in SETS)
    present = {name: count for name, (count, _) in zip(SETS, results, strict=True)}
    samples = [sample for _, own in results for sample in own]
    fit, sets = Fit(samples, present, WEIGHTS), np.array([each.set for each in samples])
    weights, left_out, kinds = fit.fitted(), np.zeros(len(samples), bool), np.array(list(map(kind_of, sets)))
    for kind in set(kinds):
        left_out[kinds == kind] = fit.probabilities(fit.fitted(kinds != kind))[kinds == kind] > 0.5
    columns = np.array([each.is_found for each in samples]), fit.probabilities(weights) > 0.5, left_out

    def counts(is_found):
        return f"{np.sum(is_found & fit.is_right)} / {np.sum(is_found & ~fit.is_right)}"

    rows = ((name, present[name], *(counts(each & (sets == name)) for each in columns)) for name in SETS)
    table(("Right / false", "Objects", "Now", "Refitted", "Left out"), rows)
    if options.update:
        with TABLE.open("w", newline="") as file:
            rows = ((*row, f"{weight:.2f}") for row, weight in zip(fit.rows, weights, strict=True))
            csv.writer(file, lineterminator="\n").writerows([("test", "feature", "weight"), *rows])


if __name__ == "__main__":
    main()
