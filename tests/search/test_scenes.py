import pickle

import cv2
import numpy as np
import pytest

from invrec import Recognizer
from invrec.search.scene.propose import base as proposers
from invrec.search.scene.propose.keypoints import KeypointProposer
from invrec.search.scene.pyramid import Pyramid

from helpers import (
    BY_NAME,
    NAMES,
    SHAPES,
    card,
    laid,
    lopsided,
    mapped,
    names_in,
    part_at,
    parts,
    placard,
    pose_error,
    pose_of,
    seen,
    sheet,
    shift,
    shot,
    star,
    street,
    support,
)

DARK = (55, 60, 70)
SPANNER = BY_NAME["spanner"]


@pytest.mark.parametrize(
    ("options", "view"),
    [
        ({"group": "similarity"}, {}),
        ({"mirror": True}, {"stretch": 1.2, "mirror": True}),
        ({"group": "projective"}, {"stretch": 0.85, "p": (0.002, -0.001)}),
        ({"group": "flexible", "max_rotation": 30}, {"stretch": 1.1}),
    ],
)
def test_a_part_in_clutter_gets_its_exact_pose(options, view):
    pose = pose_of(25, 1.1, to=(200, 190), **view)
    model = Recognizer(**options).fit([*SHAPES[:3], lopsided()], [*NAMES[:3], "it"])
    scene = shot(laid(street(), lopsided(), pose))
    (found,), (named,) = model.find(scene), model.recognize([scene])
    for match in (found, named):
        assert (match.label, match.example, match.doubtful) == ("it", 3, False) and match.score > 0.8
        assert pose_error(lopsided(), match.pose, pose) < 0.4 and match.mirrored == view.get("mirror", False)
    corners = mapped(pose, np.argwhere(lopsided() > 127)[:, ::-1])
    np.testing.assert_allclose(found.box, np.r_[corners.min(0), corners.max(0)], atol=1.5)


def test_the_options_bound_what_is_found():
    def count(view, **options):
        scene = shot(laid(street(1), lopsided(), pose_of(to=(200, 190), **view), (240, 240, 240)))
        return len(Recognizer(**options).fit([lopsided()], ["it"]).find(scene))

    assert count({"angle": 100}) == 1 and count({"angle": 100}, max_rotation=30) == 0
    assert count({"mirror": True}) == count({"stretch": 1.3}, group="similarity") == 0
    assert count({"scale": 1.3}, scale_range=(1.2, 1.4)) == 1 and count({"scale": 1.3}, scale_range=(0.9, 1.1)) == 0
    assert count({}, background="plain") == 0 and count({}, background="any") == 1


def test_plain_never_searches_the_scene(monkeypatch):
    monkeypatch.setattr(Pyramid, "of", None)
    scene = laid(laid(sheet(), SPANNER, part_at((130, 160)), DARK), BY_NAME["saw"], part_at((350, 160)), DARK)
    scene = shot(np.where(np.arange(480)[:, None] > 375, sheet(), scene))
    model = Recognizer(background="plain").fit(SHAPES, NAMES)
    assert names_in(model, scene) == ["spanner"] and model.find(street()) == []
    assert names_in(model.set_params(occlusion=True), scene) == ["saw", "spanner"]
    assert [match.label for match in model.track([scene[:, 240:]] * 2)] == ["saw"] * 2


def test_a_hidden_part_keeps_its_centre_and_its_box():
    model, pose = Recognizer(occlusion=True).fit(SHAPES, NAMES), part_at((240, 170), scale=1.5)
    whole = laid(street(1), BY_NAME["saw"], pose, (235, 235, 235))
    hidden = np.where(np.arange(480)[:, None] > 275, street(1), whole)
    (first,), (second,), (cut,) = (model.find(shot(scene)) for scene in (whole, hidden, whole[:, :280]))
    for match in (second, cut):
        assert match.label == "saw" and 0.5 < match.visible < 0.9 < first.visible
        np.testing.assert_allclose(np.r_[match.centre, match.box], np.r_[first.centre, first.box], atol=1.5)


def drawn(draw):
    return shot(np.where(draw(np.zeros((320, 480), np.uint8))[..., None] > 0, DARK, sheet()))


def grid(image):
    image[::24], image[1::24], image[:, ::24], image[:, 1::24] = 1, 1, 1, 1
    return image


NOTHING = {
    "temple": lambda: street(0),
    "flower": lambda: street(1),
    "slab": lambda: drawn(
        lambda image: cv2.fillPoly(image, [np.array([(150, 60), (330, 110), (290, 270), (110, 220)])], 1)
    ),
    "sheet on a table": lambda: drawn(lambda image: 1 - cv2.rectangle(image, (35, 30), (440, 285), 1, cv2.FILLED)),
    "ruler": lambda: drawn(lambda image: cv2.rectangle(image, (40, 140), (440, 175), 1, cv2.FILLED)),
    "disc": lambda: drawn(lambda image: cv2.circle(image, (200, 160), 90, 1, cv2.FILLED)),
    "grid": lambda: drawn(grid),
    "grain": lambda: shot(sheet(), noise=6),
    "noise": lambda: np.random.default_rng(0).integers(0, 255, (320, 480, 3), np.uint8),
}


@pytest.mark.parametrize("kind", NOTHING)
def test_nothing_is_invented(kind):
    model = Recognizer().fit(SHAPES[1:], NAMES[1:]) if kind != "disc" else Recognizer().fit(SHAPES[2:], NAMES[2:])
    assert model.find(NOTHING[kind]()) == [] and model.recognize([NOTHING[kind]()])[0].doubtful


def speckle(softness):
    grain = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(300, 320, 3)), (0, 0), softness)
    return (128 + 50 * grain / grain.std()).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("occlusion", [False, True])
@pytest.mark.parametrize(
    "texture", [speckle(0.3), speckle(1), shot(200.0 * ((np.indices((300, 320, 1)) // 3).sum(0) % 2).repeat(3, 2))]
)
def test_a_long_outline_is_not_seen_in_fine_texture_but_is_on_it(texture, occlusion):
    frilled = cv2.subtract(star(17, 257, 0.25), np.pad(star(11, 129, 0.3), 64))
    model = Recognizer(occlusion=occlusion).fit([frilled, SHAPES[3]], ["frilled", "other"])
    assert model.find(texture) == []
    best = model.find(shot(laid(texture, frilled, pose_of(20, centre=(128, 128), to=(160, 150)))))[0]
    assert best.label == "frilled" and 0.9 < best.score <= 1 and best.scale == pytest.approx(1, abs=0.01)


def test_an_object_that_is_itself_a_pattern_is_found_partly_hidden():
    squares = np.uint8(30 + 200 * ((np.indices((320, 480, 1)) // 17).sum(0) % 2)).repeat(3, 2)
    model = Recognizer(occlusion=True, whole_examples=True).fit([squares[:136, :136]], ["board"])
    scene = laid(street(), np.full((136, 136), 255, np.uint8), part_at((240, 160)), squares[:136, :136])
    scene[:, :225] = street(1)[:, :225]
    assert names_in(model, shot(scene)) == ["board"]


def framed(colour, rows, columns):
    return lambda scene: cv2.copyMakeBorder(scene, rows, rows, columns, columns, cv2.BORDER_CONSTANT, value=colour)


LAMP = np.exp(-((np.indices((320, 480)).T - (120, 180)) ** 2).sum(2).T / 30_000)[..., None]
HARDSHIPS = {
    "a hairline": framed((0, 0, 0), 1, 1),
    "a table": framed((110, 75, 45), 35, 35),
    "bars": framed((0, 0, 0), 50, 0),
    "no margin": lambda scene: scene[93:232, 168:314],
    "darkness": lambda scene: scene // 12,
    "haze": lambda scene: scene // 8 + 170,
    "a pool of light": lambda scene: shot(scene * (0.3 + 0.7 * LAMP)),
    "over-exposure": lambda scene: shot(2.2 * cv2.GaussianBlur(scene, (0, 0), 1.5)),
    "blur": lambda scene: shot(scene, softness=2.5),
    "gloss": lambda scene: shot(np.where(scene < 120, 130 + 65 * np.sin(np.arange(480) / 17)[:, None], scene)),
}


@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_light_and_surroundings_change_nothing(hardship):
    scene = HARDSHIPS[hardship](shot(laid(sheet(), SPANNER, part_at((240, 160), 0, 1.15), DARK)))
    (match,) = parts().recognize([scene])
    assert names_in(parts(), scene) == ["spanner"] and match.label == "spanner" and match.score > 0.5


def test_a_pale_part_beside_a_dark_one_and_one_on_another():
    scene = laid(sheet(), BY_NAME["moon"], part_at((90, 160)), (198, 194, 186))
    scene = laid(scene, BY_NAME["plate"], part_at((310, 160), 10, 2.2), (20, 20, 25))
    scene = laid(scene, BY_NAME["key"], part_at((300, 135), 170, 0.6), (200, 170, 60))
    assert names_in(parts(), shot(scene)) == ["key", "moon", "plate"]


def test_a_packed_tray():
    cell = cv2.resize(BY_NAME["gear"][11:-11, 11:-11], (44, 44), interpolation=cv2.INTER_AREA)
    tray = np.pad(np.tile(cell, (10, 12)), 10)
    assert cv2.connectedComponents((tray > 40).view(np.uint8))[0] < 30
    assert names_in(parts(), shot(220 - 0.7 * tray)) == ["gear"] * 120


@pytest.mark.parametrize(("side", "scale"), [(24, 5), (1100, 0.04)])
def test_an_example_much_smaller_or_larger_than_the_object(side, scale):
    example = cv2.resize(BY_NAME["bracket"], (side, side), interpolation=cv2.INTER_AREA)
    scene = shot(laid(street(1), BY_NAME["bracket"], part_at((120, 130), scale=scale * side / 136), (240, 240, 240)))
    (match,) = Recognizer().fit([example, SPANNER], ["bracket", "spanner"]).find(scene)
    assert match.label == "bracket" and match.scale == pytest.approx(scale, rel=0.04)


def test_a_small_part_scores_as_a_large_one_and_a_small_stranger_does_not():
    scene = shot(laid(sheet(size=(90, 80)), SPANNER, part_at((45, 40), scale=0.24), DARK))
    assert parts().recognize([scene])[0].score > 0.8 and names_in(parts(), scene) == ["spanner"]
    assert Recognizer().fit(SHAPES[:-1], NAMES[:-1]).find(scene) == []


def test_a_needle_is_not_tilted_by_noise():
    needle = cv2.fillPoly(
        np.zeros((120, 1200), np.uint8), [np.array([(20, 48), (1180, 55), (1180, 65), (20, 72)])], 255
    )
    needle = cv2.resize(needle, (300, 30), interpolation=cv2.INTER_AREA)
    first, second = (shot(laid(sheet(), needle, pose_of(a, centre=(150, 15), to=(240, 160)), DARK)) for a in (0, -40))
    (match,) = Recognizer().fit([first, SPANNER], ["needle", "spanner"]).recognize([second])
    assert match.label == "needle" and match.angle == pytest.approx(-40, abs=0.5) and match.tilt < 10


def outlined(name, pose, pen):
    fine = seen(BY_NAME[name], np.diag([3, 3, 1]) @ pose, (720, 660)) > 127
    curves = cv2.findContours(fine.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]
    lines = cv2.drawContours(np.zeros(fine.shape, np.uint8), curves, -1, 255, 3 * pen)
    return 255 - cv2.resize(lines, (240, 220), interpolation=cv2.INTER_AREA)


def test_line_drawings_in_another_pen_and_crossed_by_a_wire():
    names = ["flag", "gear", "key"]
    model = Recognizer().fit([outlined(name, part_at((120, 110), 0, 1.3), 1) for name in names], names)
    page = np.hstack([outlined(name, part_at((120, 110), 70, 1.3), 3) for name in names])
    page[105:107] = 0
    assert names_in(model, shot(0.8 * page)) == names


def test_tiny_icons_that_differ_by_a_speck():
    empty = np.pad(np.zeros((11, 11), np.uint8), 1, constant_values=255)
    dotted = cv2.rectangle(empty.copy(), (5, 4), (7, 8), 255, cv2.FILLED)
    model = Recognizer().fit([255 - np.pad(icon, 3) for icon in (empty, dotted)], ["off", "on"])
    window = 255 - np.pad(np.hstack([np.pad(icon, 12) for icon in (dotted, empty, dotted)]), 20)
    assert names_in(model, window) == ["off", "on", "on"]


COVERS = {"roof": np.s_[40:200, 60:290], "lake": np.s_[170:310, 250:450]}


@pytest.fixture(scope="module")
def covers():
    return Recognizer("projective").fit([street()[box] for box in COVERS.values()], list(COVERS))


def with_cover(scene, name, pose):
    cover = street()[COVERS[name]]
    return laid(scene, np.full(cover.shape[:2], 255, np.uint8), pose, cover)


def test_whole_pictures_are_found_in_perspective_and_one_over_another(covers):
    below = pose_of(-20, 0.9, p=(0.001, 0.0005), centre=(115, 80), to=(170, 150))
    above = pose_of(100, 0.9, 1.1, centre=(100, 70), to=(295, 190))
    scene = shot(with_cover(with_cover(street(1), "roof", below), "lake", above))
    found = {match.label: match for match in pickle.loads(pickle.dumps(covers)).find(scene)}
    assert sorted(found) == ["lake", "roof"]
    for name, pose in (("roof", below), ("lake", above)):
        assert pose_error(np.ones(street()[COVERS[name]].shape[:2]), found[name].pose, pose) < 1


def test_a_tight_crop_on_speckled_cloth_is_cut_out_unless_something_hangs_on_to_it():
    cloth = sheet((20, 140, 150), (160, 160))
    for speck in np.random.default_rng(0).integers(4, 156, (80, 2)):
        cv2.circle(cloth, speck.tolist(), 1, (80, 200, 210), cv2.FILLED)
    grazing = cv2.circle(cloth.copy(), (90, 80), 70, (150, 60, 30), cv2.FILLED)
    on_a_pole = cv2.line(
        cv2.circle(cloth, (80, 60), 50, (150, 60, 30), cv2.FILLED), (80, 60), (80, 160), (150, 60, 30), 8
    )
    model = Recognizer().fit([shot(grazing), shot(on_a_pole)], [0, 1])
    assert [np.ptp(model.outline(n)[0][:, 1]) for n in (0, 1)] == pytest.approx([141, 160], abs=2)


def test_how_examples_are_taken():
    on_paper = shot(laid(sheet(size=(200, 180)), SPANNER, part_at((100, 90), 0), DARK))
    masked = np.dstack([street()[:136, :136], SPANNER])

    def width(example, **options):
        return np.ptp(Recognizer(**options).fit([example], [0]).outline(0)[0][:, 0])

    assert width(on_paper) == pytest.approx(np.ptp(support(SPANNER)[:, 0]), abs=3) == width(masked)
    assert width(on_paper, whole_examples=True) == pytest.approx(200, abs=1) == width(street()[:150, :200])
    with pytest.raises(ValueError, match=r"sample 0.*(plain background|stands out)"):
        width(street(), whole_examples=False)
    with pytest.raises(ValueError, match=r"sample 0.*no edges to match"):
        width(shot(sheet()))


def test_a_crop_with_little_contrast_is_named():
    model = Recognizer(max_rotation=20).fit(list(map(placard, ("30", "50", "70"))), [30, 50, 70])
    sign = placard("50")
    crop = laid(street()[90:130, 150:190], sign[..., 3], part_at((20, 19), 5, 0.25), sign[..., :3])
    assert model.predict([shot(0.15 * crop, noise=1)]).tolist() == [50]


def test_tracking_in_clutter_starts_from_the_last_pose_and_recovers(monkeypatch):
    poses = [shift(9 * n, 3 * n) @ part_at((150, 150), 6 * n) for n in range(6)]
    film = [shot(laid(street(), SPANNER, pose)) for pose in poses]
    scenes, searches = parts()._indexes.scenes, []
    search = scenes.search
    monkeypatch.setattr(scenes, "search", lambda *given, **named: searches.append(1) or search(*given, **named))
    *followed, gone, back = parts().track([*film, street(), film[0]])
    assert all(pose_error(SPANNER, match.pose, pose) < 0.5 for match, pose in zip(followed, poses, strict=True))
    assert gone.doubtful and back.label == "spanner" and not back.doubtful and len(searches) == 3


def test_a_large_cluttered_picture_asks_no_more_of_a_small_part_than_a_crop_does():
    patch = street(0)[150:250, 300:420]
    for number, name in enumerate(("arrow", "leaf")):
        patch = laid(patch, BY_NAME[name], part_at((35 + 50 * number, 50), 40, 0.24))
    scene = street(1, (1600, 1200)).astype(float)
    scene[500:600, 200:320] = patch
    assert names_in(parts(), shot(scene)) == names_in(parts(), shot(scene)[450:650, 150:350]) == ["arrow", "leaf"]


def test_fainter_copies_are_not_crowded_out_by_better_ones():
    cells = [cv2.resize(shape, (60, 60), interpolation=cv2.INTER_AREA) for shape in BY_NAME.values()]
    tray = np.vstack([np.hstack([np.rot90(cell, turns) for cell in cells]) for turns in range(4)])
    scene = np.hstack([np.dstack([220 - 0.7 * tray] * 3), street(0, (200, len(tray)))])
    assert names_in(parts(), shot(scene)) == sorted(list(BY_NAME) * 4)


def test_a_large_picture_is_searched_in_tiles_and_misses_no_seam(monkeypatch):
    monkeypatch.setattr(proposers, "SETTINGS", proposers.Settings(most_untiled=50_000, tile_side=240))
    scene, places = street(1), [(45 + 65 * n, 40 + 40 * n) for n in range(7)]
    for place in places:
        scene = laid(scene, BY_NAME["gear"], part_at(place, scale=0.3), (130, 200, 250))
    np.testing.assert_allclose(sorted(match.centre.tolist() for match in parts().find(shot(scene))), places, atol=1)


def test_print_is_not_seen_in_noise(covers):
    assert covers.find(np.random.default_rng(0).integers(0, 255, (600, 700, 3), np.uint8)) == []


@pytest.mark.parametrize("scale", [1.2, 9])
def test_a_large_plain_picture_is_searched_round_what_lies_in_it(scale, monkeypatch):
    pose, searched = pose_of(25, scale, to=(1900, 1100)), []
    scene = laid(np.full((2000, 3000, 3), 210, np.uint8), lopsided(), pose, DARK)
    cv2.line(scene, (1900, 1100), (1900, round(1100 - 90 * scale)), DARK, round(14 * scale))
    model, read = Recognizer().fit([*SHAPES[:3], lopsided()], [*NAMES[:3], "it"]), Pyramid.of
    monkeypatch.setattr(Pyramid, "of", lambda image, *_: searched.append(max(image.shape)) or read(image))
    (match,) = model.recognize([shot(scene)])
    assert match.label == "it" and pose_error(lopsided(), match.pose, pose) < 0.5 * scale
    assert searched == [1280]


@pytest.mark.parametrize("is_plain_bar", [True, False])
def test_a_part_that_touches_an_unknown_object_is_named_but_a_stalk_is_not(is_plain_bar):
    needle = cv2.ellipse(np.zeros((136, 136), np.uint8), (68, 68), (60, 9), 0, 0, 360, 255, cv2.FILLED)
    example, corners = needle if is_plain_bar else BY_NAME["key"], [(150, 200), (300, 30), (600, 180), (350, 390)]
    blob = cv2.line(
        cv2.fillPoly(np.zeros((420, 640), np.uint8), [np.array(corners)], 255), (140, 200), (170, 200), 255, 4
    )
    blob[150:250, 52:152] |= cv2.resize(example, (100, 100), interpolation=cv2.INTER_AREA)
    model = Recognizer("similarity").fit([example, BY_NAME["gear"]], ["part", "gear"])
    (match,) = model.recognize([shot(np.dstack([240 - 0.7 * blob] * 3), noise=6)])
    assert match.doubtful if is_plain_bar else match.label == "part" and not match.doubtful


def test_a_covered_look_alike_is_told_by_what_is_in_view():
    def face(number):
        picture = card(0, (210, 300))
        picture[8:50, 10:60], picture[60:290, 105:200] = (250, 250, 250), card(number, (210, 300))[40:270, 60:155]
        return cv2.putText(picture, "AX"[number - 1], (18, 42), 0, 1.3, (20, 20, 20), 3, cv2.LINE_AA)

    scene = np.pad(face(1), ((40, 40), (100, 90), (0, 0)), constant_values=120)
    scene[20:360, 205:390] = (235, 230, 220)
    assert names_in(Recognizer(whole_examples=True).fit([face(1), face(2)], ["a", "x"]), shot(scene)) == ["a"]


@pytest.mark.parametrize("side", [40, 64, 160])
def test_a_masked_print_has_keypoints_however_small_it_is(side):
    mask = cv2.circle(np.zeros((side, side), np.uint8), (side // 2,) * 2, side // 2 - 2, 255, -1)
    indexes = Recognizer().fit([np.dstack([cv2.resize(card(3), (side, side)), mask])], ["print"])._indexes
    assert len(KeypointProposer.describe(indexes.library.template((0, False)), indexes.allowed)["frames"]) > 30
