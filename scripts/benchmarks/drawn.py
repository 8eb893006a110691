"""Drawn scenes in which most things are nearly, but not quite, the example. Each generator yields one model's work.

That is its examples, their labels, and its scenes, each an image with its list of (label, box).
"""

from pathlib import Path

import cv2
import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

_FONTS = ("DejaVuSans", "DejaVuSerif", "STIXGeneral", "DejaVuSansMono", "DejaVuSans-Bold", "cmr10")
_WORDS = """Add All Archive Ask Buy Call Clear Connect Cut Done Draft Edit Exit File Filter Forward Home Insert Join
Keep Later Leave Load Lock Mail Menu More Move Mute New Off Pause Play Rename Reply Run Select Send Share Sign Skip
Sort Sync Tools Unlock View and are from have into not only that the them then was were when with""".split()  # noqa: SIM905


def _font(number, size):
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"{_FONTS[number % 6]}.ttf"), size)


def _as_jpeg(image, quality):
    return cv2.imdecode(cv2.imencode(".jpg", image, (cv2.IMWRITE_JPEG_QUALITY, quality))[1], cv2.IMREAD_UNCHANGED)


def _scanned(image, rng):
    """With the wobble of type, a soft lens and the paper's grain."""
    wobble = 6 * cv2.GaussianBlur(rng.normal(size=(*image.shape[:2], 2)), (0, 0), 5)
    places = np.float32(np.indices(image.shape[:2])[::-1].transpose(1, 2, 0) + wobble)
    soft = cv2.remap(np.float32(image), places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    grain = 40 * cv2.GaussianBlur(rng.normal(size=image.shape[:2]), (0, 0), 1.2)[..., None]
    return np.uint8((cv2.GaussianBlur(soft, (0, 0), rng.uniform(0.6, 1.1)) + grain).clip(0, 255))


def _cut_from_first(first, second, count):
    """The first ``count`` things of one image are the examples, and the second image is the scene."""
    (image, things), (scene, truth) = first, second
    boxes = dict(list(dict(things).items())[:count])
    examples = [image[y0:y1, x0:x1] for x0, y0, x1, y1 in boxes.values()]
    return examples, list(boxes), [(scene, [(label, np.float64(box)) for label, box in truth if label in boxes])]


def buttons(rng, count):
    """Buttons of one style, which differ only in their captions."""
    for number in range(count):
        size, radius, face = int(rng.integers(11, 20)), int(rng.integers(9)), rng.integers(30, 240, 3)
        font, ink, paper = _font(number, size), "white" if face.mean() < 135 else "black", rng.choice([35, 245])
        width, height, screens = round(rng.uniform(5, 7) * size), round(rng.uniform(1.8, 2.4) * size), []
        captions = rng.permutation(_WORDS[:46])
        for shown in captions[:2], rng.permutation(captions[1:10]):
            image, things = Image.new("RGB", (480, 200), (paper,) * 3), []
            pen = ImageDraw.Draw(image)
            for place, caption in enumerate(shown.tolist()):
                x, y = 15 + 155 * (place % 3), 12 + 62 * (place // 3)
                pen.rounded_rectangle((x, y, x + width, y + height), radius, tuple(face), "grey")
                pen.text((x + width // 2, y + height // 2), caption, ink, font, "mm")
                things.append((caption, (x - 4, y - 4, x + width + 5, y + height + 5)))
            screens.append((_as_jpeg(np.array(image), 75) if number % 3 == 2 and screens else np.array(image), things))
        yield _cut_from_first(*screens, 2)


def words(rng, count, *, are_printed):
    """Words that are cut from one page, and sought on another."""
    for number in range(count):
        size = int(rng.integers(22, 32) if are_printed else rng.integers(12, 19))
        font, pages = _font(number, size), []
        for _ in range(2):
            image, things = Image.new("RGB", (28 * size, 12 * size), (230,) * 3), []
            for y in range(8, 10 * size, round(1.55 * size)):
                x = 8
                while (end := x + int(font.getlength(word := str(rng.choice(_WORDS))))) < 27 * size:
                    ImageDraw.Draw(image).text((x, y), word, (30,) * 3, font)
                    things.append((word, (x - 3, y - 2, end + 4, y + round(1.3 * size))))
                    x = end + round(0.6 * size)
            pages.append((_scanned(np.array(image), rng) if are_printed else np.array(image), things))
        yield _cut_from_first(*pages, 6)


def tiles(rng, count, shapes):
    """Icons on tiles of one shape, as in a game. On every other screen the tiles have one colour too."""
    for number in range(count):
        side, colours, faces = int(rng.integers(28, 60)), rng.integers(40, 220, (14, 3)), []
        for kind, row in enumerate(rng.choice(len(shapes), 14, replace=False)):
            face, icon = Image.new("RGBA", (4 * side, 4 * side)), Image.fromarray(shapes[row])
            corners, colour = (4, 4, 4 * side - 5, 4 * side - 5), tuple(colours[kind * (number % 2)])
            ImageDraw.Draw(face).rounded_rectangle(corners, side * (number % 3), colour, (230, 200, 90), 10)
            face.paste("white", (3 * side // 4,) * 2, icon.resize((5 * side // 2,) * 2))
            faces.append(face.reduce(4))
        screens = []
        for _ in range(2):
            image, things = Image.new("RGB", (480, 300), (30, 30, 50)), []
            for place, kind in enumerate(rng.permutation(np.r_[:14, rng.integers(14, size=10)]).tolist()):
                x, y = 12 + 76 * (place % 6), 8 + 72 * (place // 6)
                image.paste(faces[kind], (x, y), faces[kind])
                things.append((kind, (x - 2, y - 2, x + side + 2, y + side + 2)))
            screens.append((_as_jpeg(np.array(image), 85) if number % 3 == 1 and screens else np.array(image), things))
        yield _cut_from_first(*screens, 4)
