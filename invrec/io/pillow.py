"""Opening an image with Pillow, without changing any of its settings for the rest of the process."""

import struct
from contextlib import suppress
from functools import cache
from typing import IO, Any

from PIL import Image, UnidentifiedImageError

# Pillow knows more formats, but opens some of them by starting other programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "AVIF")


def open_picture(file: IO[bytes]) -> Any:
    """As `Image.open`, but without Pillow's own limit on pixels, and with HEIC where that is installed."""
    head = file.read(16)
    Image.init()
    for opener, accepts in [*(Image.OPEN[name] for name in _FORMATS if name in Image.OPEN), *heif_openers()]:
        if accepts is None or (accepts(head) and not isinstance(accepts(head), str)):
            file.seek(0)
            with suppress(SyntaxError, IndexError, TypeError, struct.error):
                return opener(file, "")
    raise UnidentifiedImageError


@cache
def heif_openers() -> list[Any]:
    try:
        from pillow_heif import HeifImageFile
    except ImportError:
        return []
    return [(HeifImageFile, lambda head: head[4:8] == b"ftyp")]
