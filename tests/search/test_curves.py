from itertools import pairwise

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from invrec import CurveClassifier, CurveNormalizer, Recognizer, make_views

from helpers import BY_NAME, NAMES, SHAPES, lopsided, mapped, on_paper, pose_error, pose_of, seen, shift


def flower(petals, count=400):
    t = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return 15 * (
        (3 + np.cos(petals * t) + 0.5 * np.sin(2 * t + 1) + 0.4 * np.cos(t)) * np.array([np.cos(t), np.sin(t)])
    ).T + (75, 60)


POLYGON = np.array(
    [(0, 0), (40, 5), (30, 25), (60, 30), (45, 60), (75, 70), (20, 95), (25, 50), (-30, 80), (-40, 40.0)]
)
CURVES = [flower(3), flower(4), flower(6)]


@pytest.mark.parametrize("group", ["similarity", "affine"])
@pytest.mark.parametrize("curve", [flower(5), POLYGON], ids=["smooth", "polygon"])
@given(st.floats(-180, 180), st.floats(0.01, 100), st.floats(0.6, 1.6), st.booleans())
def test_the_law(group, curve, angle, scale, stretch, mirror):
    pose = pose_of(angle, scale, stretch if group == "affine" else 1, mirror=mirror)
    curves = [curve, mapped(pose, curve)]
    normalizer = CurveNormalizer(group, mirror=True).fit(curves)
    (first, second), frames = normalizer.transform(curves), normalizer.frames(curves)
    np.testing.assert_allclose(first, second, atol=0.01)
    np.testing.assert_allclose(mapped(frames[1], second.reshape(-1, 2)[:1]), curves[1][:1], atol=1e-3 * scale)
    assert frames[0].mirrored ^ frames[1].mirrored == mirror


@pytest.mark.parametrize("group", ["similarity", "affine"])
@pytest.mark.parametrize("curve", [flower(5), POLYGON], ids=["smooth", "polygon"])
def test_what_lies_beyond_the_end_point_changes_nothing(group, curve):
    normalizer = CurveNormalizer(group, closed=False).fit([curve])
    end = normalizer.frames([curve])[0].parameters
    detours = np.hypot(*(curve[:-1] - end).T) + np.hypot(*(curve[1:] - end).T) - np.hypot(*np.diff(curve, axis=0).T)
    last = detours.argmin() + 1
    barely = np.vstack([curve[:last], end + 0.01 * (curve[last] - end)])
    denser = np.vstack([np.linspace(a, b, 4) for a, b in pairwise(curve)])
    assert last < len(curve) - 1
    first, *others = normalizer.transform([curve, barely, np.vstack([barely, (500, -300)]), denser])
    np.testing.assert_allclose(others, [first] * 3, atol=1e-3)


def test_normalized_arcs_feed_a_classifier_and_a_short_one_has_a_reason():
    model = make_pipeline(CurveNormalizer(), KNeighborsClassifier(1)).fit(CURVES, [3, 4, 6])
    assert model.predict([mapped(pose_of(70, 2, 1.3), curve[:330]) for curve in CURVES]).tolist() == [3, 4, 6]
    (frame,) = model[0].frames([CURVES[0][:12]])
    assert not frame.converged and "too short" in frame.reason
    with pytest.raises(ValueError, match=r"sample 0.*too short"):
        model.predict([CURVES[0][:12]])


@pytest.fixture(scope="module")
def by_curves():
    return CurveClassifier().fit([*CURVES, np.vstack([POLYGON, POLYGON[:1]])], [3, 4, 6, 0])


def test_start_direction_density_and_repeats_do_not_matter(by_curves):
    pose = pose_of(40, 0.02, 1.3)
    curve = mapped(pose, CURVES[1])
    np.savetxt("curve.csv", curve, delimiter=",")
    forms = [
        curve,
        np.roll(curve, 123, 0),
        curve[::-1],
        curve[::3],
        curve.repeat(2, 0),
        curve[:, None],
        curve.tolist(),
        "curve.csv",
    ]
    for match in by_curves.recognize(forms):
        assert match.label == 4 and match.visible > 0.95
        assert np.abs(match.map(CURVES[1]) - curve).max() < 0.02 * 0.2


def test_open_curves_pieces_and_polygons(by_curves):
    pose = pose_of(-100, 1.5, 0.8)
    curve = mapped(pose, CURVES[2])
    half, pieces, polygon = by_curves.recognize(
        [curve[50:250], [curve[:120], curve[200:300]], mapped(pose, POLYGON[1:8])]
    )
    assert (half.label, pieces.label, polygon.label) == (6, 6, 0)
    assert half.visible == pytest.approx(0.5, abs=0.08) and np.abs(half.map(CURVES[2]) - curve).max() < 0.5


def test_curves_report_symmetry():
    t = np.linspace(0, 2 * np.pi, 300)
    curves = [((3 + np.cos(5 * t)) * np.array([np.cos(t), np.sin(t)])).T, CURVES[0]]
    assert [match.symmetry for match in CurveClassifier().fit(curves, [0, 1]).recognize(curves)] == [5, 1]


def test_row_column_order():
    model = CurveClassifier(order="rc").fit([curve[:, ::-1] for curve in CURVES], [3, 4, 6])
    np.testing.assert_allclose(model.recognize([(CURVES[0] + (7, 3))[:, ::-1]])[0].pose, shift(7, 3), atol=0.05)


@pytest.mark.parametrize(
    ("curve", "cause"),
    [
        (np.c_[np.arange(50), 2 * np.arange(50)], "straight"),
        (np.array([[0, 0], [1, 1], [1, 1]]), "too few"),
        (CURVES[0][:25], "too (short|little)"),
        (np.full((9, 2), np.nan), "NaN"),
        (lopsided(), "input='images'"),
    ],
)
def test_bad_curves_get_a_reason(by_curves, curve, cause):
    bad, good = by_curves.recognize([curve, CURVES[0]])
    assert bad.label is None and bad.score == 0 and good.label == 3
    with pytest.raises(ValueError, match=cause):
        bad.map([0, 0])


def test_images_teach_and_opencv_contours_ask():
    model = CurveClassifier(input="images").fit(SHAPES[2:], NAMES[2:]).set_params(input="curves")
    view = seen(BY_NAME["saw"], pose_of(60, 1.5, centre=(68, 68)))
    (contour,) = cv2.findContours((view > 127).view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    assert model.predict([contour, contour[: len(contour) * 2 // 3]]).tolist() == ["saw", "saw"]


@pytest.mark.parametrize(
    ("options", "view"),
    [
        ({"group": "similarity"}, {"angle": 130}),
        ({"mirror": True}, {"angle": 20, "stretch": 1.2, "mirror": True}),
        ({"group": "projective"}, {"angle": 20, "p": (0.002, -0.002)}),
        ({"max_rotation": 30}, {"angle": -25}),
    ],
)
def test_hidden_objects_get_their_pose(options, view):
    pose = pose_of(scale=1.5, **view)
    image = seen(lopsided(), pose)
    cv2.circle(image, mapped(pose, [(110, 40)])[0].astype(int), 42, 0, cv2.FILLED)
    (match,) = Recognizer(occlusion=True, **options).fit([lopsided(), *SHAPES], ["it", *NAMES]).recognize([image])
    assert match.label == "it" and 0.5 < match.visible < 0.9 and pose_error(lopsided(), match.pose, pose) < 0.5


def test_outlines_keep_to_mirror_and_max_rotation():
    model = CurveClassifier(input="images", max_rotation=30).fit([lopsided()], ["it"])
    for match in model.recognize([seen(lopsided(), pose_of(120)), seen(lopsided(), pose_of(mirror=True))]):
        assert match.score < 0.3 and not match.mirrored and abs(match.angle or 0) <= 31


@pytest.fixture(scope="module")
def model():
    two_parts = np.hstack([BY_NAME["moon"][:, :100], cv2.resize(BY_NAME["flag"], (60, 136))])
    kept = [name for name in NAMES.tolist() if name not in ("moon", "flag", "leaf")]
    return Recognizer(occlusion=True).fit([*map(BY_NAME.get, kept), two_parts], [*kept, "pair"]), BY_NAME | {
        "pair": two_parts
    }


def test_occlusion_leaves_whole_objects_alone_and_rescues_hidden_ones():
    whole = make_views(SHAPES, NAMES, random_state=0)[0]
    hidden, truth, _ = make_views(SHAPES[2:], NAMES[2:], 2, hidden=0.35, random_state=0)
    plain, careful = (Recognizer(occlusion=occlusion).fit(SHAPES, NAMES) for occlusion in (False, True))
    np.testing.assert_array_equal(*([match.pose for match in each.recognize(whole)] for each in (plain, careful)))
    assert careful.score(hidden, truth) >= 0.95 > plain.score(hidden, truth) >= 0.8


def test_a_scene(model):
    model, images = model
    placed = [("key", 30, (90, 90)), ("key", 160, (260, 80)), ("pair", 80, (480, 110)), ("saw", 10, (130, 300))]
    placed += [("bracket", 20, (205, 300)), ("plate", 200, (570, 330)), ("leaf", 0, (390, 310))]
    poses = [pose_of(angle, 1.1, 1.1, centre=(68, 68), to=to) for _, angle, to in placed]
    layers = [seen(images[name], pose, (600, 420)) for (name, *_), pose in zip(placed, poses, strict=True)]
    assert ((layers[3] > 127) & (layers[4] > 127)).any() and layers[5][:, -1].any()
    found = model.find(on_paper(np.max(layers, 0)))
    assert sorted(match.label for match in found) == sorted(name for name, *_ in placed[:-1])
    for (name, *_), pose in zip(placed[:-1], poses, strict=False):
        assert min(pose_error(images[name], match.pose, pose) for match in found if match.label == name) < 1


def test_an_empty_table_and_a_bad_file(model):
    assert model[0].find(on_paper(np.zeros((200, 300)))) == model[0].find(np.zeros((50, 50))) == []
    with pytest.raises(ValueError, match=r"gone\.png: no such file"):
        model[0].find("gone.png")
