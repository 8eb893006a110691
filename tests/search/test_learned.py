import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from invrec import AffineNormalizer, GradientFeatures, MatchClassifier, Recognizer, load_model, make_views, save_model
from invrec.search.learned import kernel

from helpers import BLUE, GREEN, NAMES, RED, SHAPES, glyphs, inked, pose_of, seen

UPRIGHT, TURNED = glyphs("246ET", 20, 0), glyphs("246ET", 8, 1, turn=180)


def svm():
    return make_pipeline(GradientFeatures(), SVC(C=10))


@pytest.mark.parametrize(
    "estimator",
    [
        svm(),
        LogisticRegression(max_iter=300),
        RandomForestClassifier(40, random_state=0),
        KNeighborsClassifier(3),
        MLPClassifier((32,), solver="lbfgs", random_state=0),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_any_classifier_sees_through_turns(estimator):
    model = MatchClassifier(estimator).fit(*UPRIGHT)
    probabilities = model.predict_proba(TURNED[0])
    assert model.upright_ and model.score(*TURNED) >= 0.95
    assert model.classes_[probabilities.argmax(1)].tolist() == model.predict(TURNED[0]).tolist()
    assert not hasattr(estimator, "classes_") and list(model.estimator_.classes_) == sorted("246ET")


def test_the_search_is_what_helps():
    assert make_pipeline(AffineNormalizer(rotation=None), svm()).fit(*UPRIGHT).score(*TURNED) < 0.7


def test_two_classes_with_a_decision_function_alone():
    model = MatchClassifier(svm(), max_rotation=40).fit(*glyphs("69", 15, 0))
    assert model.score(*glyphs("69", 15, 1, turn=35)) == 1


def test_examples_that_lie_any_way_round():
    model = MatchClassifier(svm()).fit(*glyphs("246ET", 12, 2, turn=180))
    assert not model.upright_ and model.score(*TURNED) >= 0.95


def test_the_winning_warp_is_finer_than_the_grid():
    images, labels = glyphs("246ET", 20, 0, size=120)
    model = MatchClassifier(svm(), "similarity", mirror=True).fit(images, labels)
    for angle, mirror in ((52.5, False), (-97.5, True)):
        (match,) = model.recognize([seen(images[1], pose_of(angle, 1.2, mirror=mirror, centre=(60, 60)))])
        assert (match.label, labels[match.example], match.mirrored) == ("4", "4", mirror)
        assert match.angle == pytest.approx(angle, abs=5) and match.mismatch_after < match.mismatch_before


@pytest.mark.parametrize("group", ["projective", "flexible"])
def test_the_search_covers_perspective_and_bends(group):
    train = glyphs("246ET", 20, 0, size=120)
    views, truth, _ = make_views(
        *glyphs("246ET", 3, 1, size=120), group=group, max_rotation=15, tilt=(35, 45), random_state=0
    )
    matches, plain = (
        MatchClassifier(svm(), g, max_rotation=30).fit(*train).recognize(views) for g in (group, "affine")
    )
    assert [match.label for match in matches] == truth.tolist()
    assert np.mean([match.mismatch_after for match in matches]) < np.mean([match.mismatch_after for match in plain])


def test_a_mismatch_of_ones_own_is_called_with_many_rows():
    sizes = []

    def nearest(neighbours, rows):
        sizes.append(len(rows))
        return np.tile(neighbours.kneighbors(rows, 1)[0], (1, 5))

    assert MatchClassifier(KNeighborsClassifier(1), mismatch=nearest).fit(*UPRIGHT).score(*TURNED) >= 0.95
    assert min(sizes) >= 40
    with pytest.raises(ValueError, match="mismatch must return"):
        MatchClassifier(svm(), mismatch=lambda _, rows: rows).fit(*UPRIGHT).predict(TURNED[0])


def test_auto_learns_natural_classes_and_keeps_templates_for_rigid_ones():
    model = Recognizer().fit(*glyphs("246ET", 6, 0, turn=180))
    assert model.method_ == "learned" and model.score(*TURNED) >= 0.95 and not hasattr(model, "partial_fit")
    known, stranger = model.recognize([TURNED[0][0], SHAPES[5]])
    assert known.score > 2 * stranger.score
    assert Recognizer().fit(*make_views(SHAPES, NAMES, 4, random_state=0)[:2]).method_ == "template"
    assert Recognizer().fit(*glyphs("246ET", 1, 0)).method_ == "template"


def test_more_examples_than_landmarks(monkeypatch):
    monkeypatch.setattr(kernel, "SETTINGS", kernel.Settings(most_landmarks=25))
    assert Recognizer(method="learned").fit(*UPRIGHT).score(*TURNED) >= 0.95


def test_colour_tells_apart_natural_classes_of_one_shape_and_overrules_no_other_shape():
    save_model(Recognizer(method="learned").fit(*inked("22T4", [RED, GREEN, RED, BLUE], 6, 0)), "model.invrec")
    model = load_model("model.invrec")
    twos, truth = inked("22", [RED, GREEN], 10, 1)
    assert model.score(twos, truth) >= 0.9
    assert model.score([(image * [0.5, 0.44, 0.36]).astype(np.uint8) for image in twos], truth) >= 0.9
    assert model.predict(inked("T4", [BLUE, RED], 4, 2)[0]).tolist() == [2, 3] * 4
    assert model.predict([image[..., 1] for image in inked("T4", [RED, BLUE], 4, 2)[0]]).tolist() == [2, 3] * 4


def test_colour_that_says_nothing_of_the_class_is_left_out():
    inks = np.random.default_rng(0).integers(20, 170, (7, 3))
    model = Recognizer(method="learned").fit(*inked("22T", inks, 4, 0))  # the twos tie in shape
    by_ink = [model.predict_proba(inked("2", [ink], 3, 1)[0]) for ink in inks]
    assert np.ptp(by_ink, axis=0).max() < 0.05
