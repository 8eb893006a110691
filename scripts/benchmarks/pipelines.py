"""What normalization adds to an ordinary classifier, and to a pretrained network."""

import cv2
import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

from invrec import (
    AffineNormalizer,
    ForegroundExtractor,
    GradientFeatures,
    MatchClassifier,
    SimilarityNormalizer,
    load_dataset,
    load_image,
    make_views,
)

from benchmarks import peers
from benchmarks.common import cropped, percent, silhouettes, split, table

_TILTS = (20, 55)  # Degrees.
_DIGIT_ROTATION = 20  # Degrees. Beyond some rotation, a 6 is a 9.
_NETWORK_SIDE = 224  # Pixels.


def _svm():
    return make_pipeline(GradientFeatures(), SVC(C=10))


def _row(name, known, asked, max_rotation, seed):
    views = make_views(*asked, tilt=_TILTS, max_rotation=max_rotation, random_state=seed)[:2]
    centred = FunctionTransformer(lambda images: np.array([cropped(each, 24).ravel() for each in images]))
    models = (
        make_pipeline(centred, _svm()),
        make_pipeline(AffineNormalizer(rotation=None), _svm()),
        make_pipeline(AffineNormalizer(), _svm()),
        MatchClassifier(_svm(), max_rotation=min(1.5 * max_rotation, 180)),
    )
    fitted = (model.fit(*known) for model in models)
    return name, *(" / ".join(f"{100 * model.score(*each):.0f}" for each in (asked, views)) for model in fitted)


def _parts(X, y, known, asked, seed):
    return [([X[row] for row in rows], y[rows]) for rows in split(y, known, asked, seed)]


def _masses(paths):
    return [cropped(mass, 128).astype(np.uint8) for mass in ForegroundExtractor().extract(paths)]


def _networks(known, asked):
    """DINOv2 on the photographs as they are, on their cutouts, and on normalized colour images."""

    def normalized(normalizer):
        as_images = FunctionTransformer(lambda rows: rows.reshape(len(rows), _NETWORK_SIDE, _NETWORK_SIDE, 3))
        return make_pipeline(ForegroundExtractor(keep_colour=True), normalizer, as_images, peers.network())

    options = {"size": _NETWORK_SIDE, "keep_colour": True}
    for name, model in (
        ("The photograph", peers.network()),
        ("`SimilarityNormalizer`", normalized(SimilarityNormalizer(**options))),
        ("`AffineNormalizer`", normalized(AffineNormalizer(**options))),
    ):
        model.fit(*known)
        yield name, *(percent(model.predict(images) == truth) for images, truth in asked)


def _tilted(photograph, rng):
    """The middle of a photograph as it would look from the side. Its paper runs on beyond the frame."""
    height, width = photograph.shape[:2]
    first, second = (cv2.getRotationMatrix2D((0, 0), angle, 1)[:, :2] for angle in rng.uniform(0, 360, 2))
    linear = first @ np.diag([1, np.cos(np.radians(rng.uniform(*_TILTS)))]) @ second * min(height, width)
    linear /= max(height, width)
    centre = np.array([width, height]) / 2
    matrix = np.c_[linear, centre - linear @ centre]
    return cv2.warpAffine(photograph, matrix, (width, height), borderMode=cv2.BORDER_REPLICATE)


def pipelines(options):
    data, seed = options.data, options.seed
    shapes, (leaves, species) = silhouettes(data, 1)[0], load_dataset(data / "leafsnap")
    rows = (
        ("Digits", *_parts(*load_dataset(data / "mnist"), 150, 60, seed), _DIGIT_ROTATION),
        ("Silhouettes", *_parts(shapes, np.arange(len(shapes)) // 20, 10, 5, seed), 180),
        ("Leaves", *((_masses(paths), y) for paths, y in _parts(leaves, species, 15, 15, seed)), 180),
    )
    normalizers = ("No normalizer", "`AffineNormalizer(rotation=None)`", "`AffineNormalizer()`", "`MatchClassifier`")
    table(("Right as taken / in other views, %", *normalizers), (_row(*each, seed) for each in rows))
    if not peers.has_network():
        print("Left out DINOv2: torch and transformers are not installed.")
        return
    known, asked = ((list(map(load_image, paths)), y) for paths, y in _parts(leaves, species, 1, 10, seed))
    rng = np.random.default_rng(seed)
    tilted = [_tilted(photograph, rng) for photograph in asked[0]], asked[1]
    table(("DINOv2 sees", "Right as taken, %", "In other views, %"), _networks(known, (asked, tilted)))
