"""Curves in CSV files."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from invrec.errors import MAX_CURVE_POINTS, BadInput, reading
from invrec.geometry.matrices import Array
from invrec.io.tables import Row, delimiters, heading, split_rows
from invrec.io.text import decoded

_X_NAMES, _Y_NAMES = (
    ("x", "col", "column", "axis1", "xcoord", "xcoordinate"),
    ("y", "row", "axis0", "ycoord", "ycoordinate"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_FILLED_LINE = re.compile(r"(\d)[^\r\n]*")
_COMMENTED_HEADER = re.compile(r"^#+ *([^\r\n\d][^\r\n]*)", re.MULTILINE)
_HEAD_ROWS = 50  # in which the header is sought
_MOST_BYTES = 200 * MAX_CURVE_POINTS


def load_curve(path: str | os.PathLike[str]) -> Array:
    """Read a CSV file of points, as an array (n, 2) of x and y.

    A header with ``x`` and ``y`` (or ``column`` and ``row``) picks the columns; without one there must be just two.

    Examples
    --------
    >>> from invrec import load_curve
    >>> _ = Path("edge.csv").write_text("Y;X\\n0,5;1\\n2;3,25\\n")
    >>> load_curve("edge.csv").tolist()
    [[1.0, 0.5], [3.25, 2.0]]
    """
    name = os.fspath(path)
    with reading(name):
        if os.path.getsize(path) > _MOST_BYTES:
            raise BadInput(f"too large for a curve, whose limit is {MAX_CURVE_POINTS:,} points")
        # Digits are alike in every code page, and Latin-1 takes any byte.
        text = decoded(Path(path).read_bytes(), name, "latin_1").replace("\u2212", "-")
        if len(text) > 4 * MAX_CURVE_POINTS and len(_FILLED_LINE.findall(text)) > MAX_CURVE_POINTS + _HEAD_ROWS:
            raise BadInput(f"more rows than the limit of {MAX_CURVE_POINTS:,} points")
        text = _COMMENTED_HEADER.sub(_uncommented, text, count=_HEAD_ROWS)
        return as_points(_numbers(*_columns(split_rows(text, delimiters(text)[0], name))))


def _uncommented(line: re.Match[str]) -> str:
    """numpy writes its header as a comment, and not always with the delimiter of the rows."""
    names = [name for name in re.split(r"[\s,;|]+", re.sub(r"[(\[].*?[)\]]", "", line[1])) if name]
    found = [[name for name in names if heading(name) in known] for known in (_X_NAMES, _Y_NAMES)]
    rows = line.string[line.end() :].lstrip("\r\n")
    delimiter, first = delimiters(rows)[0], re.match(r"[^\r\n]*", rows)
    fits = first and [len(row.cells) for row in split_rows(first[0], delimiter, "")] == [len(names)]
    return delimiter.join(names) if fits and all(len(each) == 1 for each in found) else line[0]


def _is_pandas_header(rows: list[Row]) -> bool:
    """Whether a first row of 0 and 1 only numbers the columns. pandas writes every other float with a point."""
    first, *others = rows
    if first.cells != ["0", "1"] or not others:
        return False
    if any(
        all(len(row.cells) == 2 and not row.cells[column].lstrip("-").isdigit() for row in others) for column in (0, 1)
    ):
        return True
    points = _numbers(rows[:_HEAD_ROWS], (0, 1))
    first_step, *steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if first_step <= 2 * max(steps, default=first_step):  # it lies on the curve
        return False
    raise BadInput(
        f"line {first.line}, '0' and '1', may be a point or pandas's names of columns; add a header of x and y"
    )


def _digits(cell: str) -> str:
    return re.sub(r"(?<=\d)[ '\xa0\u202f\u2019](?=\d{3}\b)", "", cell.lstrip("'"))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_digits(cell)) or _GROUPED.fullmatch(cell))


def _columns(rows: list[Row]) -> tuple[list[Row], tuple[int, int]]:
    """The rows of points, and where x and y are in them."""
    for start, row in enumerate(rows[:_HEAD_ROWS]):
        names = [heading(cell) for cell in row.cells]
        x, y = ([i for i, name in enumerate(names) if name in known] for known in (_X_NAMES, _Y_NAMES))
        if len(x) == len(y) == 1:
            body = [r for r in rows[start + 1 :] if r.cells != row.cells and not r.is_comment()]
            if long := next((r for r in body if len(r.cells) > len(names)), None):
                raise BadInput(
                    f"line {long.line} has more cells than the header; with decimal commas, part cells by semicolons"
                )
            return body, (x[0], y[0])
        if sum(map(_is_number, row.cells)) >= 2:
            body = [r for r in rows[start:] if not r.is_comment()]
            if row.cells == ["", "0", "1"]:  # pandas, with its index
                return body[1:], (1, 2)
            if wide := next((r for r in body if len(r.cells) > 2), None):
                raise BadInput(
                    f"line {wide.line} has {len(wide.cells)} cells; add a header that names the x and y columns"
                )
            return body[_is_pandas_header(body) :], (0, 1)
        if len(row.cells) == 2 and any(map(_is_number, row.cells)) and not row.cells[0].endswith(":"):
            raise BadInput(f"line {row.line} is neither a header nor a point: {row.cells}")
    raise BadInput("no rows of x and y were found")


def _numbers(rows: list[Row], columns: tuple[int, int]) -> Array:
    if not rows:
        raise BadInput("no rows of x and y were found")
    cells = [
        (row.line, _digits(row.cells[column]) if column < len(row.cells) else "") for row in rows for column in columns
    ]
    for line, cell in cells:
        if not _is_number(cell):
            raise BadInput(f"line {line}: {cell!r} is not a number" if cell else f"line {line} lacks a coordinate")
    # A mark is surely the decimal one where it cannot be grouping thousands.
    sure = {
        match[3][0] if (match := _GROUPED.fullmatch(cell)) else mark
        for _, cell in cells
        for mark in ".,"
        if mark in cell and (not (match := _GROUPED.fullmatch(cell)) or match[3])
    }
    if len(sure) > 1:
        raise BadInput("both points and commas are used as the decimal mark; use one")
    if not sure and (doubtful := next((pair for pair in cells if "," in pair[1]), None)):
        raise BadInput(
            f"line {doubtful[0]}: {doubtful[1]!r} may have a decimal comma or a thousands separator; use a point"
        )
    grouping = "." if sure == {","} else ","
    return np.array([float(cell.replace(grouping, "").replace(",", ".")) for _, cell in cells]).reshape(-1, 2)


def as_points(value: Any) -> Array:
    if hasattr(value, "__len__") and len(value) > MAX_CURVE_POINTS:
        raise BadInput(f"{len(value):,} points is past the limit of {MAX_CURVE_POINTS:,}")
    try:
        points = np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise BadInput("a curve must be an array of numbers with shape (n, 2)") from error
    if points.shape[1:] not in ((2,), (1, 2)):
        raise BadInput(f"shape {points.shape} is not that of a curve, (n, 2); for images, set input='images'")
    if not np.isfinite(points).all():
        raise BadInput("the curve contains NaN or infinity")
    return points.reshape(-1, 2)
