"""Bent parts, and classes whose members differ, in clutter: what the searches for them find and cost."""

import cv2
import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from invrec import GradientFeatures, MatchClassifier, Recognizer, load_image, make_views
from invrec.geometry.groups import Flexible

from benchmarks.common import silhouettes, table, timed
from benchmarks.photographs import figures, marks_of, reports_of
from benchmarks.recipes import flattened

_SCENES, _CLASSES, _LEAST_CONTRAST = 25, 20, 80


def bent(shape, share, rng):
    """By quadratic and cubic terms, whose root mean square over the shape is ``share`` of its radius."""
    shape = np.pad(shape, max(shape.shape) // 4)
    grid, is_inside = np.indices(shape.shape)[::-1].transpose(1, 2, 0).astype(float), shape > 127
    offsets = grid - grid[is_inside].mean(0)
    radius = np.hypot(*offsets[is_inside].T).max()
    points = (offsets / radius).clip(-1.3, 1.3).reshape(-1, 2).T[None]
    moved = Flexible().apply(np.r_[np.zeros(6), rng.normal(size=14)][None], points)
    shifts = (moved - points)[0].T.reshape(grid.shape)
    shifts *= share * radius / np.sqrt(2 * np.mean(shifts[is_inside] ** 2))
    return cv2.remap(shape, np.float32(grid + shifts), None, cv2.INTER_LINEAR)


def painted_scene(photograph, views, labels, rng):
    """Three silhouettes, each in a colour unlike the mean behind it."""
    image, truth = np.float32(cv2.resize(photograph, (640, 480), interpolation=cv2.INTER_AREA)), []
    for cell, row in zip(rng.permutation(6), rng.choice(len(views), 3, replace=False), strict=False):
        x, y, cover = 213 * (cell % 3) + 10, 240 * (cell // 3) + 24, views[row][..., None] / 255
        part = image[y : y + len(cover), x : x + len(cover)]
        behind = (part * cover).sum((0, 1)) / cover.sum()
        colours = rng.uniform(20, 235, (50, 3))
        part += cover * (colours[np.argmax(np.linalg.norm(colours - behind, axis=1) > _LEAST_CONTRAST)] - part)
        left, top, width, height = cv2.boundingRect(np.uint8(views[row] > 127))
        truth.append((labels[row], np.array([x + left, y + top, x + left + width, y + top + height], float)))
    noisy = cv2.GaussianBlur(image, (0, 0), 0.6) + rng.normal(0, 2.5, image.shape)
    return np.uint8(noisy.clip(0, 255)), truth


def _rows(task, models, known, views, labels, photographs, rng):
    scenes, rigid = [painted_scene(each, views, labels, rng) for each in photographs[:_SCENES]], None
    for name, model in models.items():
        model.fit(*known).find(scenes[0][0])
        runs = [timed(model.find, image) for image, _ in scenes]
        marks = marks_of((reports_of(found) for found, _ in runs), scenes, np.ones((len(scenes), 3), bool))
        seconds = sum(each for _, each in runs)
        rigid, false = rigid or seconds, np.mean([len(model.find(each)) for each in photographs])
        yield f"{task}, {name}", figures(marks, 3 * len(scenes)), f"{seconds / rigid:.1f}", f"{100 * false:.0f}"


def varied(options):
    rng = np.random.default_rng(options.seed)
    photographs = [flattened(load_image(path))[0] for path in sorted((options.data / "backgrounds").glob("*.jpg"))]

    def rows():
        parts = silhouettes(options.data)
        for share in (0.03, 0.06):
            sources = [bent(each, share, rng) for each in parts[0]]
            views, labels, _ = make_views(sources, parts[1], tilt=(0, 50), random_state=rng)
            models = {"rigid": Recognizer(), "flexible": Recognizer("flexible")}
            yield from _rows(f"Bent by {share:.0%}", models, parts, views, labels, photographs, rng)
        shapes = silhouettes(options.data, 1)[0]
        taught = (20 * rng.choice(70, _CLASSES, replace=False)[:, None] + np.arange(0, 20, 2)).ravel()
        views, labels, _ = make_views([shapes[n + 1] for n in taught], taught // 20, tilt=(0, 50), random_state=rng)
        models = {
            "rigid": Recognizer(mirror=True, method="template"),
            "learned": Recognizer(mirror=True, method="learned", background="any"),
            "`MatchClassifier` with an SVM": MatchClassifier(make_pipeline(GradientFeatures(), SVC(C=10)), mirror=True),
        }
        known = [shapes[n] for n in taught], taught // 20
        yield from _rows("Unseen members", models, known, views, labels, photographs, rng)

    table(("In clutter", "Recall / precision, %", "Time, against rigid", "False in 100 photographs"), rows())
