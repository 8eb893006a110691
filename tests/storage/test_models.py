import io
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
from PIL import Image
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

import invrec
from invrec import load_model, save_model
from invrec.classify import indexes
from invrec.storage.models import FORMAT

from helpers import NAMES, SHAPES, glyphs
from model_kinds import FOLDER, fitted, kinds

KINDS = kinds()
NEWEST = max(FOLDER.glob("format-?"))


def round_trip(model, **options):
    save_model(model, "model.invrec")
    return load_model("model.invrec", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_predicts_exactly_as_the_saved_one(kind):
    model, data, queries = KINDS[kind]
    loaded = round_trip(fitted(model, data))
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
    monkeypatch.setattr(indexes, "FEATURES_VERSION", -1)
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


def layout(node, archive):
    """A manifest's keys, and its arrays' types and numbers of axes."""
    if isinstance(node, dict) and "array" in node:
        array = np.load(io.BytesIO(archive.read(node["array"])))
        return array.dtype.kind, array.ndim
    if isinstance(node, dict):
        return {key: layout(value, archive) for key, value in node.items() if key not in ("tables", "skops")}
    return [layout(each, archive) for each in node] if isinstance(node, list) else type(node).__name__


@pytest.mark.skipif(NEWEST.name != f"format-{FORMAT}", reason="the present format is not final, and has no models yet")
@pytest.mark.parametrize("kind", KINDS)
def test_the_format_changes_only_with_its_number(kind):
    def read(path):
        with zipfile.ZipFile(path) as archive:
            return layout(json.loads(archive.read("manifest.json")), archive)

    model, data, _ = KINDS[kind]
    save_model(fitted(model, data), "model.invrec")
    assert read("model.invrec") == read(NEWEST / f"{kind}.invrec")


@pytest.mark.parametrize("kind", ["occlusion", "prints"])
def test_stored_tables_change_only_with_their_version(kind):
    stored = load_model(NEWEST / f"{kind}.invrec")._indexes
    fresh = indexes.Indexes(stored.examples, stored.allowed)
    _ = fresh.scenes, fresh.outlines
    assert "scenes" in stored.export_tables(), "The tables have a new version, so this fixture must be saved again."
    for search, tables in stored.export_tables().items():
        now = fresh.export_tables()[search]["by_name"]
        assert now.keys() == tables["by_name"].keys()
        for name, table in tables["by_name"].items():
            assert {key: (column.dtype, column.shape[1:]) for key, column in table.items()} == {
                key: (column.dtype, column.shape[1:]) for key, column in now[name].items()
            }
            assert len(now[name]["example"]) == pytest.approx(len(table["example"]), rel=0.1)


def test_tables_of_another_version_are_worked_out_again(monkeypatch):
    model, data, queries = KINDS["prints"]
    save_model(model.fit(*data), "model.invrec")
    assert load_model("model.invrec")._indexes.export_tables()
    monkeypatch.setattr(indexes, "SCENE_TABLES_VERSION", -1)
    loaded = load_model("model.invrec")
    assert not loaded._indexes.export_tables() and loaded.predict(queries).tolist() == model.predict(queries).tolist()


def test_a_match_classifier_learns_again_when_the_features_have_changed(monkeypatch):
    model, data, queries = KINDS["match"]
    save_model(model.fit(*data), "model.invrec")
    monkeypatch.setattr("invrec.classify.match_classifier.FEATURES_VERSION", -1)
    fits, fit = [], LogisticRegression.fit
    monkeypatch.setattr(LogisticRegression, "fit", lambda *given, **named: fits.append(1) or fit(*given, **named))
    assert load_model("model.invrec").predict(queries).tolist() == model.predict(queries).tolist() and fits


class Labelled(invrec.Recognizer):
    def fit(self, X, y):
        self.note = "kept"
        return super().fit(X, y)


def test_ours_inside_others_and_subclasses_open_by_public_names():
    X, y = glyphs("24", 4, 0)
    search = GridSearchCV(invrec.Recognizer(method="template"), {"mirror": [False, True]}, cv=2).fit(X, y)
    np.testing.assert_array_equal(round_trip(search).predict_proba(X), search.predict_proba(X))
    with zipfile.ZipFile("model.invrec") as archive:
        assert b'"invrec.' not in zipfile.ZipFile(io.BytesIO(archive.read("0.skops"))).read("schema.json")
    with pytest.warns(UserWarning, match="trusted="):
        loaded = round_trip(Labelled().fit(X, y), trusted=[Labelled])
    assert loaded.note == "kept" and loaded.score(X, y) == 1


def test_settings_and_later_options_are_kept():
    Image.fromarray(SHAPES[0]).save("reference.png")
    normalizer = invrec.AffineNormalizer(4, reference=Path("reference.png")).set_output(transform="pandas").fit(SHAPES)
    assert round_trip(normalizer).transform(SHAPES).equals(normalizer.transform(SHAPES))
    with sklearn.config_context(enable_metadata_routing=True):
        model = invrec.Recognizer().set_score_request(sample_weight="w").fit(SHAPES, NAMES).set_params(mirror=True)
        loaded = round_trip(model)
        assert loaded.get_metadata_routing().score.requests == {"sample_weight": "w"}
    first, second = (each.recognize([SHAPES[3][:, ::-1]])[0] for each in (model, loaded))
    assert loaded.mirror and (first.score, first.mirrored) == (second.score, second.mirrored)


def test_a_tree_that_points_outside_itself_is_refused():
    forest = RandomForestClassifier(2).fit(np.eye(4), range(4))
    forest.estimators_[1].tree_.children_right[0] = 10**9
    with pytest.raises(ValueError, match="points outside"):
        round_trip(forest)
