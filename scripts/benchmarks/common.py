"""Data, timing and tables."""

import time
from functools import cache

import cv2
import numpy as np

from invrec import ForegroundExtractor, load_dataset


def timed(work, *arguments):
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def best_time(work):
    return min(timed(work)[1] for _ in range(3))


def grey(image):
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)


def percent(hits):
    return f"{100 * np.mean(hits):.1f}"


def table(headings, rows):
    print("|", " | ".join(map(str, headings)), "|\n" + "|---" * len(headings) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def cropped(mass, side, margin=4):
    """The object, scaled so that its longer side is ``side``, in the middle of a square."""
    x, y, width, height = cv2.boundingRect((mass > 0).astype(np.uint8))
    size = [max(1, round(side * n / max(width, height))) for n in (width, height)]
    small = cv2.resize(mass[y : y + height, x : x + width], size, interpolation=cv2.INTER_AREA)
    return np.pad(small, [(margin + (side - n) // 2, margin + (side - n + 1) // 2) for n in small.shape])


@cache
def silhouettes(data, step=20):
    """Every ``step``-th MPEG-7 shape, 128 pixels long: by default one of each class."""
    masses = ForegroundExtractor().extract(load_dataset(data / "mpeg7")[0][::step])
    return [cropped(mass, 128).astype(np.uint8) for mass in masses], np.arange(len(masses))


def split(y, known, asked, seed):
    """The rows of ``known`` and of ``asked`` other samples of each class."""
    rng = np.random.default_rng(seed)
    members = [rng.permutation(np.flatnonzero(y == label)) for label in np.unique(y)]
    return np.concatenate([m[asked : asked + known] for m in members]), np.concatenate([m[:asked] for m in members])
