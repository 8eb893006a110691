"""A match drawn straight onto pixels, where a figure would be too slow."""

from functools import lru_cache
from typing import Any

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from invrec.geometry.matrices import Array, project
from invrec.report.drawing import displayable
from invrec.report.fonts import drawable
from invrec.search.result import Match

_SURE, _DOUBTFUL = (255, 90, 31), (130, 130, 130)
_FRACTION_BITS = 4
_LINES_OF_TEXT = 28  # that would fill an image's height


def with_outline(picture: Array, match: Match, model: Any, from_query: Array) -> Array:
    """A copy of an RGB image. ``from_query`` takes the query's pixels to its own."""
    curves = [project(from_query, match.map(curve)) for curve in model.outline(match.example)]
    fixed_point = [np.rint(2**_FRACTION_BITS * curve.clip(-1e5, 1e5)).astype(np.int32) for curve in curves]
    colour = _DOUBTFUL if match.doubtful else _SURE
    return cv2.polylines(picture.copy(), fixed_point, False, colour, 2, cv2.LINE_AA, _FRACTION_BITS)


def annotated(image: Array, matches: list[Match], model: Any) -> Array:
    """With each object's outline; and its number, name and score at its top."""
    picture, matches = displayable(image), [match for match in matches if not match.reason]
    for match in matches:
        picture = with_outline(picture, match, model, np.eye(3))
    canvas = Image.fromarray(picture)
    pen = ImageDraw.Draw(canvas)
    for match in matches:
        name, font_file = drawable(match.label)
        text = f"#{match.track} " * (match.track is not None) + f"{name} ({match.score:.2f})" + " ?" * match.doubtful
        font = _font(font_file, len(picture))
        room = np.array(canvas.size) - (pen.textlength(text, font) + 3, 1.4 * font.size)
        place = np.minimum(match.box[:2] - (0, 1.4 * font.size), room).clip(3).tolist()
        pen.rectangle(pen.textbbox(place, text, font, stroke_width=3), _DOUBTFUL if match.doubtful else _SURE)
        pen.text(place, text, "white", font)
    return np.asarray(canvas)


@lru_cache(8)
def _font(file: str, height: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(file, max(12, height // _LINES_OF_TEXT))
