"""SVG drawings, rendered by resvg."""

import gzip
import io
import re
import warnings
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
from PIL import Image

from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.io.fonts import dejavu_files, font_with, installed_families
from invrec.io.markup import local_name, parse_xml
from invrec.io.pixels import as_shown

DRAWING_SIDE = 512
"""A drawing's longer side is rendered at this many pixels, and poses refer to those."""

_MOST_BYTES = 64 * 2**20
_SVG = "http://www.w3.org/2000/svg"
_OPENING = re.compile(rb"<(\w+:)?svg[\s>]|<!DOCTYPE\s+svg")
_EMBEDDED = re.compile(r"data:[^,#]*,")
_CSS_DPI = 96
_FONT_LIST = re.compile(r'font-family(?:="|\s*:)([^;"}<]+)')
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

    data = (gzip.GzipFile(fileobj=file) if packed else file).read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise BadInput(f"the drawing is past the limit of {_MOST_BYTES:,} bytes")
    root = parse_xml(data, name)
    if local_name(root.tag) != "svg":
        raise BadInput("not an image: it is XML, but not SVG")
    if _drop_outside_pictures(root):
        warnings.warn(f"{name or 'The drawing'} links to pictures outside itself, which are left out.", stacklevel=4)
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
        png = resvg_py.svg_to_bytes(text, width=DRAWING_SIDE, height=DRAWING_SIDE, dpi=_CSS_DPI, **fonts)
    except ValueError as error:
        raise BadInput(f"the drawing cannot be rendered ({error})") from error
    return as_shown(np.array(Image.open(io.BytesIO(bytes(png)), formats=["PNG"]).convert("RGBA")))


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


def _drop_outside_pictures(root: ElementTree.Element) -> bool:
    """The renderer would read any local file that these name."""
    own = {f"#{element.get('id')}" for element in root.iter() if "id" in element.attrib}
    kept = {"image": set(), "feImage": own}
    links = [
        (element, key)
        for element in root.iter()
        if (tag := local_name(element.tag)) in kept
        for key, target in element.items()
        if local_name(key) == "href" and not _EMBEDDED.match(target) and target not in kept[tag]
    ]
    for element, key in links:
        del element.attrib[key]
    return bool(links)
