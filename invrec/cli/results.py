"""Matches as lines of text, JSON and CSV. They stream out as they are ready."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer
from rich.cells import cell_len

from invrec.base.scenes import label_text
from invrec.cli import terminal
from invrec.errors import some_of
from invrec.io.atomic import replacing
from invrec.io.sources import composed
from invrec.report.drawing import printable
from invrec.search.result import Match

_NUMBERS = ("score", "x", "y", "angle", "scale", "tilt", "visible")
_CELLS = {
    "pose": tuple(f"pose_{row}{column}" for row in "123" for column in "123"),
    "box": ("box_x0", "box_y0", "box_x1", "box_y1"),
    "point": ("point_x", "point_y"),
}
_COLUMNS = (
    *("file", "label", *_NUMBERS, "mirrored", "symmetry", "example", *_CELLS["pose"], "reason"),
    *(*_CELLS["box"], "doubtful"),
)
_WIDEST = 60  # characters that a column of names is padded to


class Outputs(NamedTuple):
    as_json: bool
    csv: Path | None
    report: Path | None = None
    points: Sequence[str] = ()
    """For each ``--point``, a class and x and y, joined by NUL."""


@dataclass
class Results:
    as_json: bool
    table: "csv.DictWriter[str] | None"
    widths: list[int]
    points: dict[str, tuple[float, float]]
    failed: bool = False

    def add(self, file: str, match: Match | None, **place: Any) -> None:
        """``place`` is a page; or a frame, its time and a track."""
        assert match is not None
        record = _record(file, match) | place
        if self.points:
            point = self.points.get(label_text(match.label))
            record["point"] = None if match.reason or point is None else match.map(point)
        if match._is_bad_input:
            self.failed = True
            terminal.complain(f"{_name(record) if place.get('page') else file}: {match.reason}")
        if self.table:
            cells = {name: _inert(value) for name, value in record.items()}
            for name, columns in _CELLS.items():
                if record.get(name) is not None:
                    cells |= dict(zip(columns, np.ravel(record[name]).tolist(), strict=True))
            self.table.writerow(cells)
        if self.as_json:
            terminal.say_json(record)
        else:
            terminal.say(_readable(record, self.widths))

    def exit_if_failed(self) -> None:
        if self.failed:
            raise typer.Exit(1)


@contextmanager
def results(outputs: Outputs, files: list[str] | None, model: Any, further: tuple[str, ...] = ()) -> Iterator[Results]:
    """``files`` is None for the frames of a video. ``further`` are the last columns."""
    first, labels, points = "frame" if files is None else "file", model.classes_, _points(outputs.points, model)
    widths = [
        min(_WIDEST, max(cell_len(printable(text)) for text in texts))
        for texts in ([first, *(files or ())], ["unknown", *labels])
    ]
    with ExitStack() as stack:
        table = None
        if outputs.csv:
            # The byte-order mark tells spreadsheets that this is UTF-8.
            text = io.TextIOWrapper(stack.enter_context(replacing(outputs.csv)), "utf-8-sig", "backslashreplace", "")
            stack.callback(text.detach)
            table = csv.DictWriter(
                text,
                ("frame",) * (files is None) + _COLUMNS + further + _CELLS["point"] * bool(points),
                extrasaction="ignore",
            )
            table.writeheader()
        if not outputs.as_json:
            terminal.say(_line(first, "label", _NUMBERS, widths))
        yield Results(outputs.as_json, table, widths, points)


def _points(given: Sequence[str], model: Any) -> dict[str, tuple[float, float]]:
    points, known = {}, list(map(label_text, model.classes_))
    for typed, *numbers in (each.split("\0") for each in given):
        if (label := composed(typed)) not in known:
            raise ValueError(f"--point: the model has no class {typed!r}; it knows {some_of(known)}")
        try:
            x, y = map(float, numbers)
        except ValueError:
            x = y = np.nan
        if label in points or not np.isfinite([x, y]).all():
            raise ValueError(f"--point: give {typed!r} one point, as two numbers; got {' '.join(numbers)}")
        if (count := np.count_nonzero(model.examples_.classes == known.index(label))) > 1:
            terminal.complain(
                f"--point: {typed!r} has {count} examples, and the point is taken in whichever matched", "warning"
            )
        points[label] = x, y
    return points


def _record(file: str, match: Match) -> dict[str, Any]:
    x, y = (None, None) if match.reason else match.centre.tolist()
    record = {"file": file, "label": match.label, "score": match.score, "pose": match.pose, "x": x, "y": y}
    record |= {
        name: getattr(match, name) for name in ("angle", "scale", "tilt", "mirrored", "symmetry", "visible", "example")
    }
    return record | {
        "runners_up": [{"label": label, "score": score} for label, score in match.runners_up],
        "reason": match.reason,
        "box": None if match.reason else match.box,
        "doubtful": match.doubtful,
    }


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_risky = isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if is_risky else value


def _name(record: dict[str, Any]) -> Any:
    return record.get("frame", record["file"] + f", page {record.get('page')}" * bool(record.get("page")))


def _readable(record: dict[str, Any], widths: list[int]) -> str:
    name = _name(record)
    if record["reason"]:
        label = record["label"] if record["label"] is not None else "unknown" if record["runners_up"] else "-"
        return _line(name, label, [f"{record['score']:.2f}"], widths) + f"  ({record['reason']})"
    digits = (2, 1, 1, 1, 2, 1, 2)
    numbers = [f"{np.round(record[key], places) + 0:.{places}f}" for key, places in zip(_NUMBERS, digits, strict=True)]
    symmetry = {0: ["round"], 1: []}.get(record["symmetry"], [f"{record['symmetry']}-fold"])
    notes = ["mirrored"] * record["mirrored"] + symmetry + ["doubtful"] * record["doubtful"]
    if record.get("point") is not None:
        notes.insert(0, "point {:.2f} {:.2f}".format(*record["point"]))
    notes = [f"track {record.get('track')}"] * (record.get("track") is not None) + notes
    return "  ".join([_line(name, record["label"], numbers, widths), *notes])


def _line(file: str, label: Any, numbers: Iterable[str], widths: list[int]) -> str:
    names = [
        text + " " * (width - cell_len(text)) for text, width in zip(map(printable, (file, label)), widths, strict=True)
    ]
    return "  ".join(names) + "".join(f"{number:>8}" for number in numbers)
