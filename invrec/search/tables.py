"""What a search works out from each example, as plain arrays. A model file keeps them, so that it opens quickly."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from invrec.geometry.matrices import Array

Table = dict[str, Array]
"""Columns with equally many rows."""


@dataclass
class Tables:
    """Each table gains the column "example". They can always be worked out again, so any other version is dropped."""

    version: int
    count: int = 0
    """Of the examples that they cover."""
    by_name: dict[str, Table] = field(default_factory=dict)

    def extend(self, total: int, describe: Callable[[int], dict[str, Table]]) -> None:
        """Cover ``total`` examples. An example need not have rows in every table."""
        parts = {name: [table] for name, table in self.by_name.items()}
        for example in range(self.count, total):
            for name, table in describe(example).items():
                rows = len(next(iter(table.values())))
                parts.setdefault(name, []).append(table | {"example": np.full(rows, example, np.int32)})
        if total > self.count:
            self.by_name = {
                name: {column: np.concatenate([table[column] for table in tables]) for column in tables[0]}
                for name, tables in parts.items()
            }
            self.count = total

    def starts(self, name: str) -> Array:
        """Where each example's rows begin, and where the last one's end."""
        return np.searchsorted(self.by_name[name]["example"], np.arange(self.count + 1))

    def export(self) -> dict[str, Any]:
        return vars(self)

    def restore(self, state: dict[str, Any] | None) -> None:
        if state and state["version"] == self.version:
            self.count, self.by_name = state["count"], state["by_name"]
