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


def _scanned(image, rng, is_worn):
    """With a soft lens, the paper's grain and, if the type ``is_worn``, its wobble."""
    wobble = 6 * is_worn * cv2.GaussianBlur(rng.normal(size=(*image.shape[:2], 2)), (0, 0), 5)
    places = np.float32(np.indices(image.shape[:2])[::-1].transpose(1, 2, 0) + wobble)
    soft = cv2.remap(np.float32(image), places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    grain = (40 if is_worn else 15) * cv2.GaussianBlur(rng.normal(size=image.shape[:2]), (0, 0), 1.2)[..., None]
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
        captions, margin = rng.permutation(_WORDS[:46]), 2 + number % 4
        for shown in captions[:2], rng.permutation(captions[1:10]):
            image, things = Image.new("RGB", (480, 200), (paper,) * 3), []
            pen = ImageDraw.Draw(image)
            for place, caption in enumerate(shown.tolist()):
                x, y = 15 + 155 * (place % 3), 12 + 62 * (place // 3)
                pen.rounded_rectangle((x, y, x + width, y + height), radius, tuple(face), "grey")
                pen.text((x + width // 2, y + height // 2), caption, ink, font, "mm")
                things.append((caption, (x - margin, y - margin, x + width + margin + 1, y + height + margin + 1)))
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
            pages.append((_scanned(np.array(image), rng, number % 2) if are_printed else np.array(image), things))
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


def rescaled(generator, rng, count, **more):
    """Another generator's scenes at other sizes. Every other one is photographed, at a slight angle."""
    for number, (examples, labels, [(image, truth)]) in enumerate(generator(rng, count, **more)):
        scale, is_photograph = rng.choice([0.85, 1.25, 1.5, 2]), number % 2
        move = cv2.getRotationMatrix2D((0, 0), rng.uniform(-3, 3) * is_photograph, scale)
        size = np.int32(scale * np.array(image.shape[1::-1])).tolist()
        image = cv2.warpAffine(image, move, size, flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        if is_photograph:
            lit = cv2.GaussianBlur(image, (0, 0), 0.8) * np.linspace(0.6, 0.9, size[0])[:, None]
            image = _as_jpeg(np.uint8((lit + rng.normal(10, 2.5, lit.shape)).clip(0, 255)), 85)
        truth = [(label, cv2.transform(box.reshape(1, 2, 2), move).ravel()) for label, box in truth]
        yield examples, labels, [(image, truth)]


def specks(rng, count):
    """A framed label, and one copy of it among plain bars and discs that are too small to hold its print."""
    for number in range(count):
        paper, frame = (tuple(rng.integers(low, low + 90, 3)) for low in (160, 0))
        label, words = Image.new("RGB", (150, int(rng.integers(60, 120))), frame), rng.choice(_WORDS, (2, 2))
        pen = ImageDraw.Draw(label)
        pen.rounded_rectangle((12, 10, label.width - 13, label.height - 11), 20 * (number % 2), paper)
        pen.text((75, label.height // 2), "\n".join(map(" ".join, words)), frame, _font(number, 15), "mm")
        image = np.full((360, 400, 3), rng.integers(100, 170), np.uint8)
        for y, x in np.ndindex(5, 8):
            box = (25 + 50 * x, 120 + 50 * y), rng.uniform((10, 5), (28, 14)), rng.uniform(0, 180)
            corners = (
                cv2.boxPoints(box) if x % 3 else cv2.ellipse2Poly(box[0], np.int32(box[1] / 2), int(box[2]), 0, 360, 20)
            )
            cv2.fillConvexPoly(image, np.int32(corners), np.float64((paper, frame)[y % 2]), cv2.LINE_AA)
        copy = np.array(label.reduce(2))
        image[20 : 20 + len(copy), 40:115] = copy
        image = np.uint8((cv2.GaussianBlur(image, (0, 0), 0.7) + rng.normal(0, 2, image.shape)).clip(0, 255))
        yield [np.array(label)], ["label"], [(image, [("label", np.float64([40, 20, 115, 20 + len(copy)]))])]


def patterns(rng, count, shapes):
    """Grain, weave, stripes and ruled tables, in which no part lies. Nearly any outline finds some edges there."""
    sheet = np.pad(np.full((300, 220), 215, np.uint8), 40, constant_values=20)
    examples, (y, x), scenes = [*shapes, sheet], np.indices((300, 360)), []
    for number in range(count):
        pitch, image = int(rng.integers(3, 12)), np.full((300, 360), 235, np.uint8)
        if number % 4 == 0:
            grain = cv2.GaussianBlur(rng.normal(size=x.shape), (0, 0), pitch / 6)
            image = 128 + 50 * grain / grain.std()
        elif number % 4 == 1:
            image = 40 + 170 * ((x // pitch + y // pitch) % 2)
        elif number % 4 == 2:
            for _ in range(6):
                cv2.line(
                    image, *rng.integers(-20, 380, (2, 2)).tolist(), int(rng.integers(150)), 3 + pitch, cv2.LINE_AA
                )
        else:
            image[(x % (14 * pitch) < 2) | (y % (9 * pitch + 20) < 2)] = 70
            for centre in rng.integers(40, 280, (4, 2)).tolist():
                cv2.ellipse(image, centre, (4 * pitch, 3 * pitch), 0, 0, 360, 70, 2, cv2.LINE_AA)
        soft = cv2.GaussianBlur(np.float32(image), (0, 0), 0.7) + rng.normal(0, 2, x.shape)
        scenes.append((np.uint8(soft.clip(0, 255)), []))
    yield examples, list(range(len(examples))), scenes


def damaged(rng, count, shapes):
    """Parts on paper, as their examples lie or rotated. Most have a bite, a lump or a strip of tape across them."""
    for number in range(count):
        shape, tones, truth = shapes[rng.integers(len(shapes))], rng.permutation([rng.integers(20, 90), 200]), []
        outline, covers = max(cv2.findContours(shape // 128, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0], key=len), [shape]
        for place in range(4):
            cover, (x, y) = shape.copy(), outline[rng.integers(len(outline)), 0].tolist()
            if place == 3:
                cv2.line(cover, (x, 0), (x + 20, len(cover)), 0, 14)
            elif place:
                cv2.circle(cover, (x, y), int(rng.integers(6, 15)), 255 * (place - 1), -1, cv2.LINE_AA)
            covers.append(np.rot90(cover, number % 2 * place))
            left, top, width, height = cv2.boundingRect(np.rot90(shape, number % 2 * place) // 128)
            left, top = left + 10 + (len(shape) + 20) * place, top + 10
            truth.append(("part", np.float64([left, top, left + width, top + height])))
        planes = (
            cv2.GaussianBlur(np.hstack([np.pad(c, 10) for c in each]) / 255, (0, 0), 0.6)
            for each in (covers[:1], covers[1:])
        )
        example, scene = (np.uint8(np.interp(each, (0, 1), tones) + rng.normal(0, 2, each.shape)) for each in planes)
        yield [example], ["part"], [(scene, truth)]
