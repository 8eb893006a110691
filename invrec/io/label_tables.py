"""A CSV of paths and labels."""

from collections.abc import Callable
from contextlib import suppress

from invrec.errors import BadInput
from invrec.io.images import looks_like_image_name
from invrec.io.sources import File, composed, read_bytes
from invrec.io.tables import CODE_PAGES, Row, delimiters, heading, marked_text, split_rows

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
_LABEL_NAMES = ("label", "labels", "class", "classname", "category", "target", "species", "y", "name", "object")

Locate = Callable[[str], tuple[File, bool]]
"""From a path as it is typed to the file, and whether that exists."""


def read_label_table(file: File, locate: Locate, encoding: str | None) -> tuple[list[File], list[str]]:
    data, name = read_bytes(file), str(file)
    text = marked_text(data, name, encoding)
    entries = _entries(text, locate, name) if text is not None else _in_code_page(data, locate, name)
    return [locate(path)[0] for path, _ in entries], [label for _, label in entries]


def _in_code_page(data: bytes, locate: Locate, name: str) -> list[tuple[str, str]]:
    """A code page is not marked. The files' names may tell it; failing that, only plainly Western text is safe."""
    readings = []
    for page in CODE_PAGES:
        with suppress(UnicodeDecodeError):
            readings.append((page, _entries(data.decode(page), locate, name)))
    found = [sum(locate(path)[1] for path, _ in entries if not path.isascii()) for _, entries in readings]
    page, entries = readings[found.index(max(found))]
    is_safe = _is_western if page == "cp1252" else str.isascii
    doubtful = [label for _, label in entries if not is_safe(label)]
    if doubtful and not max(found):
        raise BadInput(
            f"the file is not UTF-8, and its code page cannot be told (as {page}, a label reads {doubtful[0]!r}). "
            "Save it as 'CSV UTF-8', or name the encoding",
            name,
        )
    return entries


def _is_western(label: str) -> bool:
    """Whether its accents are the common Western ones, among mostly plain letters."""
    unusual = [character for character in label if not character.isascii()]
    return all(character.lower() in "áàâãäåçéèêëíîïñóôõöøúùûüß°€\u2013\u2019" for character in unusual) and len(
        unusual
    ) <= max(1, len(label) / 2)


def _entries(text: str, locate: Locate, name: str) -> list[tuple[str, str]]:
    for delimiter in (each for each in delimiters(text) if each != " "):
        rows = split_rows(text, delimiter, name)
        if layout := _layout(rows, locate, name):
            break
    else:
        raise BadInput("no columns of image paths and labels were found; add a header with 'path' and 'label'", name)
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
        entries.append((path, composed(label)))
    if not entries:
        raise BadInput("the table lists no images", name)
    return entries


def _layout(rows: list[Row], locate: Locate, name: str) -> tuple[int, int, int, list[str] | None] | None:
    """The first row of data, the columns of path and label, and the header if there is one."""
    for start, (line, cells) in enumerate(rows[:50]):
        if len(cells) < 2:
            continue
        paths = [
            column for column, cell in enumerate(cells) if cell and (looks_like_image_name(cell) or locate(cell)[1])
        ]
        names = [heading(cell) for cell in cells]
        path, label = (
            next((names.index(n) for n in known if n in names), None) for known in (_PATH_NAMES, _LABEL_NAMES)
        )
        if not paths and path is not None and label is not None:
            return start + 1, path, label, cells
        if len(paths) == 1:
            if len(cells) == 2:
                return start, paths[0], 1 - paths[0], None
            above = [heading(cell) for cell in rows[start - 1].cells] if start else []
            label = next((above.index(n) for n in _LABEL_NAMES if n in above and above.index(n) != paths[0]), None)
            if label is not None:
                return start, paths[0], label, rows[start - 1].cells
            raise BadInput(
                f"line {line} has {len(cells)} cells; add a header that names the 'path' and 'label' columns", name
            )
    return None
