"""scikit-learn's common checks, on every estimator with its default options, and on each method of `Recognizer`."""

import re
from functools import wraps

import joblib
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.neighbors import KNeighborsClassifier
from sklearn.utils import estimator_checks

import invrec
from invrec.base.samples import Samples
from invrec.search.learned import judges
from invrec.storage.estimators import OUR_ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore")

ESTIMATORS = [
    getattr(invrec, name)(*[KNeighborsClassifier(1)] * (name == "MatchClassifier")) for name in OUR_ESTIMATORS
]
ESTIMATORS += [invrec.Recognizer(method=method) for method in ("learned", "template")]
ON_CURVES = (invrec.CurveClassifier, invrec.CurveNormalizer)

NO_IMAGE = "not square images", "it feeds rows of 2, 3, 5 or 10 numbers, which are no images"
NO_OBJECT = "blank|no object stands out|only a pixel", "it feeds images of one or four pixels, which hold no object"
NO_CURVE = "several curves|not that of a curve", "it feeds a table of numbers, and curves are arrays of points"
FEED_ROWS = """
    classifier_data_not_an_array classifiers_classes classifiers_one_label classifiers_regression_target
    classifiers_train dict_unchanged dont_overwrite_parameters dtype_object estimators_dtypes
    estimators_fit_returns_self estimators_nan_inf estimators_overwrite_params estimators_partial_fit_n_features
    estimators_pickle f_contiguous_array_estimator fit2d_1sample fit2d_predict1d fit_check_is_fitted fit_idempotent
    fit_score_takes_y methods_sample_order_invariance methods_subset_invariance n_features_in pipeline_consistency
    readonly_memmap_input supervised_y_2d transformer_data_not_an_array transformer_general transformer_preserve_dtypes
"""
EXPECTED = dict.fromkeys(FEED_ROWS.split(), NO_IMAGE) | dict.fromkeys(
    ["fit2d_1feature", "n_features_in_after_fitting", "positive_only_tag_during_fit"], NO_OBJECT
)
EXPECTED_ON_CURVES = dict.fromkeys([*EXPECTED, "complex_data", "estimators_empty_data_messages"], NO_CURVE)


def story(error):
    return "" if error is None else f"{error} {story(error.__cause__ or error.__context__)}"


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_as_they_are_they_fail_only_where_their_data_is_refused(estimator):
    expected = EXPECTED_ON_CURVES if isinstance(estimator, ON_CURVES) else EXPECTED
    reasons = {f"check_{name}": reason for name, (_, reason) in expected.items()}
    results = estimator_checks.check_estimator(estimator, expected_failed_checks=reasons, on_fail=None)
    assert [result["check_name"] for result in results if result["status"] == "failed"] == []
    for result in results:
        if result["status"] == "xfail":
            assert re.search(expected[result["check_name"].removeprefix("check_")][0], story(result["exception"]))
    assert sum(result["status"] == "passed" for result in results) >= 15


ANGLES = np.linspace(0, 2 * np.pi, 40)


def radii(row):
    """Of a blob whose harmonics are the row's values."""
    return 1 + sum(0.4 / np.sqrt(1 + k) * np.sin((k + 2) * ANGLES + 1.3 * value) for k, value in enumerate(row[:3]))


def as_curve(row):
    once = radii(row)[:, None] * np.c_[np.cos(ANGLES), np.sin(ANGLES)] + 0 * row.sum()  # NaN stays NaN
    return np.vstack([once, 2 * once])


def as_image(row):
    z = (np.arange(24) - 11.5 + 1j * (np.arange(24)[:, None] - 11.5)) / 5.5
    image = (4 * (np.interp(np.angle(z) % (2 * np.pi), ANGLES, radii(row)) - np.abs(z))).clip(0, 1)
    image[12, 12] += row.sum() * 0
    return image.ravel()


def draw_the_rows(kind, monkeypatch):
    """Whatever is malformed is passed on as it is."""
    read = kind._samples

    @wraps(read)
    def samples(self, X):
        rows = np.asarray(X) if isinstance(X, list) or hasattr(X, "__array__") else X
        if not isinstance(rows, np.ndarray) or rows.ndim != 2 or not rows.size or rows.dtype.kind == "c":
            return read(self, X)
        rows = rows.astype(float)
        if kind in ON_CURVES:
            return read(self, list(map(as_curve, rows)))
        is_negative = (rows.min(1, keepdims=True) < 0) & self.__sklearn_tags__().input_tags.positive_only
        images = read(self, np.where(is_negative, -1, 1) * np.array(list(map(as_image, rows))))
        return Samples(images.items, row_width=rows.shape[1])

    def few_blobs(n_samples=100, **options):
        return make_blobs(min(n_samples, 12), **options)

    monkeypatch.setattr(kind, "_samples", samples)
    monkeypatch.setattr(estimator_checks, "make_blobs", few_blobs)  # three hundred images would prove no more


DESCRIPTIONS = {}


def describe_each_picture_once(monkeypatch):
    """The checks fit the same few images again and again, and describing them would be most of the time."""
    describe = judges.describe

    def remembered(*picture):
        if (key := joblib.hash(picture)) not in DESCRIPTIONS:
            DESCRIPTIONS[key] = describe(*picture)
        return DESCRIPTIONS[key]

    monkeypatch.setattr(judges, "describe", remembered)


NO_FEATURES = dict.fromkeys(
    [
        "check_n_features_in",
        "check_n_features_in_after_fitting",
        "check_transformer_general",
        "check_classifiers_train",
        "check_complex_data",
        "check_estimators_empty_data_messages",
        "check_fit2d_predict1d",
    ],
    "curves have any number of points, so there are no features to count, and rows are refused in other words",
)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_with_their_rows_drawn_as_shapes_they_pass(estimator, monkeypatch):
    draw_the_rows(type(estimator), monkeypatch)
    describe_each_picture_once(monkeypatch)
    if "max_rotation" in estimator.get_params():  # the same code, in a fifth of the time
        estimator = clone(estimator).set_params(group="similarity", max_rotation=10)
    expected = NO_FEATURES if isinstance(estimator, ON_CURVES) else {}
    results = estimator_checks.check_estimator(estimator, expected_failed_checks=expected, on_fail=None)
    failures = {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}
    assert not failures, str(failures)
    assert sum(result["status"] == "passed" for result in results) >= 35
