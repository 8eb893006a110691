"""What in a drawing cannot be drawn, or must not be: other files, HTML, and images past the limit."""

import base64
import binascii
import gzip
import io
import re
from contextlib import suppress
from urllib.parse import unquote_to_bytes
from xml.etree.ElementTree import Element

from invrec.errors import BadInput, check_pixels
from invrec.io.markup import local_name, parse_xml
from invrec.io.pillow import open_picture

MOST_BYTES = 64 * 2**20

_EMBEDDED = re.compile(r"data:([^,#]*),")
_OUTSIDE_PAINT = re.compile(r"""url\(\s*["']?(?!["']?#|["']?data:)""")
_DRAWN_FORMATS = ("PNG", "JPEG", "MPO", "GIF", "WEBP")
_MOST_NESTED = 3  # drawings within drawings
_OUTSIDE = "images and shapes outside itself"


def checked_contents(root: Element, depth: int = 0) -> set[str]:
    """Returns what will be left out. Links to other files are removed, since the renderer would read any local one."""
    own, left_out = {f"#{element.get('id')}" for element in root.iter() if "id" in element.attrib}, set()
    for element in root.iter():
        tag = local_name(element.tag)
        if tag in ("foreignObject", "flowRoot") and "".join(element.itertext()).strip():
            left_out.add("lettering in HTML" if tag == "foreignObject" else "flowed text")
        if any("url(" in value and _OUTSIDE_PAINT.search(value) for value in element.attrib.values()):
            left_out.add(_OUTSIDE)
        for key, target in list(element.items()) if tag in ("image", "feImage", "use") else ():
            if local_name(key) != "href" or (tag != "image" and target in own):
                continue
            if tag != "use" and (embedded := _EMBEDDED.match(target)):
                left_out |= _checked_picture(target[embedded.end() :], embedded[1].endswith("base64"), depth)
            else:
                left_out.add(_OUTSIDE)
                del element.attrib[key]
    return left_out


def _checked_picture(text: str, is_base64: bool, depth: int) -> set[str]:
    """Its header alone is read."""
    try:
        data = unquote_to_bytes(text)
        data = base64.b64decode(data + b"==") if is_base64 else data
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1) if data[:2] == b"\x1f\x8b" else data
    except (binascii.Error, OSError, EOFError) as error:
        raise BadInput(f"an image within it is damaged ({error})") from error
    if len(data) > MOST_BYTES or depth > _MOST_NESTED:
        raise BadInput("a drawing within it is too large, or nested too deeply")
    if data.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] == b"<":
        return checked_contents(parse_xml(data, ""), depth + 1)
    picture = None
    with suppress(OSError, ValueError):
        picture = open_picture(io.BytesIO(data))
    if picture is None:
        raise BadInput("an image within it is damaged, or of an unknown format")
    try:
        check_pixels(picture.height, picture.width)
    except BadInput as error:
        raise BadInput(f"an image within it is too large: {error.cause}") from None
    return set() if picture.format in _DRAWN_FORMATS else {f"an image in {picture.format} format"}
