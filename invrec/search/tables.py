"""What a search works out from each example, as plain arrays. A model file keeps them, so that it opens quickly."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from invrec.base.parallel import PROGRESS
from invrec.base.threads import threaded
from invrec.geometry.matrices import Array

Table = dict[str, Array]
"""Columns with equally many rows."""
Columns = dict[str, tuple[Any, ...]]
"""Each column of a table has its type and the shape of one row. None stands for any length."""
Layout = dict[str, Columns]

_CHUNK = 16  # Examples that are described for each step of a progress bar.


def has_layout(table: Table, columns: Columns, *, may_be_mapped: bool = False) -> bool:
    """Check a table's types and shapes, and that its numbers are finite unless it ``may_be_mapped`` from a file."""
    if table.keys() != columns.keys() or not all(isinstance(each, np.ndarray) and each.ndim for each in table.values()):
        return False
    return len({len(each) for each in table.values()}) == 1 and all(
        (column := table[name]).dtype == kind
        and column.ndim == 1 + len(shape)
        and all(wanted in (side, None) for side, wanted in zip(column.shape[1:], shape, strict=True))
        and (may_be_mapped or column.dtype.kind not in "fc" or np.isfinite(column).all())
        for name, (kind, *shape) in columns.items()
    )


@dataclass
class Tables:
    """Each table gains the column "example". They can always be worked out again, so any other version is dropped."""

    version: int
    count: int = 0
    """The tables cover this many examples."""
    by_name: dict[str, Table] = field(default_factory=dict)

    def check(self, total: int, layout: Layout, are_sound: Callable[["Tables"], bool]) -> None:
        """Kernels check no index, so tables from a file are dropped, with a warning, unless all is as it must be."""
        is_whole = (
            isinstance(self.count, int)
            and 0 <= self.count <= total
            and all(
                name in layout
                and has_layout(table, layout[name] | {"example": ("i4",)})
                and (np.diff(np.r_[0, table["example"], self.count - 1]) >= 0).all()
                for name, table in self.by_name.items()
            )
        )
        if not is_whole or ((self.count or self.by_name) and not are_sound(self)):
            warnings.warn("The model's index is damaged, and is worked out again from its examples.", stacklevel=2)
            self.count, self.by_name = 0, {}

    def extend(self, total: int, describe: Callable[[int], dict[str, Table]]) -> None:
        """Cover ``total`` examples. An example need not have rows in every table."""
        parts = {name: [table] for name, table in self.by_name.items()}
        chunks = [range(start, min(start + _CHUNK, total)) for start in range(self.count, total, _CHUNK)]
        described: Iterator[list[dict[str, Table]]] = (threaded(describe, chunk) for chunk in chunks)
        if len(chunks) > 1 and (progress := PROGRESS.get()):
            described = progress(described, len(chunks), "Indexing")
        for example, tables in enumerate(chain.from_iterable(described), self.count):
            for name, table in tables.items():
                rows = len(next(iter(table.values())))
                parts.setdefault(name, []).append(table | {"example": np.full(rows, example, np.int32)})
        if total > self.count:
            self.by_name = {
                name: {column: np.concatenate([table[column] for table in own]) for column in own[0]}
                for name, own in parts.items()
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
