"""The one reader of CSV files, as spreadsheets and people save them."""

import csv
import io
import re
from collections import Counter
from itertools import chain
from typing import NamedTuple

from invrec.errors import BadInput

_END = "\ue000"  # a last line that no table has
_DELIMITERS = ("\t", ";", ",", "|")
_DECLARATION = re.compile(r'\A"?sep=(.)"?[ \t,;]*(?=[\r\n])', re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def is_comment(self) -> bool:
        """A spreadsheet's error, such as #DIV/0!, is not one."""
        return self.cells[0].startswith("# ") or (len(self.cells) == 1 and self.cells[0].startswith("#"))


def delimiters(text: str) -> list[str]:
    """What may part the cells, the likeliest first."""
    if declared := _DECLARATION.match(text):
        return [declared[1]]
    head = text[:20_000]
    ranked = sorted(_DELIMITERS, key=lambda each: -_regularity(head, each))
    has_decimal_commas = ranked[0] == "," and re.search(r"\d,\d+ +-?\d+,\d", head)
    by_blanks = has_decimal_commas or _regularity(head, ranked[0]) < _regularity(head.replace(", ", ","), " ")
    return [" "] * bool(by_blanks) + ranked


def split_rows(text: str, delimiter: str, name: str) -> list[Row]:
    """The rows that are not empty, with their cells trimmed."""
    text = _DECLARATION.sub("", text)
    try:
        return _rows(text, delimiter, whole=True)
    except csv.Error as error:
        raise BadInput(f"not a readable table ({error})", name) from error


def _rows(text: str, delimiter: str, *, whole: bool = False) -> list[Row]:
    """In a ``whole`` text, a quote that is never closed is an error: it would swallow the rows after it."""
    lines = chain(io.StringIO(text, newline=""), [_END] * whole)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    for cells in reader:
        if cells and cells[-1].endswith(_END):
            if cells == [_END]:
                break
            raise csv.Error(f"a quote on line {line} is never closed")
        cells = [cell.strip(" \t\xa0\u200b\ufeff\u202f") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
        line = reader.line_num + 1
    return rows


def _regularity(text: str, delimiter: str) -> float:
    """The share of rows that have the usual number of cells, where that is two or more."""
    try:
        widths = [len(row.cells) for row in _rows(text, delimiter) if not row.is_comment()]
    except csv.Error:
        return 0
    usual = Counter(width for width in widths if width > 1).most_common(1)
    # Decimal commas can look as regular as the true delimiter, so the comma must win clearly.
    return usual[0][1] / len(widths) * (0.6 if delimiter == "," else 0.5 if delimiter == " " else 1) if usual else 0


def heading(cell: str) -> str:
    """A column's name, without case, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*?[)\]]", "", cell)).casefold()
