"""Matches as lines of text, JSON and CSV. They stream out as they are ready."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer
from rich.cells import cell_len

from invrec.base.camera import Camera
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
    camera: Path | None = None


@dataclass
class Results:
    as_json: bool
    table: "csv.DictWriter[str] | None"
    widths: list[int]
    points: dict[str, list[tuple[float, float]]]
    camera: Camera | None
    failed: bool = False

    def add(self, file: str, match: Match | None, *, is_guess: bool = False, **further: Any) -> None:
        """``further`` are a page, defects and a crop; or a frame, its time and a track."""
        assert match is not None
        record = {"file": file} | match.to_dict() | further | self._places_of_points(match)
        if self.camera:
            record |= {"plane_x": match.plane_x, "plane_y": match.plane_y}
        if match._is_bad_input:
            self.failed = True
            terminal.complain(f"{_name(record) if further.get('page') else file}: {match.reason}")
        if self.table:
            self.table.writerow(_cells(record))
        if self.as_json:
            terminal.say_json(record)
        else:
            terminal.say(_readable(record, self.widths, is_guess))

    def _places_of_points(self, match: Match) -> dict[str, Any]:
        """All of its class's as "points", and the first as "point"; and likewise on the plane."""
        if not self.points:
            return {}
        known = [] if match.reason else self.points.get(label_text(match.label), [])
        places: dict[str, Any] = {"point": match.map(known) if known else []}
        if self.camera:
            places["plane_point"] = self.camera.to_plane(places["point"]) if known else []
        return {name: each[0] if known else None for name, each in places.items()} | {
            f"{name}s": each for name, each in places.items()
        }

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
    camera, interrupt = Camera.load(outputs.camera) if outputs.camera else None, None
    most = max(map(len, points.values()), default=0)
    further += ("plane_x", "plane_y") * bool(camera) + _point_columns("point", most)
    further += _point_columns("plane_point", most * bool(camera))
    with ExitStack() as stack:
        table = None
        if outputs.csv:
            # The byte-order mark tells spreadsheets that this is UTF-8.
            text = io.TextIOWrapper(stack.enter_context(replacing(outputs.csv)), "utf-8-sig", "backslashreplace", "")
            stack.callback(text.detach)
            table = csv.DictWriter(text, ("frame",) * (files is None) + _COLUMNS + further, extrasaction="ignore")
            table.writeheader()
        if not outputs.as_json:
            terminal.say(_line(first, "label", _NUMBERS, widths))
        try:
            yield Results(outputs.as_json, table, widths, points, camera)
        except KeyboardInterrupt as caught:  # The table takes its place with the rows that it has.
            interrupt = caught
    if interrupt:
        raise interrupt


def _points(given: Sequence[str], model: Any) -> dict[str, list[tuple[float, float]]]:
    points, known = defaultdict(list), list(map(label_text, model.classes_))
    for typed, *numbers in (each.split("\0") for each in given):
        if (label := composed(typed)) not in known:
            raise ValueError(f"--point: the model has no class {typed!r}; it knows {some_of(known)}")
        try:
            x, y = map(float, numbers)
        except ValueError:
            x = y = np.nan
        if not np.isfinite([x, y]).all():
            raise ValueError(f"--point: give a point of {typed!r} as two numbers; got {' '.join(numbers)}")
        if label not in points and (count := np.count_nonzero(model.examples_.classes == known.index(label))) > 1:
            terminal.complain(
                f"--point: {typed!r} has {count} examples, and the point is taken in whichever matched", "warning"
            )
        points[label].append((x, y))
    return dict(points)


def _point_columns(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}{number + 1 if number else ''}_{axis}" for number in range(count) for axis in "xy")


def _cells(record: dict[str, Any]) -> dict[str, Any]:
    cells = {name: _inert(value) for name, value in record.items()}
    columns = _CELLS | {
        f"{name}s": _point_columns(name, len(record.get(f"{name}s", ()))) for name in ("point", "plane_point")
    }
    for name, own in columns.items():
        if record.get(name) is not None:
            cells |= dict(zip(own, np.ravel(record[name]).tolist(), strict=True))
    return cells | ({"defects": len(record["defects"])} if "defects" in record else {})


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_risky = isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if is_risky else value


def _name(record: dict[str, Any]) -> Any:
    return record.get("frame", record["file"] + f", page {record.get('page')}" * bool(record.get("page")))


def _readable(record: dict[str, Any], widths: list[int], is_guess: bool) -> str:
    name = _name(record)
    if record["reason"]:
        label = record["label"] if record["label"] is not None else "unknown" if record["runners_up"] else "-"
        return _line(name, label, [f"{record['score']:.2f}"], widths) + f"  ({record['reason']})"
    if is_guess:
        return _line(name, "unknown", [f"{record['score']:.2f}"], widths) + f"  (nearest: {record['label']})"
    digits = (2, 1, 1, 1, 2, 1, 2)
    numbers = [f"{np.round(record[key], places) + 0:.{places}f}" for key, places in zip(_NUMBERS, digits, strict=True)]
    symmetry = {0: ["round"], 1: []}.get(record["symmetry"], [f"{record['symmetry']}-fold"])
    notes = ["mirrored"] * record["mirrored"] + symmetry + ["doubtful"] * record["doubtful"]
    if "defects" in record:
        notes.append(f"defects: {', '.join(each['kind'] for each in record['defects']) or 'none'}")
    places = [("plane", (record["plane_x"], record["plane_y"]))] if "plane_x" in record else []
    places += [(word, each) for word in ("point", "plane_point") for each in record.get(f"{word}s", ())]
    notes = [f"{word} {x:.2f} {y:.2f}" for word, (x, y) in places] + notes
    notes = [f"track {record.get('track')}"] * (record.get("track") is not None) + notes
    return "  ".join([_line(name, record["label"], numbers, widths), *notes])


def _line(file: str, label: Any, numbers: Iterable[str], widths: list[int]) -> str:
    names = [
        text + " " * (width - cell_len(text)) for text, width in zip(map(printable, (file, label)), widths, strict=True)
    ]
    return "  ".join(names) + "".join(f"{number:>8}" for number in numbers)
