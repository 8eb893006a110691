"""Three ways to get queries with known answers: a test set, cross-validation, or new views of the examples."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from invrec.base.samples import FILE_TYPES, read_samples
from invrec.geometry.matrices import Array
from invrec.report.outcomes import Case, label_text
from invrec.synthetic import make_views

VIEWS = 5
_CLEARLY_BETTER = 0.005  # accuracy by which a larger group must win


def first_good_enough(figures: Sequence[float]) -> int:
    """A larger group is slower and confuses more, so it must be clearly better."""
    return next(place for place, figure in enumerate(figures) if figure >= max(figures) - _CLEARLY_BETTER)


def name_of(item: Any, index: int) -> str:
    return str(item) if isinstance(item, FILE_TYPES) else f"sample {index}"


def take(X: Any, rows: Sequence[int] | Array) -> Any:
    return X[np.asarray(rows, int)] if isinstance(X, np.ndarray) else [X[row] for row in rows]


def on_test_set(model: Any, X: Any, y: Array, numbers: Sequence[int] | Array | None = None) -> Iterator[Case]:
    numbers = range(len(y)) if numbers is None else numbers
    items = read_samples(X, model.image_shape).items
    for number, item, truth, match in zip(numbers, items, y, model.iter_recognize(X), strict=True):
        yield Case(name_of(item, number), item, match, label_text(truth), model)


def testable(y: Array) -> Array:
    """Which samples leave another of their class to learn from."""
    _, classes, counts = np.unique(y, return_inverse=True, return_counts=True)
    return counts[classes] > 1


def by_cross_validation(model: Any, examples: Any, X: Any, y: Array, folds: int, seed: int) -> Iterator[Case]:
    """Each class is dealt round the folds. A class of one example is always learned from, and never asked.

    ``examples`` are the samples of ``X``, as `fit` is to get them.
    """
    order = np.random.default_rng(seed).permutation(len(y))
    order = order[np.argsort(y[order], kind="stable")]
    fold_of = np.empty(len(y), int)
    fold_of[order] = np.arange(len(y)) % folds
    fold_of[~testable(y)] = -1
    for fold in np.unique(fold_of[fold_of >= 0]):
        known, asked = np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold)
        yield from on_test_set(clone(model).fit(take(examples, known), y[known]), take(X, asked), y[asked], asked)


def on_new_views(model: Any, examples: Any, X: Any, y: Array, group: str, seed: int) -> Iterator[Case]:
    """Views that ``group`` allows, made from the examples themselves."""
    model, rng = clone(model).fit(examples, y), np.random.default_rng(seed)
    for index, item in enumerate(read_samples(X, model.image_shape).items):
        cutout = model.examples_.cutout(index)
        mass = (cutout.layers()[0] + 0.5 * cutout.shading()).clip(0)
        views = make_views(
            [mass], [0], VIEWS, group=group, max_rotation=model.max_rotation, size=256, random_state=rng
        )[0]
        for view, match in zip(views, model.recognize(views), strict=True):
            yield Case(f"a view of {name_of(item, index)}", view, match, label_text(y[index]), model)
