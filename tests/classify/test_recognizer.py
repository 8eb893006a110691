import pickle
import warnings
from dataclasses import FrozenInstanceError

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from invrec import Recognizer, TemplateClassifier, TwinClassesWarning, make_views

from helpers import (
    BY_NAME,
    NAMES,
    SHAPES,
    glyphs,
    lopsided,
    mapped,
    on_paper,
    pose_error,
    pose_of,
    seen,
    shift,
    star,
    support,
)

EXAMPLES, LABELS = [lopsided(), *SHAPES], ["lopsided", *NAMES.tolist()]


@pytest.fixture(scope="module")
def models():
    return {
        group: Recognizer(group).fit(EXAMPLES, LABELS) for group in ("similarity", "affine", "projective", "flexible")
    }


@pytest.mark.parametrize("group", ["similarity", "affine", "projective", "flexible"])
def test_a_shift_shows_in_the_pose(models, group):
    (match,) = models[group].recognize([np.pad(lopsided(), ((3, 0), (7, 0)))])
    assert (match.label, match.example, match.reason, match.pose.dtype) == ("lopsided", 0, None, np.float64)
    np.testing.assert_allclose(match.pose, shift(7, 3), atol=0.1)
    assert match.score > 0.98 and match.converged and match.mismatch_after <= match.mismatch_before


@pytest.mark.parametrize("group", ["similarity", "affine", "projective"])
@given(st.floats(-179, 179), st.floats(0.6, 1.3), st.floats(0.8, 1.25), st.floats(-0.004, 0.004))
def test_poses_are_exact(models, group, angle, scale, stretch, p):
    pose = pose_of(angle, scale, 1 if group == "similarity" else stretch, p=(p * (group == "projective"), 0))
    (match,) = models[group].recognize([seen(lopsided(), pose)])
    assert match.label == "lopsided" and pose_error(lopsided(), match.pose, pose) < 0.15
    if group != "projective":
        assert (match.angle, match.scale) == pytest.approx((angle, scale), abs=0.2, rel=0.005)


@pytest.mark.parametrize("group", ["affine", "projective", "flexible"])
def test_a_larger_group_costs_no_accuracy(models, group):
    views, truth, _ = make_views(
        SHAPES, NAMES, 2, group="similarity" if group == "affine" else "affine", random_state=1
    )
    assert models[group].score(views, truth) == 1


def test_predict_proba_and_recognize_agree(models):
    views = make_views(SHAPES, NAMES, photograph=True, random_state=2)[0]
    model = models["affine"]
    matches, probabilities = model.recognize(views), model.predict_proba(views)
    assert (
        [m.label for m in matches] == model.predict(views).tolist() == model.classes_[probabilities.argmax(1)].tolist()
    )
    assert [m.label for m in matches] == NAMES.tolist()
    np.testing.assert_allclose(probabilities.sum(1), 1)
    assert all(m.score > m.runners_up[0][1] and m.label != m.runners_up[0][0] for m in matches)
    with pytest.raises(FrozenInstanceError):
        matches[0].score = 1


def test_mirror():
    pose = pose_of(30, mirror=True)
    either, strict = (
        Recognizer(mirror=m).fit(EXAMPLES, LABELS).recognize([seen(lopsided(), pose)])[0] for m in (True, False)
    )
    assert (
        either.mirrored
        and either.angle == pytest.approx(30, abs=0.2)
        and pose_error(lopsided(), either.pose, pose) < 0.1
    )
    assert not strict.mirrored and strict.score < 0.3


@pytest.mark.parametrize("group", ["similarity", "affine", "projective", "flexible"])
def test_max_rotation_keeps_a_shape_from_its_half_turn(group):
    model = Recognizer(group, max_rotation=40).fit([lopsided(), lopsided()[::-1, ::-1]], ["up", "down"])
    matches = model.recognize([seen(lopsided(), pose_of(angle)) for angle in (-35, 20, 170, 210, 80)])
    assert [match.label for match in matches[:4]] == ["up", "up", "down", "down"]
    assert all(abs(match.angle) < 45 for match in matches) and matches[4].score < 0.5


def discs():
    rng = np.random.default_rng(0)
    mask = cv2.circle(np.zeros((120, 150), np.uint8), (75, 60), 50, 1, cv2.FILLED)
    textures = [
        cv2.normalize(cv2.GaussianBlur(rng.random(mask.shape), (0, 0), 6), None, 40, 170, cv2.NORM_MINMAX)
        for _ in range(5)
    ]
    return mask, textures


@pytest.mark.parametrize("occlusion", [False, True])
def test_texture_tells_discs_apart_on_any_background(occlusion):
    mask, textures = discs()
    model = Recognizer(occlusion=occlusion).fit([mask * texture for texture in textures], range(5))
    pose = pose_of(100, 1.1, 1.2)
    cover, inside = seen(mask.astype(float), pose), [seen(mask * texture, pose) for texture in textures]
    for views in (
        [0.6 * v + 20 * cover for v in inside],
        [v + 245 * (1 - cover) for v in inside],
        [250 - v for v in inside],
    ):
        matches = model.recognize(views)
        assert [match.label for match in matches] == list(range(5))
        assert max(pose_error(mask, match.pose, pose) for match in matches) < 1


def test_symmetry():
    shapes = [star(3), star(7), star(1, depth=0), np.pad(np.ones((30, 70)), 5), lopsided()]
    for group, expected in (("similarity", [3, 7, 0, 2, 1]), ("affine", [3, 7, 0, 4, 1])):
        assert [match.symmetry for match in Recognizer(group).fit(shapes, range(5)).recognize(shapes)] == expected


@pytest.mark.parametrize(
    ("labels", "unknown"), [(list("ab"), "none of these"), ([5, 6], -1), ([5, 6], "?"), (list("ab"), None)]
)
def test_none_of_these(labels, unknown):
    model = Recognizer(min_score=0.5, unknown_label=unknown).fit(SHAPES[2:4], labels)
    assert model.predict([SHAPES[3], lopsided()]).tolist() == [labels[1], unknown]
    (match,) = model.recognize([lopsided()])
    assert match.label == unknown and "min_score" in match.reason and match.pose is None
    assert model.score([SHAPES[3], lopsided()], [labels[1], labels[0]]) == 0.5


BAD = {
    "blank": np.zeros((20, 30)),
    "is blank": np.full((20, 30, 3), 200, np.uint8),
    "pixel": np.pad([[1.0]], 9),
    "NaN": np.where(lopsided() > 200, np.nan, 0),
    "shape": np.ones((4, 5, 7)),
    "no such file": "missing.png",
    "expected an image": None,
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_sample_is_named_and_the_rest_go_on(models, cause):
    batch = [SHAPES[0], BAD[cause], SHAPES[2]]
    first, bad, last = models["affine"].recognize(batch)
    assert (first.label, last.label, bad.label, bad.score) == (NAMES[0], NAMES[2], None, 0) and cause in bad.reason
    for refusing in (models["affine"].predict, lambda X: Recognizer().fit(X, list("abc"))):
        with pytest.raises(ValueError, match=f"sample 1.*{cause}"):
            refusing(batch)


@pytest.mark.parametrize(
    "options", [{"group": "flexible"}, {"group": "projective", "occlusion": True}, {"method": "learned"}, {}]
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_degenerate_objects_give_finite_answers(options):
    odd = [
        np.pad(np.ones((1, 40)), 5),
        np.pad(np.eye(30), 5),
        np.pad(np.ones((2, 2)), 3),
        np.pad(np.eye(3)[:, ::-1], 1),
    ]
    for examples in (SHAPES[:3], [*odd[:2], SHAPES[0]]):
        with warnings.catch_warnings(action="ignore", category=TwinClassesWarning):
            matches = Recognizer(**options).fit(examples, range(3)).recognize(odd)
        assert all(np.isfinite(match.score) and (match.reason or np.isfinite(match.pose).all()) for match in matches)


def test_twins_are_named():
    shapes, labels = (
        [np.pad(np.ones((40, 40)), 4), np.pad(np.ones((20, 60)), 4), lopsided()],
        ["square", "oblong", "other"],
    )
    with pytest.warns(TwinClassesWarning, match="'oblong' and 'square'. Try group='similarity'"):
        Recognizer().fit(shapes, labels)
    with pytest.warns(TwinClassesWarning, match="max_rotation"):
        Recognizer("similarity").fit([lopsided(), lopsided()[::-1, ::-1]], [6, 9])
    with warnings.catch_warnings(action="error"):
        Recognizer("similarity").fit(shapes, labels)
        Recognizer().fit(shapes, ["box", "box", "other"])


@pytest.mark.parametrize("model", [Recognizer(occlusion=True), TemplateClassifier("projective")])
def test_partial_fit_is_fit(model):
    views = make_views(SHAPES, NAMES, hidden=0.3 * hasattr(model, "occlusion"), random_state=3)[0]
    grown = pickle.loads(pickle.dumps(model.partial_fit(SHAPES[6:], NAMES[6:]))).partial_fit(SHAPES[:6], NAMES[:6])
    assert grown.predict(views).tolist() == model.fit(SHAPES, NAMES).predict(views).tolist()
    with pytest.raises(ValueError, match="blank"):
        grown.partial_fit([SHAPES[0], BAD["blank"]], ["new", "newer"])
    assert len(grown.classes_) == len(SHAPES) == len(grown.examples_)


def test_a_large_gallery_goes_through_the_shortlist():
    gallery = make_views(SHAPES, NAMES, 25, group="flexible", size=96, random_state=0)[0]
    views, truth, _ = make_views(gallery[::10], range(0, 300, 10), random_state=1)
    with warnings.catch_warnings(action="ignore", category=TwinClassesWarning):
        assert Recognizer().fit(gallery, range(300)).score(views, truth) > 0.95


CAMERA = np.array([[300, 0, 128], [0, 300, 120], [0, 0, 1.0]])


def camera_view(rotation, distance, across=0.0):
    return CAMERA @ np.c_[rotation[:, :2], (across, 0, distance)] @ shift(-68, -50)


@pytest.mark.parametrize("angles", [(40, 0, 0), (-20, 45, 130), (10, -30, -70)])
def test_tilt_and_rotation_against_a_known_camera(models, angles):
    rotation = Rotation.from_euler("xyz", angles, degrees=True)
    view = seen(lopsided(), camera_view(rotation.as_matrix(), 220))
    (match,) = models["projective"].recognize([view])
    assert match.tilt == pytest.approx(np.degrees(np.arccos(rotation.as_matrix()[2, 2])), abs=1.5)
    assert np.degrees((Rotation.from_matrix(match.rotation(CAMERA)) * rotation.inv()).magnitude()) < 1
    with pytest.raises(ValueError, match="projective"):
        models["affine"].recognize([view])[0].rotation(CAMERA)


def test_a_known_bend_is_recovered(models):
    image = np.pad(lopsided(), 30)
    H = np.array([[0.12, -0.1, 0], [-0.2, 0, 0.1]]) / 50
    J = np.array([[0, 0, 0.05, 0], [0.1, 0, 0, -0.05]]) / 50**2
    rows, columns = np.indices(image.shape)
    centre = np.array([np.average(axis, weights=image) for axis in (columns, rows)])
    x, y = columns - centre[0], rows - centre[1]
    moves = np.tensordot(np.hstack([H, J]), [x * x, x * y, y * y, x**3, x * x * y, x * y * y, y**3], 1)
    source = (np.array([columns, rows]) + moves).astype(np.float32)
    bent = cv2.remap(image, *source, cv2.INTER_LINEAR) * (np.hypot(x, y) < 75)
    loose = TemplateClassifier("flexible", quadratic_penalty=0.05, cubic_penalty=0.05).fit([lopsided()], [0])
    (match,) = loose.recognize([bent])
    np.testing.assert_allclose(match.bend[0] * 50, H * 50, atol=0.02)
    np.testing.assert_allclose(match.bend[1] * 50**2, J * 50**2, atol=0.04)
    places = support(bent).astype(int)
    assert np.abs(match.map(source[:, places[:, 1], places[:, 0]].T - 30) - places).mean() < 0.15
    assert np.abs(match.straighten(bent, lopsided().shape).astype(float) - lopsided()).mean() < 2
    stiff = TemplateClassifier("flexible", degree=2, quadratic_penalty=1000).fit([lopsided()], [0]).recognize([bent])[0]
    assert np.abs(stiff.bend[0]).sum() < np.abs(H).sum() / 2 and np.abs(stiff.bend[1]).max() < 1e-7
    assert models["flexible"].predict([bent])[0] == "lopsided"


@pytest.mark.parametrize("group", ["projective", "flexible"])
def test_even_a_wrong_match_does_not_fold_or_end_worse(group):
    model = Recognizer(group).fit(SHAPES[:4], NAMES[:4])
    for match in model.recognize(SHAPES[4:]):
        points = support(SHAPES[match.example])
        across, down = (match.map(points + step) - match.map(points) for step in 0.1 * np.eye(2))
        assert (across[:, 0] * down[:, 1] - across[:, 1] * down[:, 0] > 0).all()
        np.testing.assert_allclose(match._warp.backward(match.map(points)), points, atol=0.5)
        assert match.mismatch_after <= match.mismatch_before


def test_line_drawings_by_another_hand():
    model = Recognizer("flexible", max_rotation=30).fit(*glyphs("2469ETbd", 1, 0, size=120))
    images, truth = glyphs("2469ETbd", 3, 1, size=120, turn=15)
    matches = model.recognize(images)
    assert [match.label for match in matches] == truth.tolist()
    before, after = [], []
    for image, match in zip(images, matches, strict=True):
        from_ink = cv2.distanceTransform((image < 128).view(np.uint8), cv2.DIST_L2, 3)
        outline = model.outline(match.example)[0]
        for distances, points in ((before, outline), (after, match.map(outline))):
            distances.append(from_ink[tuple(points.round().astype(int).T[::-1])].mean())
    assert np.mean(after) < np.mean(before) / 2


def test_tracking_follows_an_approach_and_recovers(models, monkeypatch):
    turns = Rotation.from_euler("xz", np.c_[np.linspace(20, 55, 12), np.linspace(0, 60, 12)], degrees=True).as_matrix()
    poses = [camera_view(turn, distance, 10) for turn, distance in zip(turns, np.geomspace(700, 160, 12), strict=True)]
    film = [on_paper(seen(lopsided(), pose), noise=1) for pose in poses]
    model, searches = models["projective"], []
    decide = model._indexes.templates.decide
    monkeypatch.setattr(
        model._indexes.templates, "decide", lambda *given, **named: searches.append(1) or decide(*given, **named)
    )
    *followed, lost, other, again = model.track(iter([*film, BAD["blank"], BY_NAME["saw"], film[3]]))
    assert all(
        m.label == "lopsided" and pose_error(lopsided(), m.pose, p) < 0.4 for m, p in zip(followed, poses, strict=True)
    )
    assert "blank" in lost.reason and (other.label, again.label) == ("saw", "lopsided")
    assert len(searches) <= 5


def test_map_is_the_pose_for_rigid_groups(models):
    (match,) = models["projective"].recognize([seen(lopsided(), pose_of(10, p=(0.003, 0.001)))])
    np.testing.assert_allclose(match.map(support(lopsided())), mapped(match.pose, support(lopsided())), atol=1e-6)
