"""Batches of guesses, as dataclasses whose fields each have one row a guess."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from invrec.geometry.matrices import Array


@dataclass(frozen=True)
class Rows:
    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.__dataclass_fields__))))

    def __getitem__(self, rows: Any) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "b":  # A mask would be read again for each column.
            rows = np.flatnonzero(rows)
        columns = [getattr(self, name) for name in self.__dataclass_fields__]
        is_taken = isinstance(rows, np.ndarray)  # `take` copies whole rows, and is several times as quick as indexing.
        return type(self)(*[column.take(rows, 0) if is_taken else column[rows] for column in columns])

    def __add__(self, other: Self) -> Self:
        return self.joined([self, other])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, column) for part in parts]) for column in cls.__dataclass_fields__))


def ranks_within(keys: Array, costs: Array) -> Array:
    """Return each row's rank among those with its key, from 0 for the lowest cost."""
    order = np.lexsort((costs, keys))
    ranks = np.empty(len(keys), int)
    ranks[order] = np.arange(len(keys)) - keys[order].searchsorted(keys[order])
    return ranks


def best_of_each(keys: Array, costs: Array, each: int = 1) -> Array:
    """The positions of the ``each`` lowest costs for every key, lowest first."""
    order = costs.argsort(kind="stable")
    if len(order) <= each:
        return order
    grouped = keys[order].argsort(kind="stable")
    sorted_keys, is_kept = keys[order[grouped]], np.ones(len(order), bool)
    is_kept[grouped[each:]] = sorted_keys[each:] != sorted_keys[: len(order) - each]
    return order[is_kept]
