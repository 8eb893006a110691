import pickle
from functools import wraps

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import invrec

from helpers import NAMES, SHAPES, glyphs

TRANSFORMERS = [
    invrec.ForegroundExtractor(),
    invrec.SimilarityNormalizer(8, append_parameters=True),
    invrec.AffineNormalizer(8),
    invrec.ProjectiveNormalizer(8),
    invrec.ConstraintNormalizer(size=8),
    invrec.SphereNormalizer(size=8),
    invrec.GradientFeatures(2),
    invrec.MomentInvariants(),
    invrec.HarmonicFeatures(3),
]
CLASSIFIERS = [
    invrec.Recognizer("similarity", method="template"),
    invrec.TemplateClassifier("similarity"),
    invrec.MatchClassifier(KNeighborsClassifier(1), "similarity", max_rotation=10),
    invrec.CurveClassifier("similarity", input="images"),
]
IMAGES, LABELS = glyphs("24T", 3, 0)
name_of = lambda estimator: type(estimator).__name__  # noqa: E731
pytestmark = pytest.mark.filterwarnings("ignore::invrec.TwinClassesWarning")


def drawn(row):
    """A blob whose harmonics are the row's values; rows that are not finite stay so."""
    t = np.linspace(0, 2 * np.pi, 60)
    radius = 1 + sum(0.4 / np.sqrt(1 + k) * np.sin((k + 2) * t + 1.3 * value) for k, value in enumerate(row[:3]))
    return radius[:, None] * np.c_[np.cos(t), np.sin(t)], radius, t


def as_image(row):
    _, radius, t = drawn(row)
    z = (np.arange(24) - 11.5 + 1j * (np.arange(24)[:, None] - 11.5)) / 5.5
    image = (4 * (np.interp(np.angle(z) % (2 * np.pi), t, radius) - np.abs(z))).clip(0, 1)
    image[12, 12] += row.sum() * 0
    return image.ravel()


def adapted(estimator, monkeypatch):
    """The checks feed rows of two or three numbers. Draw those, and pass all that is malformed on as it is."""
    kind, read = type(estimator), type(estimator)._samples
    on_curves = kind is invrec.CurveNormalizer

    @wraps(read)
    def samples(self, X):
        rows = np.asarray(X) if isinstance(X, list) or hasattr(X, "__array__") else X
        if not isinstance(rows, np.ndarray) or rows.ndim != 2 or not rows.size or rows.dtype.kind == "c":
            return read(self, X)
        rows = rows.astype(float)
        if on_curves:
            return read(self, [np.vstack([drawn(row)[0], 2 * drawn(row)[0]]) + 0 * row.sum() for row in rows])
        signs = (
            np.where(rows.min(1, keepdims=True) < 0, -1, 1) if self.__sklearn_tags__().input_tags.positive_only else 1
        )
        images = read(self, signs * np.array([as_image(row) for row in rows]))
        return invrec.base.samples.Samples(images.items, row_width=rows.shape[1])

    def few_blobs(n_samples=100, **options):
        return make_blobs(min(n_samples, 21), **options)

    monkeypatch.setattr(kind, "_samples", samples)
    monkeypatch.setattr(estimator_checks, "make_blobs", few_blobs)  # three hundred pictures would prove no more
    return estimator


CURVE_FAILURES = dict.fromkeys(
    [
        "check_n_features_in",
        "check_n_features_in_after_fitting",
        "check_transformer_general",
        "check_complex_data",
        "check_estimators_empty_data_messages",
        "check_fit2d_predict1d",
    ],
    "curves have any number of points, so there are no features to count, and rows are refused in other words",
)


@pytest.mark.parametrize("estimator", [*TRANSFORMERS, invrec.CurveNormalizer("similarity"), *CLASSIFIERS], ids=name_of)
@pytest.mark.filterwarnings("ignore")
def test_the_common_checks(estimator, monkeypatch):
    expected = CURVE_FAILURES if isinstance(estimator, invrec.CurveNormalizer) else {}
    results = estimator_checks.check_estimator(
        adapted(estimator, monkeypatch), expected_failed_checks=expected, on_fail=None
    )
    failures = {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}
    assert not failures, str(failures)
    assert sum(result["status"] == "passed" for result in results) >= 35


def answers(estimator, X):
    estimator = clone(estimator).fit(X, LABELS)
    return estimator.transform(X) if hasattr(estimator, "transform") else estimator.predict_proba(X)


@pytest.mark.parametrize("estimator", TRANSFORMERS + CLASSIFIERS, ids=name_of)
def test_every_form_of_x_gives_one_answer_and_stays_unmodified(estimator, tmp_path):
    images = np.pad(IMAGES, ((0, 0), (0, 0), (0, 6)))
    paths = [tmp_path / f"{number}.png" for number in range(len(images))]
    for image, path in zip(images, paths, strict=True):
        Image.fromarray(image).save(path)
    colour, floats = np.stack([images] * 3, -1), images.astype(np.float32)
    opaque = np.concatenate([colour, np.full_like(colour[..., :1], 255)], -1)
    floats.flags.writeable = False
    expected = answers(estimator, images)
    forms = [list(images), floats, np.asfortranarray(images), colour, opaque, paths, np.array(list(map(str, paths)))]
    for X in [*forms, pd.Series(paths), pd.DataFrame({"path": paths}), list(map(Image.fromarray, images))]:
        np.testing.assert_allclose(answers(estimator, X), expected, rtol=1e-3, atol=0.03)
    rows = images.reshape(len(images), -1)
    for X in (rows, rows.tolist(), pd.DataFrame(rows)):
        np.testing.assert_allclose(
            answers(clone(estimator).set_params(image_shape=(40, 46)), X), expected, rtol=1e-3, atol=0.03
        )
    np.testing.assert_array_equal(images[..., :40], IMAGES)


@pytest.mark.parametrize("transformer", TRANSFORMERS, ids=name_of)
def test_pandas_output_pickling_and_grid_search(transformer):
    transformer = clone(transformer).set_output(transform="pandas")
    table = transformer.fit_transform(IMAGES)
    assert list(table.columns) == list(transformer.get_feature_names_out()) and set(table.dtypes) == {
        np.dtype("float32")
    }
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(transformer)).transform(list(IMAGES)), table)
    pipeline = make_pipeline(transformer, KNeighborsClassifier(1))
    search = GridSearchCV(pipeline, {"kneighborsclassifier__p": [1, 2]}, cv=3, error_score="raise").fit(IMAGES, LABELS)
    assert search.score(IMAGES, LABELS) == 1


@pytest.mark.parametrize("classifier", CLASSIFIERS[:3], ids=name_of)
def test_cross_validation_on_images_of_several_sizes(classifier):
    images = [np.pad(image, number) for number, image in enumerate(IMAGES)]
    assert cross_val_score(classifier, images, LABELS, cv=3, error_score="raise").mean() > 0.85


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (
            invrec.Recognizer("afine"),
            "group must be one of 'similarity', 'affine', 'projective', 'flexible'; got 'afine'",
        ),
        (invrec.Recognizer(max_rotation=200), "max_rotation must be a number from 0 to 180"),
        (invrec.Recognizer(mirror="no"), "mirror must be one of True, False"),
        (invrec.Recognizer(n_jobs=0), "n_jobs"),
        (invrec.TemplateClassifier(degree=5), "degree must be one of 2, 3"),
        (invrec.MatchClassifier("svm"), "estimator must be"),
        (invrec.CurveClassifier("flexible"), "group must be one of"),
        (invrec.AffineNormalizer(rotation="best"), "'profile', 'harmonic', 'ring', None"),
        (invrec.AffineNormalizer(scale="log"), "factorization='unimodular'"),
        (invrec.SimilarityNormalizer(powers=(2, 2)), "two different numbers"),
        (invrec.SimilarityNormalizer(size=0), "size must be a whole number"),
        (invrec.SphereNormalizer("flat"), "'sphere', 'disc'"),
    ],
)
def test_an_invalid_option_is_refused_in_fit(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(SHAPES, NAMES)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (IMAGES - 0.5, "sample 0: Negative values.*before standardizing"),
        (np.ones((3, 50)), "image_shape"),
        (np.ones((40, 50, 3)), r"one colour image.*\[X\]"),
        ("photo.png", r"\[X\]"),
        ([], "0 samples"),
        ([IMAGES[0], 0 * IMAGES[0]], "sample 1: the image is blank"),
        (np.array([IMAGES[0], np.pad([[9]], (19, 20))]), "sample 1: .*only a pixel"),
        (np.array([IMAGES[0], IMAGES[0] * np.nan]), "sample 1: .*NaN"),
    ],
)
def test_bad_input_names_the_fix(X, message):
    with pytest.raises(ValueError, match=message):
        invrec.AffineNormalizer().fit_transform(X)
