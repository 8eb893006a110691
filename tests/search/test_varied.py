"""Bent objects, and classes whose members differ, in clutter."""

import cv2
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from invrec import GradientFeatures, MatchClassifier, Recognizer, load_model, save_model

from commands import invrec, records
from helpers import BY_NAME, NAMES, SHAPES, glyphs, laid, mapped, names_in, parts, pose_of, shot, street

LEARNED = {"method": "learned", "background": "any", "max_rotation": 20}


def bent(image, amount):
    """The image with a margin of 20 pixels, and the map from its own points to that."""
    middle = np.array(image.shape[1::-1]) / 2

    def sag(x):
        return amount * ((x - middle[0]) / middle[0]) ** 2 * (1 + 0.4 * (x - middle[0]) / middle[0])

    y, x = np.indices(np.add(image.shape[:2], 40), np.float32) - 20
    return cv2.remap(
        image, x, np.float32(y - sag(x)), cv2.INTER_LINEAR
    ), lambda p: p + 20 + np.c_[0 * p[:, 0], sag(p[:, 0])]


@pytest.mark.parametrize("name", ["spanner", "saw", "key"])
def test_a_bent_part_is_found_and_mapped(name):
    (shape, forward), pose = bent(BY_NAME[name], 20), pose_of(35, 1.2, centre=(88, 88), to=(240, 160))
    scene, points = shot(laid(street(), shape, pose)), np.argwhere(BY_NAME[name] > 127)[:, ::-1].astype(float)
    (match,) = Recognizer("flexible").fit(SHAPES, NAMES).find(scene)
    true = mapped(pose, forward(points))
    assert match.label == name and np.linalg.norm(match.map(points) - true, axis=1).mean() < 1.5
    assert np.abs(match.bend[0]).max() > 1e-3 and np.abs(match.box - np.r_[true.min(0), true.max(0)]).max() < 3
    assert max((each.score for each in parts().find(scene)), default=0) < match.score


def test_a_label_round_a_can_is_straightened():
    label = np.ascontiguousarray(street(0)[90:250, 40:260])
    (face, _), (solid, _) = bent(label, 18), bent(np.full(label.shape[:2], 255, np.uint8), 18)
    scene = shot(laid(street(1), solid, pose_of(-20, centre=(130, 100), to=(240, 160)), face))
    (match,) = Recognizer("flexible", whole_examples=True).fit([label], ["label"]).find(scene)
    straight, known = (
        cv2.blur(each, (3, 3))[8:-8, 8:-8].ravel() for each in (match.straighten(scene, label.shape), label)
    )
    assert np.corrcoef(straight, known)[0, 1] > 0.98


def written(text, seed):
    scene = street(1)
    for place, image in enumerate(glyphs(text, 1, seed, size=160)[0]):
        bold = cv2.dilate(image, np.ones((7, 7), np.uint8))
        scene = laid(scene, bold, pose_of(0, 1.2, centre=(80, 80), to=(85 + 150 * place, 160)), (120, 200, 250))
    return shot(scene)


def lessons():
    images, labels = glyphs("26E4", 12, 0, size=160)
    return [cv2.dilate(image, np.ones((7, 7), np.uint8)) for image in images], labels


@pytest.mark.parametrize(
    "model",
    [
        Recognizer(**LEARNED),
        MatchClassifier(make_pipeline(GradientFeatures(), LogisticRegression(C=100)), max_rotation=20),
    ],
    ids=["learned", "own classifier"],
)
def test_unseen_members_are_found_and_nothing_else(model):
    save_model(model.fit(*lessons()), "m")
    found = sorted(load_model("m").find(written("6E2", 5)), key=lambda match: match.centre[0])
    assert [match.label for match in found] == list("6E2")
    np.testing.assert_allclose([(m.box[0] + m.box[2]) / 2 for m in found], [85, 235, 385], atol=12)
    other = shot(laid(street(1), BY_NAME["gear"], pose_of(centre=(68, 68), to=(240, 160)), (120, 200, 250)))
    assert names_in(model, other) == names_in(model, street(0)) == []


def test_a_model_too_large_for_memory_seeks_the_first_examples_of_each_class(monkeypatch):
    monkeypatch.setattr("invrec.classify.indexes._MOST_LEARNED_RESIDENTS", 8)
    images, labels = lessons()
    model, last = Recognizer(**LEARNED).fit(images, labels), images[list(labels).index("E")]
    small = laid(street(1), last, pose_of(centre=(80, 80), to=(240, 160), scale=0.35), (120, 200, 250))
    assert names_in(model, small) == ["E"]
    assert names_in(model, written("462", 6)) == list("246")
    assert [match.label for match in model.find(written("462", 6), region=(160, 0, 310, 320))] == ["6"]


def test_calibration_applies_to_a_classifier_of_ones_own():
    model = MatchClassifier(make_pipeline(GradientFeatures(), LogisticRegression(C=100)), max_rotation=20).fit(
        *lessons()
    )
    scenes = [written("6E2", seed) for seed in (5, 6)]
    save_model(model.calibrate(scenes, [[(m.label, m.box) for m in model.find(each)] for each in scenes]), "m")
    assert load_model("m")._calibration is not None
    cv2.imwrite("scene.png", written("24E", 7)[..., ::-1])
    assert sorted(row["label"] for row in records(invrec("find", "m", "scene.png", "--json"))) == list("24E")
