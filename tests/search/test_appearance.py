import pickle
import warnings

import cv2
import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier

import invrec
from invrec import Recognizer, TwinClassesWarning
from invrec.foreground.query import Query
from invrec.search.base import Conditions
from invrec.search.scene import examine
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.decide.weights import Judgement
from invrec.search.scene.verify.measure import measured

from helpers import (
    BY_NAME,
    NAMES,
    SHAPES,
    glyphs,
    laid,
    lettered,
    lopsided,
    names_in,
    part_at,
    parts,
    placard,
    pose_of,
    sheet,
    shot,
    street,
)

LIMITS = ("30", "50", "70")
PAINTS = {"red": (190, 40, 35), "green": (35, 140, 60), "blue": (45, 70, 190)}
FLAG = BY_NAME["flag"]


def with_sign(scene, sign, pose):
    return laid(scene, sign[..., 3], pose, sign[..., :3])


def test_look_alikes_are_told_by_where_they_differ_or_are_doubtful():
    model = Recognizer().fit(list(map(placard, LIMITS)), LIMITS)
    scene = street()
    for number, text in enumerate(LIMITS):
        scene = with_sign(scene, placard(text), part_at((90 + 150 * number, 150), 110 * number, 0.6, stretch=1.1))
    found = model.find(shot(scene))
    assert [match.label for match in sorted(found, key=lambda match: match.centre[0])] == list(LIMITS)
    assert not any(match.doubtful for match in found)
    defaced = placard("30")
    defaced[38:100, 30:68, :3] = 245
    assert model.recognize([shot(with_sign(street(), defaced, part_at((240, 160), 0)))])[0].doubtful


def tag(digits, paint=(235, 205, 60), size=1.5):
    alpha = cv2.fillPoly(
        np.zeros((136, 136), np.uint8), [np.array([(10, 35), (105, 35), (128, 68), (105, 101), (10, 101)])], 255
    )
    face = np.full((136, 136, 3), paint, np.uint8)
    for place, digit in enumerate(digits):
        face = lettered(face, digit, (22 + 36 * place, 86), 32 * size, (20, 20, 20))
    return np.dstack([face, alpha])


@pytest.mark.parametrize("size", [1.2, 1.5])
def test_a_blank_is_not_read_as_the_digit_with_least_ink(size):
    numbers = ["16", "18", "19", "36", "38", "86"]
    model = Recognizer().fit([tag(number, size=size) for number in numbers], numbers)

    def answers(texts):
        poses = [part_at((240, 160), angle) for angle in (0, 50, 130, 260)]
        return model.recognize(
            [shot(with_sign(sheet((60, 70, 90)), tag(text, size=size), pose)) for text in texts for pose in poses]
        )

    assert [(match.label, match.doubtful) for match in answers(["16", "38"])] == [("16", False)] * 4 + [
        ("38", False)
    ] * 4
    assert all(match.doubtful for match in answers([" 6", " 8"]))


def test_the_ground_colour_names_a_tag_whose_print_is_missing_though_that_makes_it_doubtful():
    paints = {"16": (235, 205, 60), "36": (120, 180, 240)}
    model = Recognizer().fit([tag(*each) for each in paints.items()], list(paints))
    blanks = [with_sign(sheet((60, 70, 90)), tag(" 6", paint), part_at((240, 160), 50)) for paint in paints.values()]
    matches = model.recognize(list(map(shot, blanks)))
    assert [(match.label, match.doubtful) for match in matches] == [("16", True), ("36", True)]


def coin(seed, lamp, angle, depth=1.5, off_centre=0):
    """A relief, whose flanks are light or dark by the lamp's side."""
    height = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=(136, 136)), (0, 0), 5)
    down, across = np.gradient(cv2.GaussianBlur(np.float32(np.roll(height, off_centre, 0) > 0), (0, 0), 1.2))
    shine = 1 + depth * (across * np.cos(lamp) + down * np.sin(lamp))
    disc = cv2.circle(np.zeros((136, 136), np.uint8), (68, 68), 62, 255, cv2.FILLED, cv2.LINE_AA)
    return shot(
        laid(sheet((20, 140, 150), (170, 160)), disc, part_at((85, 80), angle), shine[..., None] * (150, 110, 50))
    )


def test_a_relief_is_named_at_any_turn_and_under_any_lamp():
    model = Recognizer().fit([coin(seed, 0, 0) for seed in range(4)], range(4))
    matches = model.recognize([coin(seed, 2.6, 40 * seed + 30) for seed in range(4)])
    assert [match.label for match in matches] == [0, 1, 2, 3]
    np.testing.assert_allclose([match.angle for match in matches], [30, 70, 110, 150], atol=3)


@pytest.mark.parametrize("off_centre", [0, 4])
def test_a_faint_relief_does_not_go_to_the_blandest_example(off_centre):
    model = Recognizer().fit([coin(seed, 0, 0, 1.5 if seed else 0.8) for seed in range(4)], range(4))
    worn = [coin(seed, 2.6, 0, 0.5, off_centre) for seed in range(4)]
    assert model.predict(worn).tolist() == [match.label for match in model.recognize(worn)] == [0, 1, 2, 3]


def test_plain_look_alikes_do_not_make_a_model_index_its_marked_examples():
    parts = [FLAG, cv2.dilate(FLAG, np.ones((3, 3), np.uint8)), *(coin(seed, 0, 0) for seed in range(4))]
    model = Recognizer().fit(parts, range(6))
    before = len(pickle.dumps(model))
    (match,) = model.recognize([FLAG])
    assert match.label == 0 and match.runners_up[0][1] > 0.6
    assert len(pickle.dumps(model)) < 1.1 * before


def veined(aspect, veins, angle=0):
    """An oval leaf on paper, with veins through its middle at the given angles."""
    blade = cv2.ellipse(np.zeros((200, 200), np.uint8), (100, 100), (90, round(90 / aspect)), 0, 0, 360, 255, -1)
    paint = np.full((200, 200, 3), (40, 90, 30), np.uint8)
    for vein in veins:
        cv2.ellipse(paint, (100, 100), (100, 1), vein, 0, 360, (90, 140, 70), 2, cv2.LINE_AA)
    return shot(laid(sheet(), blade, pose_of(angle, centre=(100, 100), to=(240, 160)), paint))


def test_a_look_alike_is_not_credited_with_the_outline_of_another():
    model = Recognizer("similarity", method="template").fit([veined(1.4, [90]), veined(1.8, [0])], ["broad", "narrow"])
    stranger, known = model.recognize([veined(1.3, [0], 30), veined(1.8, [0], 30)])
    assert known.label == "narrow" and known.score > 0.7
    assert stranger.label == "broad" or stranger.score < 0.3


def test_an_unlike_texture_makes_an_unknown_object_only_of_one_with_the_same_outline(monkeypatch):
    model = Recognizer("similarity", method="template").fit([veined(1.4, [90])], ["broad"])
    monkeypatch.setattr(examine, "judgement_of", lambda *_: Judgement(-2.0, (), "it is unlike"))
    verdicts = []
    for leaf in (veined(1.4, [90], 30), veined(1.6, [90], 30)):
        cutout = Query(leaf).cutout
        whole_shape = model._indexes.templates.decide(cutout, True).match
        verdicts.append(model._indexes.scenes.examine(cutout, whole_shape, Conditions()))
    assert verdicts[0].source == "unknown" and verdicts[1] is None


@pytest.mark.parametrize("most", [2, 1])
def test_a_silhouette_is_searched_for_crops_only_if_they_are_soon_indexed(most, monkeypatch):
    monkeypatch.setattr("invrec.classify.indexes._SOON_INDEXED", most)
    gear = BY_NAME["gear"]
    model = Recognizer(method="template").fit([gear[:60, :70], FLAG], ["teeth", "flag"])
    (match,) = model.recognize([gear])
    is_searched = most == 2
    assert ("scenes" in model._indexes._built) == is_searched
    assert (match.label == "teeth" and match.score > 0.9) == is_searched
    assert names_in(model, laid(street(1), FLAG, pose_of(centre=(68, 68), to=(240, 160)), (120, 200, 250))) == ["flag"]


@pytest.mark.parametrize("name", ["key", "saw", "gear"])
def test_predict_names_a_silhouette_that_touches_a_blot(name):
    image = np.pad(BY_NAME[name], 70)
    rows, columns = np.nonzero(image > 127)
    cv2.circle(image, (int(columns[-1]), int(rows[-1]) + 35), 45, 255, -1)
    (match,) = Recognizer().fit(SHAPES, NAMES).recognize([image])
    assert match.label == name and not match.doubtful


def test_a_fit_of_an_example_without_edge_points_is_dropped():
    search = Recognizer().fit(SHAPES[:2], NAMES[:2])._indexes.scenes
    scene = search._scene(SHAPES[0], Conditions())
    scene.gallery.has_edges[1] = False
    fits = Candidates.of([0, 1], scene.gallery.units[:2])
    assert [each.template for each in measured(scene, fits)] == [0] and measured(scene, fits[1:]) == []


def test_a_guess_from_edges_does_not_overrule_a_poor_whole_shape():
    views, _, _ = invrec.make_views(SHAPES, NAMES, 2, tilt=(45, 50), photograph=True, random_state=0)
    model = Recognizer("similarity", method="template").fit(SHAPES, NAMES)
    answers = zip(model.recognize(views), model.set_params(background="plain").recognize(views), strict=True)
    poor = [(match.label, by_shape.label) for match, by_shape in answers if match.score < 0.15]
    assert len(poor) > 5 and all(label == by_shape for label, by_shape in poor)


def flag_in(paint, background=None, light=(1, 1, 1), angle=0):
    return shot(laid(sheet() if background is None else background, FLAG, part_at((240, 160), angle), paint) * light)


def test_colour_breaks_ties_and_rejects_nothing_if_any_will_do():
    with warnings.catch_warnings(action="error", category=TwinClassesWarning):
        model = Recognizer(colour="any").fit(list(map(flag_in, PAINTS.values())), list(PAINTS))
    dim = [flag_in(paint, light=(0.55, 0.6, 0.75), angle=130) for paint in PAINTS.values()]
    assert model.predict(dim).tolist() == list(PAINTS)
    assert names_in(model, flag_in(PAINTS["blue"], street())) == ["blue"]
    yellow, grey = model.recognize([flag_in((200, 170, 20)), flag_in(PAINTS["red"])[..., 1]])
    assert yellow.score > 0.8 and grey.score > 0.8 and grey.doubtful
    with pytest.warns(TwinClassesWarning):
        Recognizer().fit([flag_in(PAINTS["red"]), flag_in(PAINTS["red"], light=(0.8, 0.8, 0.8))], ["a", "b"])


@pytest.mark.parametrize("light", [(0.25, 0.25, 0.25), (0.12, 0.12, 0.12), (0.4, 0.35, 0.28)])
@pytest.mark.filterwarnings("ignore::invrec.TwinClassesWarning")
def test_a_dim_lamp_does_not_turn_colours_to_black(light):
    paints = PAINTS | {"orange": (225, 130, 30), "black": (25, 25, 25)}
    model = Recognizer().fit(
        [np.dstack([np.full((136, 136, 3), each, np.uint8), FLAG]) for each in paints.values()], list(paints)
    )
    assert model.predict([flag_in(paint, light=light, angle=130) for paint in paints.values()]).tolist() == list(paints)


@pytest.mark.filterwarnings("ignore::invrec.TwinClassesWarning")
def test_one_shape_in_a_dozen_colours_is_named_in_clutter():
    paints = cv2.cvtColor(np.uint8([[(15 * hue, 215, 215) for hue in range(12)]]), cv2.COLOR_HSV2RGB)[0]
    examples = [np.rot90(np.dstack([np.full((136, 136, 3), each), FLAG]), turns) for turns, each in enumerate(paints)]
    model = Recognizer().fit(examples, range(12))
    found = [names_in(model, flag_in(paint, street(hue % 2), angle=130)) for hue, paint in enumerate(paints)]
    assert found == [[str(hue)] for hue in range(12)]


@pytest.mark.filterwarnings("ignore::invrec.TwinClassesWarning")
def test_a_negative_loses_to_an_example_with_the_same_polarity():
    disc = cv2.circle(np.zeros((136, 136), np.uint8), (68, 68), 64, 255, cv2.FILLED)
    dark = cv2.putText(np.full((136, 136, 3), 20, np.uint8), "Go", (22, 88), 0, 2.2, (235,) * 3, 7, cv2.LINE_AA)
    signs = [np.dstack([each, disc]) for each in (dark, 255 - dark)]
    model = Recognizer("similarity", scale_range=(0.95, 1.05), max_rotation=2).fit(signs, ["dark", "light"])
    scenes = [shot(with_sign(street(n), sign, part_at((240, 160), 0))) for n in (0, 1) for sign in signs]
    assert [names_in(model, scene) for scene in scenes] == [["dark"], ["light"]] * 2


def sized(scale, angle=0):
    return cv2.warpAffine(np.pad(lopsided(), 60), cv2.getRotationMatrix2D((135, 120), angle, scale), (270, 240))


@pytest.mark.parametrize(
    "model",
    [
        Recognizer(),
        Recognizer(method="learned"),
        invrec.TemplateClassifier("flexible"),
        invrec.CurveClassifier(input="images"),
        invrec.MatchClassifier(KNeighborsClassifier(1)),
    ],
    ids=repr,
)
def test_scale_range_makes_two_sizes_two_classes(model):
    with warnings.catch_warnings(action="error", category=TwinClassesWarning):
        model.set_params(scale_range=(0.92, 1.08)).fit([sized(1), sized(1.3)], ["small", "large"])
    large, small, neither = model.recognize([sized(1.28, 50), sized(1.03, 200), sized(0.5)])
    assert (large.label, small.label) == ("large", "small") and neither.score < 0.2


@pytest.mark.parametrize("scale", [0.8, 1.25])
def test_the_scale_of_a_soft_object_has_no_bias(scale):
    def glow(size):
        y, x = (np.mgrid[:240, :240] - 119.5) / size
        return np.exp(-(x**2) / 300 - y**2 / 500) + 0.6 * np.exp(-((x - 28) ** 2 + (y + 12) ** 2) / 90)

    assert Recognizer().fit([glow(1)], [0]).recognize([glow(scale)])[0].scale == pytest.approx(scale, rel=0.002)


def test_one_example_of_a_kind_gets_the_learned_answer_and_a_low_score():
    known, (asked, truth) = glyphs("24ETb", 1, 0, size=80), glyphs("24ETb", 3, 1, size=80, turn=15)
    automatic, learned = (Recognizer("similarity", method=method).fit(*known) for method in ("auto", "learned"))
    matches = automatic.recognize(asked)
    kin = [row for row, match in enumerate(matches) if match.score < 0.5]
    assert automatic.method_ == "template" and [match.label for match in matches] == truth.tolist()
    assert len(kin) > len(asked) / 3 and all(matches[row].doubtful for row in kin)
    assert [matches[row].label for row in kin] == learned.predict(asked[kin]).tolist() == truth[kin].tolist()
    assert max(match.score for match in automatic.recognize(SHAPES[:4])) < 0.5


@pytest.mark.parametrize("options", [{}, {"mirror": True}, {"group": "similarity"}, {"group": "projective"}])
def test_screening_names_most_silhouettes_and_none_wrongly(options):
    model = Recognizer(**options).fit(SHAPES, NAMES)
    views, truth, _ = invrec.make_views(SHAPES, range(len(SHAPES)), 3, group=model.group, random_state=0)
    views = [view[:, ::-1] for view in views] if model.mirror else views
    screened = model._indexes.templates.screen([*views, lopsided(), 255 - views[0], 0 * views[0]])
    sure = screened[:-3] >= 0
    assert sure.mean() > 0.6 and (screened[:-3] == truth)[sure].all() and (screened[-3:] < 0).all()


@pytest.mark.parametrize("ink", [0, 1e-3, 0.8])
def test_a_deep_drawing_that_lives_in_its_alpha(ink):
    alpha = np.float32(np.pad(BY_NAME["bracket"], 10))
    drawing = np.dstack([np.full_like(alpha, ink)] * 3 + [alpha])
    (match,) = parts().recognize([drawing])
    assert match.label == "bracket" and match.score > 0.9 and names_in(parts(), drawing) == ["bracket"]
