import json
import os
import pickle
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from packaging.version import Version
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

import invrec
from invrec import load_model, save_model
from invrec.classify import recognizer

from helpers import NAMES, SHAPES, glyphs
from model_kinds import FOLDER, kinds

KINDS = kinds()


def round_trip(model, **options):
    save_model(model, "model.invrec")
    return load_model("model.invrec", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_predicts_exactly_as_the_saved_one(kind):
    model, data, queries = KINDS[kind]
    loaded = round_trip(model.fit(*data))
    assert repr(loaded) == repr(model) and loaded.predict(queries).dtype == model.predict(queries).dtype
    np.testing.assert_array_equal(loaded.predict_proba(queries), model.predict_proba(queries))
    if hasattr(model, "recognize"):
        np.testing.assert_array_equal(*([match.pose for match in each.recognize(queries)] for each in (loaded, model)))
    if kind not in ("match", "pipeline"):  # nothing of scikit-learn's, so no version of it matters
        assert {Path(name).suffix for name in zipfile.ZipFile("model.invrec").namelist()} == {".json", ".npy"}


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("format-?/*.invrec")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_every_released_format_opens(path):
    if path.stem in ("match", "pipeline") and Version(sklearn.__version__) < Version("1.9"):
        pytest.skip("it holds an estimator of a later scikit-learn")
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    model, queries = load_model(path), np.load(path.with_suffix(".npz"))["queries"]
    assert model.predict(queries).tolist() == expected["labels"]
    if expected["centres"]:
        np.testing.assert_allclose([match.centre for match in model.recognize(queries)], expected["centres"], atol=0.5)


@pytest.mark.skipif(Version(sklearn.__version__) < Version("1.9"), reason="they hold a later scikit-learn's estimators")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_format_1_opens_where_it_names_modules_that_have_moved():
    folder = FOLDER / "format-1-nested"
    expected = json.loads((folder / "expected.json").read_text())
    np.testing.assert_allclose(load_model(folder / "union.invrec").transform(SHAPES[:3]), expected["union"], atol=0.5)
    voting = load_model(folder / "voting.invrec", trusted=expected["trusted"])
    assert voting.predict(SHAPES[:3]).tolist() == NAMES[:3].tolist()


def test_format_1_keeps_every_kind():
    assert {path.stem for path in FOLDER.glob("format-1/*.invrec")} >= {
        "template",
        "learned",
        "match",
        "curves",
        "pipeline",
    }


def test_a_learned_model_can_be_rebuilt_from_its_examples(monkeypatch):
    model, data, queries = KINDS["learned"]
    save_model(model.fit(*data), "model.invrec")
    monkeypatch.setattr(recognizer, "_LEARNED_VERSION", -1)
    np.testing.assert_allclose(
        load_model("model.invrec").predict_proba(queries), model.predict_proba(queries), atol=1e-6
    )


@pytest.mark.parametrize(
    "estimator",
    [SVC(), RandomForestClassifier(5), KNeighborsClassifier(1, algorithm="kd_tree"), MLPClassifier((4,), max_iter=5)],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_usual_classifiers_are_trusted(estimator):
    X, y = glyphs("24", 4, 0)
    model = invrec.MatchClassifier(estimator, size=12).fit(X, y)
    np.testing.assert_array_equal(round_trip(model).predict_proba(X), model.predict_proba(X))


def lean(radius):
    return radius


def test_other_types_need_the_callers_word():
    model = invrec.AffineNormalizer(rotation="harmonic", radial_weight=lean, reference=SHAPES[0]).fit(SHAPES)
    with pytest.raises(ValueError, match=r"not trusted.*test_models\.lean"):
        round_trip(model)
    np.testing.assert_array_equal(round_trip(model, trusted=[lean]).transform(SHAPES), model.transform(SHAPES))


@pytest.fixture
def model():
    model = invrec.Recognizer().fit(SHAPES[:3], NAMES[:3])
    save_model(model, "model.invrec")
    return model


def test_a_failed_save_leaves_the_old_file(model, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    old = Path("model.invrec").read_bytes()
    with pytest.raises(ValueError, match="holds no code"):
        save_model(invrec.AffineNormalizer(radial_weight=lambda r: r).fit(SHAPES), "model.invrec")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        save_model(model.fit(SHAPES, NAMES), "model.invrec")
    assert os.listdir() == ["model.invrec"] and Path("model.invrec").read_bytes() == old


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_kill_leaves_the_old_file(model):
    program = (
        "import os, invrec; os.fsync = lambda _: os.kill(os.getpid(), 9);"
        "invrec.save_model(invrec.Recognizer().fit(*invrec.make_shapes()), 'model.invrec')"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == -9
    assert len(load_model("model.invrec").classes_) == 3


def test_newer_formats_and_pickles_are_refused(model):
    with zipfile.ZipFile("new.invrec", "w") as archive:
        archive.writestr("manifest.json", '{"format": 99}')
    with pytest.raises(ValueError, match="format 99 by a newer invrec"):
        load_model("new.invrec")
    Path("old.pkl").write_bytes(pickle.dumps(model))
    with pytest.raises(ValueError, match=r"old\.pkl: not an invrec model"):
        load_model("old.pkl")


@given(st.floats(0, 0.999), st.booleans())
def test_damage_is_reported_or_harmless(model, place, cut):
    data = bytearray(Path("model.invrec").read_bytes())
    data[int(place * len(data))] ^= 0xFF
    Path("damaged.invrec").write_bytes(data[: int(place * len(data))] if cut else data)
    try:
        loaded = load_model("damaged.invrec")
    except ValueError as error:
        assert str(error).startswith("damaged.invrec: ")
    else:
        np.testing.assert_array_equal(loaded.predict_proba(SHAPES[:3]), model.predict_proba(SHAPES[:3]))
