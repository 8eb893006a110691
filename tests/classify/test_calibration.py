import json
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import pytest
from joblib import Parallel, delayed
from PIL import Image
from sklearn.base import clone

from invrec import Recognizer, load_model, load_scenes, save_model, score_scenes
from invrec.classify import calibrating
from invrec.search.calibration import IDEAL, MEASUREMENTS, UNITS, Calibration, Measured

import annotated
from commands import invrec, records
from helpers import BY_NAME, ROOT, laid, part_at, pose_of, seen, shot, street

RED, BLUE, SIZE = (215, 50, 40), (50, 90, 225), (420, 150)


def scene(number, names=("key", "key", "key")):
    """Only the red parts are marked."""
    image, marks = np.float32(street(number % 2, SIZE)) * 0.3 + 130, []
    for place, name in enumerate(names):
        pose, paint = part_at((75 + 135 * place, 75), 40 * number + 100 * place, 0.8), (RED, BLUE)[(number + place) % 2]
        image = laid(image, BY_NAME[name], pose, paint)
        x, y, width, height = cv2.boundingRect(np.uint8(seen(BY_NAME[name], pose, SIZE) > 127))
        marks += [(name, (x, y, x + width, y + height))] * (paint == RED)
    return shot(image), marks


def red(name):
    return np.dstack([np.full((136, 136, 3), RED, np.uint8), BY_NAME[name]])


def fitted():
    return Recognizer("similarity", colour="any").fit([red("key"), red("saw")], ["key", "saw"])


@cache
def scenes():
    return tuple(zip(*map(scene, range(8)), strict=True))


@pytest.fixture(scope="module")
def taught():
    X, y = scenes()
    return fitted().calibrate(X[:6], y[:6])


def test_it_learns_what_the_user_counts_as_a_match(taught):
    X, y = (each[6:] for each in scenes())
    assert score_scenes(fitted(), X, y)["precision"] == 0.5
    assert score_scenes(taught, X, y) | {"f1": 1, "recall": 1, "precision": 1} == score_scenes(taught, X, y)
    assert all(match.score > 0.5 for image in X for match in taught.find(image))


def test_rounds_add_up_across_a_saved_model_unless_they_are_reset(taught):
    X, y = scenes()
    save_model(fitted().calibrate(X[:4], y[:4]), "m")
    model = load_model("m").calibrate(X[3:6], y[3:6])  # The fourth scene takes its own place.
    np.testing.assert_allclose(model._calibration.weights, taught._calibration.weights, atol=1e-6)
    assert len(model.calibrate(X[:1], y[:1], reset=True)._calibration.scenes) == 1


def test_a_calibration_without_its_scenes_is_replaced_only_when_asked():
    model, (X, y) = load_model(ROOT / "tests/models/format-3/calibrated.invrec"), ([BY_NAME["arrow"]], [[]])
    with pytest.raises(ValueError, match="reset=True"):
        model.calibrate(X, y)
    assert len(model.calibrate(X, y, reset=True)._calibration.scenes) == 1


def test_it_decides_in_recognize_and_track_too(taught):
    right, wrong = (scene(number, ["key"])[0] for number in (8, 9))
    for good, bad in (taught.recognize([right, wrong]), taught.track([right, wrong])):
        assert good.score > 0.5 > bad.score and bad.doubtful and not good.doubtful
    assert [len(each) for each in taught.track_all([scene(8)[0]] * 2)] == [2, 2]


def test_it_is_saved_as_plain_arrays_survives_partial_fit_and_is_cleared_by_fit(taught):
    save_model(taught, "m")
    assert b"skops" not in Path("m").read_bytes()
    model, image = load_model("m"), scene(8, ["key", "key", "leaf"])[0]
    model.partial_fit([red("leaf")], ["leaf"])
    assert sorted(match.label for match in model.find(image)) == ["key", "leaf"]
    assert len(model.fit([red("key")], ["key"]).find(image)) == 2
    assert not hasattr(clone(taught), "classes_")


def test_a_class_that_the_scenes_never_show_keeps_working(taught):
    assert [match.label for match in taught.find(scene(8, ["saw"])[0])] == ["saw"]


def test_one_scene_with_nothing_to_correct_changes_little():
    (image, marks), other = scene(0, ["key"]), scene(2, ["saw", "gear", "key"])[0]
    empty = shot(street(1, SIZE))
    model = fitted().calibrate([image, empty], [[*marks, ("bicycle", (300, 20, 380, 90))], []])
    assert sorted(match.label for match in model.find(other)) == ["key", "saw"]


def test_a_box_without_a_label_counts_neither_way():
    X, y = scenes()
    blue = [[(None, match.box) for match in fitted().find(image)] for image in X[:6]]
    model = fitted().calibrate(X[:6], [[*marks, *others] for marks, others in zip(y, blue, strict=False)])
    assert len(model.find(X[6])) == 3


@pytest.mark.usefixtures("taught")
def test_workers_give_the_same_calibration():
    X, y = scenes()
    model = fitted().set_params(n_jobs=2).calibrate(X[:6], y[:6])
    # Code that an old Numba has just compiled rounds differently from its cached copy, so both sides read the cache.
    (serial,) = Parallel(2)([delayed(fitted().calibrate)(X[:6], y[:6])])
    np.testing.assert_allclose(model._calibration.weights, serial._calibration.weights, atol=1e-6)


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        ([[("nut", (1, 1, 30, 30))]], "mark .*nut.*but the model knows only"),
        ([[("key", (500, 1, 530, 30))]], "outside"),
        ([[], []], "1 .*2"),
    ],
)
def test_bad_scenes_leave_the_model_as_it_was(taught, y, cause):
    before = taught._calibration
    with pytest.raises(ValueError, match=cause):
        taught.calibrate(scenes()[0][:1], y)
    assert taught._calibration is before


def test_a_file_that_knows_fewer_measurements_gives_the_others_no_weight():
    calibration = Calibration.restore({"names": ["hue", "default"], "weights": [-2.0, 1.0], "intercept": 0.5})
    values = np.array([{"hue": 1, "default": 4}.get(name, 9) for name in MEASUREMENTS])
    assert calibration.log_odds(Measured(values, 0, 0, frozenset())) == 2.5


def candidate(example, default):
    return Measured(np.r_[default, IDEAL[1:]], example, 0, frozenset())


def test_an_example_that_is_often_falsely_found_gets_an_offset_that_is_saved_and_spares_the_others():
    measured, targets = [candidate(3, 1.0), candidate(5, 1.0), candidate(6, 1.0)], np.array([0, 1, 1])
    learned = calibrating.fitted(
        [calibrating.Lesson("a", [], [], np.empty((0, 4)), measured, targets, [], n) for n in range(8)]
    )
    for calibration in (learned, Calibration.restore(learned.export())):
        assert [calibration.log_odds(candidate(example, 1.0)) > 0 for example in (3, 5, 9)] == [False, True, True]
    state = {"names": ["default"], "weights": [1.0], "intercept": 0.5, "examples": [3], "offsets": [-2.0]}
    assert [Calibration.restore(state).log_odds(candidate(example, 1.0)) for example in (3, 4)] == [-0.5, 1.5]


def lesson(rng, wrong=0):
    """The default rules accept half of its candidates, and are right about all but the first ``wrong``."""
    values = IDEAL + UNITS * rng.normal(size=(30, len(UNITS)))
    values[:, 0] = rng.uniform(0.3, 4, 30) * np.resize([1, -1], 30)
    measured = [Measured(each, row % 5, row, frozenset()) for row, each in enumerate(values)]
    targets = 1 * ((values[:, 0] > 0) ^ (np.arange(30) < wrong))
    return calibrating.Lesson("a", [], [], np.empty((0, 4)), measured, targets, [], int(rng.integers(2**31)))


@pytest.mark.parametrize(("wrong", "most_changed"), [(0, 0), (1, 0.1)])
def test_scenes_with_little_to_correct_change_few_decisions(wrong, most_changed):
    rng = np.random.default_rng(0)
    learned = calibrating.fitted([lesson(rng, wrong), lesson(rng), lesson(rng)])
    others = [lesson(rng) for _ in range(10)]
    changed = [np.isin(range(30), learned.accepted(each.measured)) != each.targets for each in others]
    assert np.mean(changed) <= most_changed


def label(paint, word, size):
    """A square label, as RGBA."""
    face = cv2.rectangle(np.full((120, 120, 4), (*paint, 255), np.uint8), (7, 7), (112, 112), (20, 20, 20, 255), 2)
    cv2.putText(face, word, (14, 70), cv2.FONT_HERSHEY_DUPLEX, size, (20, 20, 20, 255), 2, cv2.LINE_AA)
    return np.pad(face, ((6, 6), (6, 6), (0, 0)))


def test_another_edition_with_other_print_is_named_by_its_colour():
    paints, words = {"red": RED, "blue": BLUE, "yellow": (235, 215, 40)}, ("FIRE", "WET", "GAS")
    examples = [label(paint, word, 1.2) for paint, word in zip(paints.values(), words, strict=True)]
    X, y = [], []
    for number in range(5):
        image, marks = np.float32(street(number % 2, SIZE)) * 0.3 + 130, []
        for place, name in enumerate(np.roll(list(paints), number).tolist()):
            face = label(paints[name], ("oxide", "toxic", "Acid5")[(number + 2 * place) % 3], 0.9)
            pose = pose_of(7 * number - 9 * place, 0.8, centre=(66, 66), to=(75 + 135 * place, 75))
            face = seen(face, pose, SIZE)
            image += face[..., 3:] / 255 * (face[..., :3] - image)
            left, top, width, height = cv2.boundingRect(np.uint8(face[..., 3] > 127))
            marks.append((name, (left, top, left + width, top + height)))
        X.append(shot(image))
        y.append(marks)
    model = Recognizer().fit(examples, list(paints))
    assert score_scenes(model, X[3:], y[3:])["recall"] < 0.6
    assert score_scenes(model.calibrate(X[:3], y[:3]), X[3:], y[3:])["f1"] == 1


def test_the_manual_lists_every_measurement():
    page = (ROOT / "docs/calibration.md").read_text("utf-8")
    assert [name for name in MEASUREMENTS if f"`{name}`" not in page] == []


def test_the_command_measures_on_scenes_left_out_and_names_what_was_never_a_candidate():
    save_model(fitted(), "m")
    boxes = {}
    for number, (image, marks) in enumerate(zip(*scenes(), strict=True)):
        Image.fromarray(image).save(f"{number}.png")
        boxes[f"{number}.png"] = [(label, *box) for label, box in marks] + [("saw", 0, 0, 12, 12)] * (number == 3)
    annotated.write("voc", "set", boxes)
    annotated.write("yolo", "one", {"0.png": boxes["0.png"]})
    assert [len(marks) for marks in load_scenes("set")[1]] == list(map(len, boxes.values()))
    (record,) = records(invrec("calibrate", "m", "set", "-o", "out", "--json"))
    assert (record["before"]["precision"], record["after"]["precision"]) == (0.5, 1)
    assert [(Path(each["file"]).name, each["label"]) for each in record["never_proposed"]] == [("3.png", "saw")]
    assert len(invrec("find", "out", "0.png", "--json").stdout.splitlines()) == 2
    assert "Too few scenes" in invrec("calibrate", "m", "one", "-o", "m").stdout
    assert json.loads(invrec("evaluate", "out", "set", "--json").stdout)["precision"] == 1
