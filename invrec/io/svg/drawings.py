"""SVG drawings, rendered by resvg."""

import gzip
import io
import re
import warnings
from typing import IO, Any
from xml.etree import ElementTree

import cv2
import numpy as np
from PIL import Image

from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.io.fonts import dejavu_files, font_with, installed_families
from invrec.io.markup import local_name, parse_xml
from invrec.io.pixels import as_shown
from invrec.io.svg.contents import MOST_BYTES, checked_contents
from invrec.io.svg.lengths import CSS_DPI, DRAWING_SIDE, enlarge

_SVG = "http://www.w3.org/2000/svg"
_OPENING = re.compile(rb"<(\w+:)?svg[\s>]|<!DOCTYPE\s+svg")
_FONT_LIST = re.compile(r'font-family(?:="|\s*:)([^;"}<]+)')
_LEAST_PAGE, _WHITE = 0.8, 240  # of the drawing, that a page covers, and of its rim that is bare; and a grey level
_STAND_INS = {
    "serif": ("Times New Roman", "Liberation Serif", "DejaVu Serif"),
    "sans-serif": ("Arial", "Liberation Sans", "DejaVu Sans"),
    "monospace": ("Courier New", "Liberation Mono", "DejaVu Sans Mono"),
}


def is_drawing(head: bytes) -> bool:
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return text.startswith(b"<") and bool(_OPENING.search(text)) and b"<html" not in text.lower()


def read_drawing(file: IO[bytes], name: str, *, packed: bool = False) -> Array:
    import resvg_py

    from invrec.io.svg.styles import resolve_styles

    data = (gzip.GzipFile(fileobj=file) if packed else file).read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise BadInput(f"the drawing is past the limit of {MOST_BYTES:,} bytes")
    root = parse_xml(data, name)
    if local_name(root.tag) != "svg":
        raise BadInput("not an image: it is XML, but not SVG")
    try:
        left_out = resolve_styles(root) | checked_contents(root)
    except RecursionError as error:
        raise BadInput("the drawing is nested too deeply") from error
    if left_out:
        warnings.warn(f"{name or 'The drawing'} is drawn without {'; '.join(sorted(left_out))}.", stacklevel=4)
    enlarge(root)
    if root.tag == "svg":  # as written inside a web page
        root.set("xmlns", _SVG)
    text = ElementTree.tostring(root, "unicode")
    lettering = "".join(
        run for element in root.iter() if local_name(element.tag) == "text" for run in element.itertext()
    )
    if lettering and (lacking := _lacking_fonts(text, lettering)):
        advice = "Its text will look different, unless converted to paths."
        warnings.warn(f"{name or 'The drawing'} needs fonts that are missing, for {lacking}. {advice}", stacklevel=4)
    fonts = _font_options() if lettering else {"skip_system_fonts": True}
    try:
        png = resvg_py.svg_to_bytes(text, width=DRAWING_SIDE, height=DRAWING_SIDE, dpi=CSS_DPI, **fonts)
    except ValueError as error:
        raise BadInput(f"the drawing cannot be rendered ({error})") from error
    return as_shown(_without_white_page(np.array(Image.open(io.BytesIO(bytes(png)), formats=["PNG"]).convert("RGBA"))))


def _font_options() -> dict[str, Any]:
    """The renderer falls back on its serif family, and drops the text if that is not installed either."""
    installed = installed_families()
    return {"font_files": dejavu_files()} | {
        f"{generic.replace('-', '_')}_family": next(family for family in families if family in installed)
        for generic, families in _STAND_INS.items()
    }


def _lacking_fonts(text: str, lettering: str) -> str:
    """The families and the characters that no installed font provides."""
    known = installed_families() | set(_STAND_INS)
    lists = [
        [family.strip(" '") for family in found.split(",")] for found in _FONT_LIST.findall(text.replace("&quot;", "'"))
    ]
    families = {choices[0] for choices in lists if known.isdisjoint(choices)}
    characters = {
        letter for letter in set(lettering) if letter.strip() and letter.isprintable() and not font_with(letter)
    }
    return ", ".join(map(repr, sorted(families) + sorted(characters)))


def _without_white_page(image: Array) -> Array:
    """Editors lay a white rectangle behind a drawing. If it misses the edge a little, it would pass for a mask."""
    x, y, width, height = cv2.boundingRect((image[..., 3] == 255).view(np.uint8))
    page = image[y : y + height, x : x + width]
    if page.size < _LEAST_PAGE * image.size or page[..., 3].min() < 255:
        return image
    rim = np.concatenate([page[0], page[-1], page[:, 0], page[:, -1]])
    if np.mean(rim[:, :3].min(1) > _WHITE) < _LEAST_PAGE:
        return image
    alpha = image[..., 3:] / np.float32(255)
    return np.rint(alpha * image[..., :3] + (1 - alpha) * np.median(rim[:, :3], 0)).astype(np.uint8)
