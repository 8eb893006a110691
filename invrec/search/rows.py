"""Batches of guesses, as dataclasses whose fields each have one row a guess."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from invrec.geometry.matrices import Array


@dataclass(frozen=True)
class Rows:
    example: Array

    def __len__(self) -> int:
        return len(self.example)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    def __add__(self, other: Self) -> Self:
        return self.joined([self, other])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))


def ranks_within(keys: Array, costs: Array) -> Array:
    """Each row's place among those with its key, from 0 for the lowest cost."""
    order = np.lexsort((costs, keys))
    ranks = np.empty(len(keys), int)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks


def best_of_each(keys: Array, costs: Array, each: int = 1) -> Array:
    """The positions of the ``each`` lowest costs for every key, lowest first."""
    order = np.argsort(costs, kind="stable")
    return order[ranks_within(keys, costs)[order] < each]
