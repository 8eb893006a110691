"""What must not change an answer."""

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from invrec import Recognizer, make_views
from invrec.classify import guesses
from invrec.classify.indexes import Indexes
from invrec.search.result import Verdict

from helpers import BY_NAME, NAMES, SHAPES, glyphs, laid, names_in, part_at, parts, sheet, shot, street


@st.composite
def scenes(draw):
    """One or two known parts, on paper or in clutter."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    scene = sheet() if draw(st.booleans()) else street(1)
    for place in [(130, 150), (350, 170)][: draw(st.integers(1, 2))]:
        name = rng.choice(["key", "saw", "gear", "bracket"])
        scene = laid(scene, BY_NAME[name], part_at(place, rng.uniform(0, 360), rng.uniform(0.9, 1.3)), (40, 150, 250))
    return shot(scene)


@settings(max_examples=8)
@given(scenes())
def test_predict_is_finds_best_answer(scene):
    assert parts().predict([scene])[0] == parts().find(scene)[0].label


@settings(max_examples=6)
@given(scenes())
def test_a_border_or_padding_changes_nothing(scene):
    framed = cv2.copyMakeBorder(scene, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=0)
    padded = cv2.copyMakeBorder(scene, 9, 30, 21, 4, cv2.BORDER_REFLECT)
    assert names_in(parts(), scene) == names_in(parts(), framed) == names_in(parts(), padded) != []
    assert parts().predict([framed])[0] in names_in(parts(), scene)


@pytest.fixture(scope="module")
def reversed_parts():
    return Recognizer().fit(SHAPES[::-1], NAMES[::-1])


@settings(max_examples=6)
@given(scene=scenes(), least=st.sampled_from([0, 0.5, 0.97]))
def test_the_order_of_the_examples_changes_nothing_and_min_score_only_takes_away(reversed_parts, scene, least):
    found = reversed_parts.set_params(min_score=None).find(scene)
    assert sorted(match.label for match in found) == names_in(parts(), scene)
    kept = reversed_parts.set_params(min_score=least).find(scene)
    assert [match.score for match in kept] == [match.score for match in found if match.score >= least]


def test_a_learned_model_finds_its_own_example_in_clutter():
    X, y = glyphs("24E", 4, 0, size=136)
    model = Recognizer().fit(X, y)
    assert model.method_ == "learned"
    assert "4" in names_in(model, shot(laid(street(1), X[1], part_at((130, 150), 10), (40, 150, 250))))


def test_a_large_model_still_guesses_by_learning(monkeypatch):
    (X, y), (asked, truth) = glyphs("24ET", 1, 0), glyphs("24ET", 3, 1)
    monkeypatch.setattr(guesses, "_MOST_LEARNED", 3)
    monkeypatch.setattr(guesses, "_SHORTLISTED", 3)
    matches = Recognizer(max_rotation=30).fit(X, y).recognize(asked)
    assert [match.label for match in matches] == truth.tolist() == [y[match.example] for match in matches]
    assert any(match.doubtful for match in matches)


def written(*strokes):
    page = np.full((105, 105), 255, np.uint8)
    return cv2.polylines(page, [np.int32(stroke) for stroke in strokes], False, 0, 4)


def test_a_letter_by_another_hand_is_not_taken_for_one_that_it_contains():
    letters = {
        "n": written([(35, 40), (35, 85)], [(35, 52), (45, 44), (58, 44), (66, 54), (67, 85)]),
        "h": written([(38, 12), (34, 88)], [(35, 66), (52, 50), (70, 58), (76, 86)]),
        "v": written([(30, 30), (52, 75), (72, 30)]),
        "x": written([(25, 30), (80, 78)], [(74, 22), (60, 48), (28, 80)]),
    }
    asked = [
        written([(33, 12), (36, 50), (33, 86)], [(35, 56), (48, 47), (62, 50), (66, 64), (64, 88)]),
        written([(32, 18), (48, 56), (66, 88)], [(72, 20), (56, 44), (46, 66), (36, 86)]),
    ]
    model = Recognizer(max_rotation=30).fit(list(letters.values()), list(letters))
    assert model.predict(asked).tolist() == ["h", "x"]


def test_the_templates_decide_a_guess_that_the_classifier_leaves_open():
    shape = BY_NAME["key"]
    indexes = Indexes(Recognizer(method="learned").fit([shape, shape], ["a", "b"]).examples_, Recognizer()._allowed())
    for order in ([0, 1], [1, 0]):
        by_templates = Verdict(np.array(order), np.array([0.4, 0.05]), np.ones(2))
        assert (
            guesses.or_learned_guess(indexes, indexes.examples.cutout(0), by_templates, by_templates).classes.tolist()
            == order
        )


def test_an_open_scale_range_with_a_region():
    scene = shot(laid(street(1), BY_NAME["key"], part_at((130, 150)), (40, 150, 250)))
    model = Recognizer(scale_range=(0.5, np.inf)).fit([BY_NAME["key"]], ["key"])
    assert len(model.find(scene, region=(100, 100, 200, 200))) == 1


def test_frames_may_share_one_array():
    def frames():
        array = np.empty((320, 480, 3), np.uint8)
        for is_there in (True, True, False, False):
            array[:] = shot(laid(street(1), BY_NAME["key"] * is_there, part_at((130, 150)), (40, 150, 250)))
            yield array

    assert list(map(len, parts().track_all(frames()))) == [1, 1, 0, 0]


def test_symmetry_counts_only_the_rotations_that_are_allowed():
    (view,), _, _ = make_views([BY_NAME["gear"]], [0], max_rotation=3, tilt=(0, 0), random_state=0)
    models = (Recognizer("similarity", max_rotation=most).fit([BY_NAME["gear"]], [0]) for most in (180, 5))
    free, upright = (model.recognize([view])[0].symmetry for model in models)
    assert free > 2 and upright == 1
