"""``invrec warmup``: Numba compiles a kernel for the types that it first meets, so each kind of search is run once."""

import warnings
from collections.abc import Callable

import cv2
import numpy as np
from joblib import Parallel, delayed

from invrec.classify.recognizer import Recognizer
from invrec.cli import terminal
from invrec.foreground.printed import LARGE_CATALOGUE
from invrec.geometry.matrices import Array
from invrec.synthetic import make_shapes, make_views

_FIXED_CAMERA = {"group": "similarity", "scale_range": (0.93, 1.07)}


def run(n_jobs: int | None) -> None:
    with terminal.working("Compiling"):
        Parallel(n_jobs or -1)(delayed(_quietly)(task) for task in _TASKS)
        for task in _TASKS:  # Two workers that save one kernel at once may each drop what the other has added.
            _quietly(task)
    terminal.say("Every search is compiled.")


def _quietly(task: Callable[[], None]) -> None:
    with warnings.catch_warnings(action="ignore"):
        task()


def _pattern(seed: int, width: int, height: int) -> Array:
    cells = np.random.default_rng(seed).integers(0, 256, (height // 12, width // 12, 3), np.uint8)
    return cv2.resize(cells, (width, height), interpolation=cv2.INTER_NEAREST)


def _search(**options: object) -> None:
    """For two plain parts and a print, in clutter that is in colour, grey and deep."""
    shapes, scene = make_shapes()[0][2:4], _pattern(0, 420, 300)
    for left, shape in zip((0, 140), shapes, strict=True):
        scene[: len(shape), left : left + shape.shape[1]][shape > 127] = (255, 240, 0)
    model = Recognizer(**options).fit([*shapes, scene[170:280, 200:340]], range(3))  # type: ignore[arg-type]
    for image in (scene, scene[..., 0], scene.astype(np.float32)):
        model.find(image)
    list(model.track_all([scene, np.roll(scene, 3, 1)]))


def _photographs() -> None:
    _search(group="projective", mirror=True)


def _fixed_cameras() -> None:
    _search(**_FIXED_CAMERA)


def _hidden_parts() -> None:
    shapes, names = (each[:3] for each in make_shapes())
    views = make_views(shapes, names, hidden=0.35, random_state=0)[0]
    for group in ("affine", "projective"):
        model = Recognizer(group, occlusion=True, background="plain").fit(shapes, names)
        model.predict(views)
        model.recognize(views)


def _bent_and_varied_objects() -> None:
    _search(group="flexible")
    _search(method="learned")


def _catalogues() -> None:
    cards = [_pattern(seed, 72, 96) for seed in range(LARGE_CATALOGUE + 1)]
    model = Recognizer("projective", whole_examples=True).fit(cards, range(len(cards)))
    model.find(np.pad(cv2.resize(cards[0], None, fx=2, fy=2), ((40, 40), (40, 40), (0, 0))))


_TASKS = (_photographs, _hidden_parts, _fixed_cameras, _catalogues, _bent_and_varied_objects)
