import pickle

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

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


def test_fit_transform_takes_an_iterator():
    assert invrec.AffineNormalizer(8).fit_transform(iter(SHAPES[:3])).shape == (3, 64)


@pytest.mark.parametrize("classifier", CLASSIFIERS, ids=name_of)
def test_a_refit_that_fails_leaves_the_model_as_it_was(classifier):
    model = clone(classifier).fit(IMAGES, LABELS)
    before = model.predict(IMAGES).tolist()
    with pytest.raises(ValueError, match="blank"):
        model.fit([SHAPES[0], 0 * SHAPES[0]], ["x", "y"])
    assert model.predict(IMAGES).tolist() == before


def test_large_whole_labels_stay_exact_beside_nan():
    labels = [2**62 + 1, 2**62 + 3]
    *known, unknown = invrec.Recognizer(min_score=0.9, unknown_label=np.nan).fit(SHAPES[:2], labels).predict(SHAPES[:3])
    assert known == labels and np.isnan(unknown)
