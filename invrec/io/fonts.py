"""The installed fonts, as matplotlib lists them. It brings DejaVu, so there always are some."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path


def default_font() -> str:
    from matplotlib import font_manager

    return str(font_manager.findfont(font_manager.FontProperties()))


def dejavu_files() -> list[str]:
    import matplotlib

    return sorted(map(str, Path(matplotlib.get_data_path(), "fonts", "ttf").glob("DejaVu*.ttf")))


def installed_families() -> set[str]:
    from matplotlib import font_manager

    return {font.name for font in font_manager.fontManager.ttflist}


@lru_cache(1024)
def font_with(text: str) -> str | None:
    """The file of a font that has every character, if any has."""
    from matplotlib import font_manager

    # "Last Resort" has every character, as a box.
    fonts = [font for font in font_manager.fontManager.ttflist if not font.name.startswith("Last")]
    fonts.sort(key=lambda font: (font.style != "normal", font.weight not in (400, "normal"), font.fname))
    return next((file for file in [default_font(), *(font.fname for font in fonts)] if font_has(file, text)), None)


def font_has(file: str, text: str) -> bool:
    from matplotlib.ft2font import FT2Font

    with suppress(OSError, RuntimeError):  # a font that was removed, or cannot be scaled
        font = FT2Font(file)
        return font.scalable and all(font.get_char_index(ord(character)) for character in text)
    return False
