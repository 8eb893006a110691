"""Turning the examples of a class the same way round, when they do not come so."""

import numpy as np

from invrec.geometry.matrices import Array

_MOST_COMPARED = 40  # The most central example is sought among this many, since the cost is quadratic.
_HARDLY_NEARER = 1.15  # Among many rotations, some bring an upright example nearer by this ratio merely by chance.


def looks_upright(classes: list[Array]) -> bool:
    """Whether turning brings examples hardly nearer to their class.

    Each class is features of unit length, (examples, trials, features), with no rotation as the first trial.
    """
    as_given = rotated = 0.0
    for features in classes:
        if len(features) > 1:
            distances = 1 - features @ features[:, 0].T
            distances[np.arange(len(features)), :, np.arange(len(features))] = np.inf
            as_given, rotated = as_given + distances[:, 0].min(1).sum(), rotated + distances.min((1, 2)).sum()
    return bool(as_given <= _HARDLY_NEARER * rotated + 1e-6)


def align(features: Array) -> Array:
    """Return, for each example, the trial that agrees best with the others of its class."""
    some = features[:_MOST_COMPARED]
    likeness = some @ some[:, 0].T
    # Each example starts at the rotation that agrees with the most central one.
    chosen = (features @ some[likeness.max(1).sum(0).argmax(), 0]).argmax(1)
    for _ in range(3):
        current = features[np.arange(len(features)), chosen]
        total = current.sum(0)
        for example, trials in enumerate(features if len(features) > 1 else []):
            total -= current[example]
            chosen[example] = (trials @ total).argmax()
            total += trials[chosen[example]]
    return chosen
