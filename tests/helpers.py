"""Lopsided, off-centre, non-square fixtures, made without the code under test where that matters."""

import shutil
from functools import cache
from itertools import cycle
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from sklearn.datasets import load_sample_images

from invrec import Recognizer, make_shapes

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data sets are not beside the checkout")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")

SHAPES, NAMES = make_shapes()
BY_NAME = dict(zip(NAMES.tolist(), SHAPES, strict=True))


@cache
def lopsided():
    image = np.zeros((480, 600), np.uint8)
    corners = [(120, 90), (430, 110), (470, 200), (300, 215), (330, 330), (250, 390), (215, 230), (130, 260)]
    cv2.fillPoly(image, [np.array(corners)], 255)
    cv2.circle(image, (190, 150), 28, 0, cv2.FILLED)
    return cv2.resize(image, (150, 120), interpolation=cv2.INTER_AREA)


def shift(x, y):
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


def pose_of(angle=0.0, scale=1.0, stretch=1.0, shear=0.0, p=(0, 0), mirror=False, centre=(75, 60), to=(128, 120)):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    linear = np.array([[scale * stretch * (-1 if mirror else 1), shear, 0], [0, scale / stretch, 0], [*p, 1]])
    return shift(*to) @ turn @ linear @ shift(-centre[0], -centre[1])


def seen(image, pose, size=(256, 240)):
    """The image under a pose, as a sensor would see it."""
    fine = np.array([[3, 0, 1], [0, 3, 1], [0, 0, 1]]) @ pose
    return cv2.resize(cv2.warpPerspective(image, fine, (3 * size[0], 3 * size[1])), size, interpolation=cv2.INTER_AREA)


def mapped(matrix, points):
    return cv2.perspectiveTransform(np.asarray(points, float)[None], np.asarray(matrix, float))[0]


def support(image):
    return np.argwhere(image > 0)[::5, ::-1].astype(float)


def pose_error(image, found, true):
    return np.linalg.norm(mapped(found, support(image)) - mapped(true, support(image)), axis=1).mean()


def difference(first, second):
    """Relative to the first's size."""
    first, second = np.ravel(first).astype(float), np.ravel(second).astype(float)
    return np.linalg.norm(first - second) / np.linalg.norm(first)


def overlap(first, second):
    return (first & second).sum() / (first | second).sum()


def on_paper(mass, paper=(215, 205, 190), ink=(40, 45, 60), noise=2.0, seed=0):
    cover = mass[..., None] / 255
    rows, columns = np.indices(mass.shape) / max(mass.shape)
    light = (1 - 0.25 * columns + 0.1 * rows - 0.15 * (rows - 0.4) ** 2)[..., None]
    image = light * ((1 - cover) * paper + cover * np.array(ink))
    return (image + np.random.default_rng(seed).normal(0, noise, image.shape)).clip(0, 255).round().astype(np.uint8)


def star(points, size=129, depth=0.35):
    t = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    outline = (1 + depth * np.cos(points * t))[:, None] * np.c_[np.cos(t), np.sin(t)]
    image = cv2.fillPoly(
        np.zeros((4 * size, 4 * size), np.uint8), [np.rint(size * (2 + 1.3 * outline)).astype(int)], 255
    )
    return cv2.resize(image, (size, size), interpolation=cv2.INTER_AREA)


def glyphs(text, count, seed, size=40, turn=0.0):
    """Characters in varying fonts, weights and proportions: small natural classes."""
    rng, images, labels = np.random.default_rng(seed), [], []
    strokes = {
        "2": [[(2, 2), (5, 0), (8, 2), (7, 5), (2, 10), (9, 10)]],
        "4": [[(6, 0), (1, 7), (9, 7)], [(7, 3), (7, 10)]],
        "6": [[(7, 0), (3, 3), (2, 8), (5, 10), (8, 8), (6, 5), (2, 7)]],
        "9": [[(3, 10), (7, 7), (8, 2), (5, 0), (2, 2), (4, 5), (8, 3)]],
        "E": [[(8, 0), (2, 0), (2, 10), (8, 10)], [(2, 5), (7, 5)]],
        "T": [[(0, 0), (10, 0)], [(5, 0), (5, 10)]],
        "b": [[(2, 0), (2, 10), (7, 10), (8, 7), (6, 5), (2, 5)]],
        "d": [[(8, 0), (8, 10), (3, 10), (2, 7), (4, 5), (8, 5)]],
    }
    for character in text * count:
        image = np.zeros((160, 160), np.uint8)
        pose = pose_of(
            rng.uniform(-turn, turn), 8, rng.uniform(0.9, 1.1), rng.uniform(-1, 1), centre=(5, 5), to=(80, 80)
        )
        lines = [
            mapped(pose, line + rng.normal(0, 0.35, np.shape(line))).astype(np.int32) for line in strokes[character]
        ]
        cv2.polylines(image, lines, False, 255, int(rng.integers(7, 11)))
        images.append(cv2.resize(image, (size, size), interpolation=cv2.INTER_AREA))
        labels.append(character)
    return np.array(images), np.array(labels)


@cache
def street(number=0, size=(480, 320)):
    """One of scikit-learn's two sample photographs."""
    return cv2.resize(load_sample_images().images[number], size, interpolation=cv2.INTER_AREA)


def sheet(colour=(220, 215, 205), size=(480, 320)):
    return np.full((size[1], size[0], 3), colour, np.float32)


def part_at(to, angle=25, scale=1.0, **more):
    """A pose for one of `SHAPES`."""
    return pose_of(angle, scale, centre=(68, 68), to=to, **more)


def laid(background, shape, pose, paint=(245, 130, 25)):
    """``paint`` is a colour, or an image on the pixels of ``shape``."""
    size = background.shape[1::-1]
    cover = seen(shape, pose, size)[..., None] / 255
    colour = np.array(paint) * cover if np.ndim(paint) == 1 else seen(paint * (shape[..., None] / 255), pose, size)
    return background * (1 - cover) + colour


def shot(scene, noise=2.0, softness=0.6):
    soft = cv2.GaussianBlur(np.float32(scene), (0, 0), softness)
    return (soft + np.random.default_rng(1).normal(0, noise, soft.shape)).clip(0, 255).round().astype(np.uint8)


@cache
def parts():
    """A fitted model that tests share, and must not change."""
    return Recognizer().fit(SHAPES, NAMES)


def names_in(model, image):
    return sorted(str(match.label) for match in model.find(image))


def placard(text, colour=(200, 30, 30)):
    """A round sign, as RGBA."""
    face = np.zeros((512, 512, 4), np.uint8)
    cv2.circle(face, (256, 256), 240, (*colour, 255), cv2.FILLED)
    cv2.circle(face, (256, 256), 180, (245, 245, 245, 255), cv2.FILLED)
    digits = {"3": [(0, 0), (9, 0), (4, 4), (9, 7), (5, 10), (0, 9)], "7": [(0, 0), (9, 0), (3, 10)]}
    digits |= {"5": [(9, 0), (1, 0), (0, 4), (7, 4), (9, 7), (5, 10), (0, 9)]}
    digits |= {"0": [(2, 0), (7, 0), (9, 5), (7, 10), (2, 10), (0, 5), (2, 0)]}
    for place, digit in enumerate(text):
        corners = np.array(digits[digit]) * (10, 17) + (140 + 140 * place, 170)
        cv2.polylines(face, [corners], False, (20, 20, 20, 255), 24)
    face[face[..., 3] == 0, :3] = colour
    return cv2.resize(face, (136, 136), interpolation=cv2.INTER_AREA)


RED, GREEN, BLUE = (190, 40, 40), (40, 150, 50), (40, 60, 190)


def inked(text, inks, count, seed):
    """Glyphs on paper, in the inks by turns. A class is a place in ``text``."""
    covers = (np.pad(image, 8)[..., None] / 255 for image in glyphs(text, count, seed, size=64)[0])
    images = [(235 * (1 - cover) + cover * ink).astype(np.uint8) for cover, ink in zip(covers, cycle(inks))]
    return images, list(range(len(text))) * count


def card(number, size=(140, 200)):
    """One of a family: the same frame, round its own image and title."""
    rng, face = np.random.default_rng(number), np.full((200, 140, 3), (205, 170, 90), np.uint8)
    face[:] = cv2.copyMakeBorder(face[5:-5, 5:-5], 5, 5, 5, 5, cv2.BORDER_CONSTANT, value=(50, 50, 80))
    art = cv2.resize(rng.integers(0, 255, (3, 3, 3), np.uint8), (112, 100), interpolation=cv2.INTER_CUBIC)
    for _ in range(14):
        corners = rng.integers(0, 110, 2) + rng.integers(-22, 22, (3, 2))
        cv2.fillPoly(art, [corners], rng.integers(0, 255, 3).tolist(), cv2.LINE_AA)
    face[36:136, 14:126] = art
    cv2.putText(face, "".join(rng.choice(list("ABEGKMRSTW"), 7)), (14, 27), 0, 0.6, (20, 20, 20), 1, cv2.LINE_AA)
    cv2.rectangle(face, (14, 146), (125, 188), (240, 230, 210), cv2.FILLED)
    cv2.putText(face, "Trading card", (18, 170), 0, 0.5, (20, 20, 20), 1, cv2.LINE_AA)
    return cv2.resize(face, size, interpolation=cv2.INTER_AREA)


def lettered(image, text, baseline, height, ink):
    """A copy with bold text in Pillow's font. OpenCV 4 and 5 draw different letters, of different widths."""
    picture, font = Image.fromarray(image), ImageFont.load_default(height)
    ImageDraw.Draw(picture).text(baseline, text, ink, font, anchor="ls", stroke_width=1)
    return np.array(picture)
