"""A CSV of paths and labels."""

import re
from collections.abc import Callable

from invrec.errors import BadInput
from invrec.io.images import looks_like_image_name
from invrec.io.markup import read_text
from invrec.io.sources import File, composed
from invrec.io.tables import Row, delimiters, heading, split_rows

_PATH_NAMES = (
    "path",
    "filepath",
    "imagepath",
    "file",
    "filename",
    "imagefile",
    "image",
    "imagename",
    "img",
    "photo",
    "picture",
)
_LABEL_NAMES = ("label", "labels", "class", "classname", "category", "target", "species", "name", "object", "y")
_RESULT_NAMES = ("score", "confidence", "conf", "probability", "prob", "prediction", "predicted", "pred", "pose11")
_BOX_NAMES = ("xmin", "xmax", "x0", "x1", "x2", "bbox", "bboxx", "xcenter", "xcentre")
_NUMBER = re.compile(r"[+-]?\d*(?P<fraction>[.,]\d+)?([eE][+-]?\d+)?")


class NotLabels(BadInput):
    """A table that is in good order, but holds something else."""


Locate = Callable[[str], tuple[File, bool]]
"""From a path as it is typed to the file, and whether that exists."""


def read_label_table(file: File, locate: Locate, encoding: str | None) -> tuple[list[File], list[str]]:
    """A table that does not plainly give one label to each image raises `NotLabels`."""
    entries = _entries(read_text(file, encoding), locate, str(file))
    return [locate(path)[0] for path, _ in entries], [label for _, label in entries]


def _entries(text: str, locate: Locate, name: str) -> list[tuple[str, str]]:
    for delimiter in (each for each in delimiters(text) if each != " "):
        rows = split_rows(text, delimiter, name)
        if layout := _layout(rows, locate, name):
            break
    else:
        raise NotLabels("no columns of image paths and labels were found; add a header with 'path' and 'label'", name)
    start, path_column, label_column, header = layout
    body = [row for row in rows[start:] if row.cells != header and (len(row.cells) > 1 or not row.is_comment())]
    width, entries = len(header or body[0].cells), []
    for line, cells in body:
        if len(cells) > width:
            raise BadInput(
                f"line {line} has {len(cells)} cells, not {width}; put quotes round a cell that holds the delimiter",
                name,
            )
        path, label = (cells[column] if column < len(cells) else "" for column in (path_column, label_column))
        if not path or not label:
            raise BadInput(f"line {line} has no {'label' if path else 'path'}", name)
        if "\n" in path + label or "\r" in path + label:
            raise BadInput(f"a quote on line {line} runs on into the next lines", name)
        entries.append((path, composed(label)))
    if not entries:
        raise BadInput("the table lists no images", name)
    _check_holds_labels(entries, header, label_column, name)
    return entries


def _check_holds_labels(entries: list[tuple[str, str]], header: list[str] | None, column: int, name: str) -> None:
    headings = list(map(heading, header or []))
    for names, what in ((_RESULT_NAMES, "results"), (_BOX_NAMES, "boxes")):
        if telling := next((cell for cell in header or [] if heading(cell) in names), None):
            raise NotLabels(f"its column {telling!r} shows that it holds {what}, and not labels", name)
    numbers = [_NUMBER.fullmatch(label) for _, label in entries]
    if all(numbers) and not set(headings[column : column + 1]) & set(_LABEL_NAMES):
        are_fractions = any(number and (number["fraction"] or "").strip(".,0") for number in numbers)
        if headings or are_fractions:
            raise NotLabels("its numbers may be measurements; if they are labels, head their column 'label'", name)
    labels = dict(entries)
    if twice := next((path for path, label in entries if labels[path] != label), None):
        raise NotLabels(f"it gives {twice} more than one label", name)


def _label_column(names: list[str], path: int | None) -> int | None:
    known = [each for each in _LABEL_NAMES if each != "y" or "x" not in names]
    return next((names.index(each) for each in known if each in names and names.index(each) != path), None)


def _layout(rows: list[Row], locate: Locate, name: str) -> tuple[int, int, int, list[str] | None] | None:
    """The first row of data, the columns of path and label, and the header if there is one."""
    for start, (line, cells) in enumerate(rows[:50]):
        if len(cells) < 2:
            continue
        paths = [
            column for column, cell in enumerate(cells) if cell and (looks_like_image_name(cell) or locate(cell)[1])
        ]
        names = [heading(cell) for cell in cells]
        path = next((names.index(each) for each in _PATH_NAMES if each in names), None)
        label = _label_column(names, path)
        if not paths and path is not None and label is not None:
            return start + 1, path, label, cells
        if len(paths) == 1:
            above = rows[start - 1].cells if start else []
            if len(cells) == 2:
                return start, paths[0], 1 - paths[0], above if len(above) == 2 and all(above) else None
            if (label := _label_column(list(map(heading, above)), paths[0])) is not None:
                return start, paths[0], label, above
            raise NotLabels(
                f"line {line} has {len(cells)} cells; add a header that names the 'path' and 'label' columns", name
            )
    return None
