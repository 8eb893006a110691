"""Turning the examples of a class the same way round, when they do not come so."""

import numpy as np

from invrec.geometry.matrices import Array

_MOST_COMPARED = 40  # examples among which the most central is sought, since that is quadratic
_HARDLY_NEARER = 1.15  # a ratio of distances: among many turns, some suit an upright example better by chance


def looks_upright(classes: list[Array]) -> bool:
    """Whether turning brings examples hardly nearer to their class.

    Each class is features of unit length, (examples, trials, features), with no turn as the first trial.
    """
    as_given = turned = 0.0
    for features in classes:
        if len(features) > 1:
            distances = 1 - features @ features[:, 0].T
            distances[np.arange(len(features)), :, np.arange(len(features))] = np.inf
            as_given, turned = as_given + distances[:, 0].min(1).sum(), turned + distances.min((1, 2)).sum()
    return bool(as_given <= _HARDLY_NEARER * turned + 1e-6)


def align(features: Array) -> Array:
    """Each example's trial that agrees best with the others of its class."""
    some = features[:_MOST_COMPARED]
    likeness = some @ some[:, 0].T
    chosen = (features @ some[likeness.max(1).sum(0).argmax(), 0]).argmax(1)  # with the most central example
    for _ in range(3):
        current = features[np.arange(len(features)), chosen]
        total = current.sum(0)
        for example, trials in enumerate(features if len(features) > 1 else []):
            total -= current[example]
            chosen[example] = (trials @ total).argmax()
            total += trials[chosen[example]]
    return chosen
