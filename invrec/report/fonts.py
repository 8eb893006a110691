"""Finding a font for a label, in whatever script it is."""

import warnings
from contextlib import suppress
from functools import lru_cache
from typing import Any

from invrec.report.drawing import printable


def drawable(label: Any) -> tuple[str, str]:
    """The text, and the file of a font that has it. Without one, a warning, and what is missing is spelled out."""
    from matplotlib import font_manager

    text = printable(label)
    if file := _font_with(text):
        return text, file
    warnings.warn(f"No installed font has the characters of {text}, so pictures show their codes.", stacklevel=2)
    file = str(font_manager.findfont(font_manager.FontProperties()))
    return "".join(c if _has(file, c) else c.encode("unicode_escape").decode() for c in text), file


@lru_cache(1024)
def _font_with(text: str) -> str | None:
    from matplotlib import font_manager

    # "Last Resort" has every character, as a box.
    fonts = [font for font in font_manager.fontManager.ttflist if not font.name.startswith("Last")]
    fonts.sort(key=lambda font: (font.style != "normal", font.weight not in (400, "normal"), font.fname))
    files = [str(font_manager.findfont(font_manager.FontProperties())), *(font.fname for font in fonts)]
    return next((file for file in files if _has(file, text)), None)


def _has(file: str, text: str) -> bool:
    from matplotlib.ft2font import FT2Font

    with suppress(OSError, RuntimeError):  # a font that was removed, or cannot be scaled
        font = FT2Font(file)
        return font.scalable and all(font.get_char_index(ord(character)) for character in text)
    return False
