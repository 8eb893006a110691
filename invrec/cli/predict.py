"""``invrec predict`` and ``invrec find``. Results stream out as they are ready."""

import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer
from rich.cells import cell_len

from invrec.base.parallel import map_chunks
from invrec.cli import terminal
from invrec.cli.inputs import FreshNames, image_files, open_model, protect
from invrec.errors import BadInput
from invrec.io.atomic import replacing
from invrec.report.drawing import printable
from invrec.report.outcomes import Case, Outcomes
from invrec.search.result import Match

_NUMBERS = ("score", "x", "y", "angle", "scale", "tilt", "visible")
_POSE = tuple(f"pose_{row}{column}" for row in "123" for column in "123")
_CSV_COLUMNS = ("file", "label", *_NUMBERS, "mirrored", "symmetry", "example", *_POSE, "reason")


class Outputs(NamedTuple):
    as_json: bool
    csv: Path | None
    report: Path | None


def predict(path: Path, paths: list[Path], options: dict[str, Any], outputs: Outputs) -> None:
    model, files = open_model(path, options), image_files(paths)
    protect([path, *files], outputs.csv, outputs.report)
    matches = terminal.progress(model.iter_recognize(files), len(files), "Recognizing")
    cases = (Case(file, file, match, model=model) for match, file in zip(matches, files, strict=True))
    _write(cases, model, path, files, outputs)


def find(path: Path, paths: list[Path], folder: Path | None, options: dict[str, Any], outputs: Outputs) -> None:
    model, files = open_model(path, options), image_files(paths)
    if not hasattr(model, "find"):
        raise BadInput(f"this is a {type(model).__name__}; find needs a Recognizer", str(path))
    protect([path, *files], outputs.csv, outputs.report)
    names = FreshNames(folder) if folder else None

    def cases() -> Iterator[Case]:
        scenes = terminal.progress(map_chunks(partial(_found_in, model), files, model.n_jobs), len(files), "Searching")
        for matches, file in zip(scenes, files, strict=True):
            if not matches:
                terminal.complain(f"{file}: no known object", "note")
            yield from (Case(file, file, match, model=model, in_scene=True) for match in matches)
            if names and not any(match.reason for match in matches):
                from invrec.report.figures import scene_picture

                with replacing(names.for_input(file)) as picture:
                    picture.write(scene_picture(model, file, matches))

    _write(cases(), model, path, files, outputs)


def _found_in(model: Any, file: str) -> list[Match]:
    try:
        return list(model.find(file))
    except BadInput as error:
        return [Match(reason=error.cause)]


def _write(cases: Iterable[Case], model: Any, path: Path, files: list[str], outputs: Outputs) -> None:
    outcomes, failed = Outcomes(), False
    widths = [
        min(60, max(cell_len(printable(text)) for text in texts))
        for texts in (["file", *files], ["unknown", *model.classes_])
    ]
    with ExitStack() as stack:
        table = None
        if outputs.csv:
            # The byte-order mark tells spreadsheets that this is UTF-8.
            text = io.TextIOWrapper(stack.enter_context(replacing(outputs.csv)), "utf-8-sig", "backslashreplace", "")
            stack.callback(text.detach)
            table = csv.DictWriter(text, _CSV_COLUMNS, extrasaction="ignore")
            table.writeheader()
        if not outputs.as_json:
            terminal.say(_line("file", "label", _NUMBERS, widths))
        for case in cases:
            record = _record(case)
            outcomes.add(case)
            if case.match.reason and not case.match.runners_up:
                failed = True
                terminal.complain(f"{case.name}: {case.match.reason}")
            if table:
                pose = (
                    {} if case.match.pose is None else dict(zip(_POSE, case.match.pose.ravel().tolist(), strict=True))
                )
                table.writerow({name: _inert(value) for name, value in (record | pose).items()})
            if outputs.as_json:
                terminal.say_json(record)
            else:
                terminal.say(_readable(record, widths))
    if outputs.report:
        from invrec.report.page import render

        with replacing(outputs.report) as page:
            page.write(render(outcomes, "invrec results", [("Model", str(path)), ("Files", str(len(files)))]))
    if failed:
        raise typer.Exit(1)


def _record(case: Case) -> dict[str, Any]:
    match = case.match
    x, y = (None, None) if match.reason else match.centre.tolist()
    record = {"file": case.name, "label": match.label, "score": match.score, "pose": match.pose, "x": x, "y": y}
    record |= {
        name: getattr(match, name) for name in ("angle", "scale", "tilt", "mirrored", "symmetry", "visible", "example")
    }
    return record | {
        "runners_up": [{"label": label, "score": score} for label, score in match.runners_up],
        "reason": match.reason,
    }


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_risky = isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if is_risky else value


def _readable(record: dict[str, Any], widths: list[int]) -> str:
    if record["reason"]:
        label = record["label"] if record["label"] is not None else "unknown" if record["runners_up"] else "-"
        return _line(record["file"], label, [f"{record['score']:.2f}"], widths) + f"  ({record['reason']})"
    digits = (2, 1, 1, 1, 2, 1, 2)
    numbers = [
        f"{np.round(record[name], places) + 0:.{places}f}" for name, places in zip(_NUMBERS, digits, strict=True)
    ]
    notes = ["mirrored"] * record["mirrored"] + [{0: "round"}.get(record["symmetry"], f"{record['symmetry']}-fold")] * (
        record["symmetry"] != 1
    )
    return "  ".join([_line(record["file"], record["label"], numbers, widths), *notes])


def _line(file: str, label: Any, numbers: Iterable[str], widths: list[int]) -> str:
    names = [
        text + " " * (width - cell_len(text)) for text, width in zip(map(printable, (file, label)), widths, strict=True)
    ]
    return "  ".join(names) + "".join(f"{number:>8}" for number in numbers)
