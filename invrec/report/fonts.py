"""Finding a font for a label, in whatever script it is."""

import warnings
from typing import Any

from invrec.io.fonts import default_font, font_has, font_with
from invrec.report.drawing import printable


def drawable(label: Any) -> tuple[str, str]:
    """The text, and the file of a font that has it. Without one, a warning, and what is missing is spelled out."""
    text = printable(label)
    if file := font_with(text):
        return text, file
    warnings.warn(f"No installed font has the characters of {text}, so images show their codes.", stacklevel=2)
    file = default_font()
    return "".join(c if font_has(file, c) else c.encode("unicode_escape").decode() for c in text), file
