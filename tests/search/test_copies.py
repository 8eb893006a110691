"""Every copy of an example is found, and nothing else."""

import cv2
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw

from invrec import Recognizer, load_model, save_model

from helpers import (
    BY_NAME,
    NAMES,
    SHAPES,
    laid,
    lettered,
    names_in,
    part_at,
    parts,
    pose_error,
    pose_of,
    sheet,
    shot,
    street,
)

pytestmark = pytest.mark.filterwarnings("ignore::invrec.TwinClassesWarning")

UPRIGHT = {"group": "similarity", "scale_range": (0.95, 1.05), "max_rotation": 2}
WORDS = ("Open", "Close", "Print", "Search", "Replace", "Undo", "Zoom", "Export", "Quit", "Help", "Tools", "View")


def written(image, text, place, size=0.5, ink=(20, 20, 20)):
    return cv2.putText(image, text, place, cv2.FONT_HERSHEY_SIMPLEX, size, ink, 1, cv2.LINE_AA)


def page():
    rng, image = np.random.default_rng(0), np.full((240, 360, 3), 250, np.uint8)
    for row in range(11):
        written(image, "".join(rng.choice(list("abcdefghkmprstwxyzABDEGKRS2345  "), 38)), (6, 20 + 20 * row))
    return image


def screen():
    image = np.full((240, 360, 3), 240, np.uint8)
    for number, (shape, word) in enumerate(zip(SHAPES, WORDS, strict=False)):
        x, y, side = 12 + 88 * (number % 4), 10 + 76 * (number // 4), 12 + 3 * number
        cover = cv2.resize(shape, (side, side), interpolation=cv2.INTER_AREA)[..., None] / 255
        image[y : y + side, x : x + side] = 240 * (1 - cover) + cover * (20 * number, 90, 220 - 15 * number)
        written(image, word, (x, y + 62), 0.4)
    return image


IMAGES = {"temple": street(0, (360, 240)), "flower": street(1, (360, 240)), "page": page(), "screen": screen()}


@st.composite
def crops(draw, kind=None):
    """An image, and a box in it that shows a corner and that nothing else in it resembles."""
    image = IMAGES[kind or draw(st.sampled_from(sorted(IMAGES)))]
    rng, grey = np.random.default_rng(draw(st.integers(0, 10**6))), cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    for corner in rng.permutation(cv2.goodFeaturesToTrack(grey, 100, 0.05, 8)[:, 0]):
        size = rng.integers(14, 70, 2)
        (x, y), (right, bottom) = (corner - size // 2).astype(int), (corner - size // 2).astype(int) + size
        if min(x, y) >= 0 and right <= 360 and bottom <= 240 and grey[y:bottom, x:right].std() > 20:
            fit = cv2.matchTemplate(grey, grey[y:bottom, x:right], cv2.TM_CCOEFF_NORMED)
            fit[max(y - 4, 0) : y + 5, max(x - 4, 0) : x + 5] = 0
            if fit.max() < 0.85:
                return image, image[y:bottom, x:right], np.array([x, y])
    return assume(False)


def is_at(match, crop, corner):
    middle = np.array(crop.shape[1::-1]) / 2
    return np.linalg.norm(match.map(middle) - middle - corner) < 0.5


@settings(max_examples=40)
@given(crops(), st.sampled_from([{}, {"group": "projective"}, {"whole_examples": True}, UPRIGHT]))
def test_an_exact_copy_is_found_and_ranks_first(cut, options):
    image, crop, corner = cut
    found = Recognizer(**options).fit([crop], ["it"]).find(image)
    assert found and is_at(found[0], crop, corner) and found[0].score > 0.9 and not found[0].doubtful
    assert found[0].visible > 0.9


@settings(max_examples=15)
@given(crops(), st.sampled_from([{}, UPRIGHT]))
def test_an_exact_copy_under_a_round_mask_is_found(cut, options):
    image, crop, corner = cut
    half = [side // 2 for side in crop.shape[1::-1]]
    disc = cv2.ellipse(np.zeros(crop.shape[:2], np.uint8), half, np.subtract(half, 1).tolist(), 0, 0, 360, 255, -1)
    assert any(
        is_at(match, crop, corner) for match in Recognizer(**options).fit([np.dstack([crop, disc])], [0]).find(image)
    )


@settings(max_examples=16)
@given(crops("screen"), st.sampled_from([0.8, 1.25, 1.5, 2]))
def test_an_exact_copy_is_found_on_a_zoomed_screen(cut, zoom):
    image, crop, corner = cut
    zoomed = cv2.resize(image, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC if zoom > 1 else cv2.INTER_AREA)
    middle = np.array(crop.shape[1::-1]) / 2
    found = Recognizer(**UPRIGHT | {"scale_range": (0.75, 2.1)}).fit([crop], [0]).find(zoomed)
    assert any(np.linalg.norm(match.map(middle) - ((middle + corner + 0.5) * zoom - 0.5)) < zoom for match in found)


@pytest.mark.parametrize("side", [12, 14, 16])
def test_a_tiny_crop_is_found(side):
    crop = IMAGES["screen"][9 : 9 + side, 11 : 11 + side]
    assert is_at(Recognizer(**UPRIGHT).fit([crop], [0]).find(IMAGES["screen"])[0], crop, (11, 9))


def test_an_exact_copy_of_a_bare_corner_is_found_and_named():
    drawing = np.pad(cv2.fillPoly(np.zeros((90, 120), np.uint8), [np.array([(5, 5), (110, 30), (40, 85)])], 255), 30)
    model = Recognizer().fit([drawing[104:122, 60:80]], ["corner"])
    for match in (model.find(drawing)[0], *model.recognize([drawing])):
        np.testing.assert_allclose(match.map([10, 9]), (70, 113), atol=0.5)


def test_an_exact_copy_is_found_among_many_corners_that_the_sweep_scores_alike():
    drawing = np.full((400, 820), 255, np.uint8)
    for n, greys in enumerate(np.random.default_rng(2).integers(0, 150, (20, 3))):
        x = 20 + 40 * n
        drawing[20:380, x : x + 2], drawing[60:100, x + 6], drawing[100, x + 6 : x + 34] = greys
    crop = drawing[88:109, 498:515]
    assert any(is_at(match, crop, (498, 88)) for match in Recognizer().fit([crop], ["corner"]).find(drawing))


def test_tiny_crops_of_a_busy_texture_are_found_though_their_enlargements_fit_everywhere():
    noise = np.random.default_rng(0).normal(size=(500, 700))
    texture = cv2.normalize(cv2.GaussianBlur(noise, (0, 0), 2), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    corners = [(41 + 53 * n, 31 + 37 * n) for n in range(12)]
    pieces = [texture[y : y + 17 + n, x : x + 19 + n] for n, (x, y) in enumerate(corners)]
    found = Recognizer().fit(pieces, range(12)).find(texture)
    assert {match.label for match in found if is_at(match, pieces[match.label], corners[match.label])} == set(range(12))


def test_an_exact_copy_comes_before_a_near_one_with_darker_lines():
    drawing = np.full((200, 420), 255, np.uint8)
    for n in range(10):
        x = 20 + 40 * n
        drawing[60:140, x : x + 2], drawing[60:100, x + 6] = 140 - 14 * n, 14 * n
        drawing[100, x + 6 : x + 28] = 14 * (3 * n % 10)
    crop = drawing[88:109, 138:155]
    assert is_at(Recognizer().fit([crop], ["corner"]).find(drawing)[0], crop, (138, 88))


def test_a_shape_on_a_plain_background_is_not_named_by_one_of_its_parts():
    def leaf(zigzag):
        cover = np.zeros((220, 560), np.uint8)
        for n in range(4):
            x, y = 10 + 125 * n, 30 + zigzag * (n % 2)
            cover[y : y + 136, x : x + 136] |= BY_NAME["gear"]
        return cv2.line(cover, (70, 100), (455, 100 + zigzag), 255, 12)

    model = Recognizer("similarity", method="template").fit([BY_NAME["gear"], leaf(0)], ["leaflet", "leaf"])
    assert model.predict([shot(np.dstack([240 - 0.7 * leaf(8)] * 3))]).tolist() == ["leaf"]


def test_markers_that_differ_only_in_their_holes():
    family = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_5X5_50)
    markers = [np.pad(cv2.aruco.generateImageMarker(family, n, 98), 14, constant_values=255) for n in range(16)]
    model = Recognizer("projective").fit(markers[:8], range(8))
    solid, pose = np.full((126, 126), 255, np.uint8), pose_of(30, 0.7, 0.6, centre=(63, 63), to=(240, 160))
    found = [names_in(model, shot(laid(street(), solid, pose, each[..., None].repeat(3, 2)))) for each in markers]
    assert found == [[str(n)] for n in range(8)] + [[]] * 8


def test_a_shiny_part_is_not_taken_for_another_object():
    rows, columns = np.mgrid[:136, :136]
    for period in (12, 18, 24):
        steel = (130 + 70 * np.sin(columns / period + rows / 24))[..., None].repeat(3, 2)
        assert names_in(parts(), shot(laid(sheet(), BY_NAME["key"], part_at((240, 160), 30, 1.3), steel))) == ["key"]


def table(seed):
    """Three parts on a photograph, and their turns and scales."""
    rng, scene, truth = np.random.default_rng(seed), street(1), {}
    for place, name in zip(
        (85, 240, 395), rng.choice(["key", "saw", "gear", "spanner", "flag"], 3, False), strict=True
    ):
        truth[str(name)] = rng.uniform(-40, 40), rng.uniform(0.72, 0.88)
        scene = laid(scene, BY_NAME[name], part_at((place, rng.uniform(80, 240)), *truth[name]), (170, 200, 250))
    return shot(scene), truth


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.lists(crops("page"), min_size=1, max_size=3))
def test_an_example_of_something_else_loses_no_part(seed, others):
    scene, truth = table(seed)
    model = Recognizer().fit([BY_NAME[name] for name in truth], list(truth))
    assert names_in(model, scene) == sorted(truth)
    unused = [name for name in NAMES.tolist() if name not in truth]
    model.partial_fit(
        [crop for _, crop, _ in others] + [BY_NAME[name] for name in unused], ["text"] * len(others) + unused
    )
    assert names_in(model, scene) == sorted(truth)


@settings(max_examples=12)
@given(crops("screen"), st.lists(crops("page"), min_size=1, max_size=4))
def test_an_example_of_something_else_loses_no_copy(cut, others):
    _, crop, corner = cut
    model = Recognizer(method="template").fit([crop, *(each for _, each, _ in others)], range(1 + len(others)))
    found = model.find(np.vstack([IMAGES["screen"], IMAGES["page"]]))
    assert any(match.label == 0 and is_at(match, crop, corner) for match in found)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1.005, 1.05, 1.5]), st.sampled_from([0.5, 10, 90]))
def test_narrower_limits_that_an_object_meets_do_not_lose_it(seed, factor, degrees):
    scene, truth = table(seed)
    name, (angle, scale) = next(iter(truth.items()))
    for limits in ({}, {"scale_range": (scale / factor, scale * factor), "max_rotation": abs(angle) + degrees}):
        assert names_in(Recognizer(**limits).fit([BY_NAME[name]], [name]), scene) == [name]


@pytest.mark.parametrize("options", [{}, UPRIGHT])
def test_hundreds_of_tiny_icons_of_two_kinds(options):
    icons = [cv2.resize(BY_NAME[name], (12, 12), interpolation=cv2.INTER_AREA) for name in ("flag", "moon")]
    kinds = np.random.default_rng(0).random((14, 16)) < 0.05
    grid = 245 - np.block([[np.pad(icons[int(kind)], 5) for kind in row] for row in kinds]) // 2
    model = Recognizer(**options).fit([245 - np.pad(icon, 2) // 2 for icon in icons], ["flag", "moon"])
    scene = np.hstack([np.dstack([grid] * 3), street(0, (100, len(grid)))])
    assert names_in(model, scene) == ["flag"] * (~kinds).sum() + ["moon"] * kinds.sum()


def test_a_crop_that_is_cut_out_badly_keeps_its_box_and_is_saved_both_ways():
    chip = np.full((44, 90, 3), 40, np.uint8)
    chip[10:34, 8:30], chip[10:34, 30:80] = 230, 47
    written(chip, "R47", (36, 28), 0.5, (62, 62, 62))
    chip[:, 84:86] = 60
    scene = street(1).copy()
    scene[100:144, 200:290] = chip
    save_model(Recognizer().fit([chip], ["chip"]), "chip.invrec")
    (match,) = load_model("chip.invrec").find(scene)
    np.testing.assert_allclose(match.box, (199.5, 99.5, 289.5, 143.5), atol=0.6)
    np.testing.assert_allclose(match.centre, (244.5, 121.5), atol=0.6)


def test_an_example_in_a_turned_box_with_some_background():
    photograph = shot(laid(sheet(), BY_NAME["key"], part_at((240, 160)), (60, 62, 70)))
    centre, sides, angle = cv2.minAreaRect(cv2.findNonZero(np.uint8(photograph[..., 0] < 140)))
    box = np.int32(cv2.boxPoints((centre, np.add(sides, 8).tolist(), angle)))
    example = np.dstack([photograph, cv2.fillPoly(np.zeros((320, 480), np.uint8), [box], 255)])
    scene = shot(laid(street(1), BY_NAME["key"], part_at((130, 170), 200), (235, 235, 235)))
    (match,) = Recognizer().fit([example], ["key"]).find(scene)
    assert abs(match.angle) == pytest.approx(175, abs=1)


def test_a_symbol_is_found_wherever_the_ruled_lines_cross_it():
    paper = np.full((150, 420), 255, np.uint8)
    for row in range(40, 120, 18):
        paper[row : row + 2] = 0
    symbol = 255 - cv2.resize(BY_NAME["moon"], (44, 44), interpolation=cv2.INTER_AREA)
    corners = [(20 + 65 * number, 34 + 5 * number) for number in range(6)]
    for x, y in corners:
        np.minimum(paper[y : y + 44, x : x + 44], symbol, out=paper[y : y + 44, x : x + 44])
    found = Recognizer(**UPRIGHT).fit([paper[34:78, 20:64]], ["moon"]).find(paper)
    np.testing.assert_allclose(sorted(match.map([0, 0]).tolist() for match in found), corners, atol=1)


def valve(*extras):
    lines = [[(6, 16), (54, 44), (54, 16), (6, 44), (6, 16)], *extras]
    return 255 - cv2.polylines(
        np.zeros((60, 60), np.uint8), [np.array(line) for line in lines], False, 255, 2, cv2.LINE_AA
    )


def test_a_symbol_that_contains_a_simpler_one_is_named_as_the_fuller():
    examples = {"gate": valve(), "needle": valve([(30, 30), (30, 4)], [(20, 4), (40, 4)])}
    # The stem is drawn a little differently, so the simpler symbol is the more exact copy.
    drawing = np.pad(np.hstack([valve(), valve([(30, 30), (31, 4)], [(21, 5), (42, 5)])]), 30, constant_values=255)
    drawing[59:61, :36] = drawing[59:61, 84:96] = drawing[59:61, 144:] = 0
    found = Recognizer().fit(list(examples.values()), list(examples)).find(drawing)
    assert [match.label for match in sorted(found, key=lambda match: match.centre[0])] == ["gate", "needle"]


def button(text, colour=(40, 110, 220)):
    image = cv2.rectangle(np.full((44, 128, 3), 245, np.uint8), (4, 4), (123, 39), colour, cv2.FILLED)
    return written(image, text, (38, 28), 0.6, (255, 255, 255))


def column(*images):
    return np.pad(np.vstack(images), ((20, 20), (20, 20), (0, 0)), constant_values=245)


@pytest.mark.parametrize("background", ["auto", "any"])
def test_the_exact_copy_of_a_button_comes_before_those_with_other_letters(background):
    model = Recognizer(whole_examples=True, background=background).fit([button("Save")], ["save"])
    found = model.find(column(*map(button, ("Sane", "Sent", "Save", "Wave"))))
    assert found[0].centre[1] == pytest.approx(20 + 2.5 * 44, abs=1)


@pytest.mark.parametrize("background", ["auto", "any"])
def test_a_grey_icon_and_a_blue_one_are_two_classes(background):
    on, off = button("Wifi"), button("Wifi", (140, 140, 140))
    model = Recognizer(background=background).fit([on, off], ["on", "off"])
    assert [m.label for m in sorted(model.find(column(off, on)), key=lambda m: m.centre[1])] == ["off", "on"]
    assert names_in(model, column(off)) == ["off"]


def card(number):
    """Cards of one family: a frame and a caption, round a piece of a photograph."""
    face = cv2.rectangle(np.full((170, 120, 3), (230, 200, 120), np.uint8), (5, 5), (114, 164), (60, 30, 20), 3)
    face[30:110, 15:105] = street(0)[110 + 85 * (number // 4) :, 30 + 100 * (number % 4) :][:80, :90]
    for row, text in enumerate(("RARE CARD", "Draw two more", "and then pass")):
        written(face, text, (14, (23, 130, 150)[row]), 0.38)
    return face


@pytest.mark.parametrize("background", [street(1), sheet((40, 60, 50))], ids=["clutter", "plain"])
def test_an_unknown_card_of_a_known_family_gets_no_name(background):
    model = Recognizer(whole_examples=True).fit([card(number) for number in range(5)], range(5))
    pose, solid = pose_of(20, 1.3, centre=(60, 85), to=(240, 160)), np.full((170, 120), 255, np.uint8)
    known, unknown = (shot(laid(background, solid, pose, card(number))) for number in (2, 6))
    assert names_in(model, known) == ["2"] and model.find(unknown) == []
    (guess,) = model.recognize([unknown])
    assert guess.doubtful and guess.score < 0.3


def domino(*pips):
    face = cv2.rectangle(np.full((170, 120, 3), 240, np.uint8), (3, 3), (116, 166), (30, 30, 30), 2)
    for x, y in [*((x, y) for x in (22, 98) for y in (25, 65, 105, 145)), *pips]:
        cv2.fillPoly(face, [np.array([(x, y - 13), (x + 11, y + 9), (x - 11, y + 9)])], (170, 20, 30), cv2.LINE_AA)
    return face


def test_marks_that_have_moved_make_another_object_and_a_cover_from_one_side_does_not():
    model = Recognizer(whole_examples=True).fit([domino((60, 85))], ["nine"])
    pose, solid = pose_of(-15, 1.3, centre=(60, 85), to=(240, 160)), np.full((170, 120), 255, np.uint8)
    nine, ten = (laid(street(1), solid, pose, domino(*pips)) for pips in ([(60, 85)], [(60, 45), (60, 125)]))
    nine[:, 285:] = street(0)[:, 285:]
    assert names_in(model, shot(nine)) == ["nine"] and model.find(shot(ten)) == []


def test_a_typed_letter_is_not_taken_for_a_detailed_seal():
    seal = np.zeros((400, 400), np.uint8)
    for radius in range(110, 195, 9):
        cv2.circle(seal, (200, 200), radius, 255, 5, cv2.LINE_AA)
    letter = written(np.full((90, 200, 3), 255, np.uint8), "o  O  o  O", (20, 50), 0.55)
    assert Recognizer().fit([255 - seal], ["seal"]).find(letter) == []


def test_strong_perspective_is_not_dragged_towards_the_frontal_view():
    cover = street(0)[40:280, 60:380]
    pose = pose_of(10, 0.75, p=(0.0024, 0.0006), centre=(160, 120), to=(270, 180))
    scene = shot(laid(street(1, (480, 400)), np.full((240, 320), 255, np.uint8), pose, cover))
    (match,) = Recognizer("projective").fit([cover], ["cover"]).find(scene)
    assert pose_error(np.ones((240, 320)), match.pose, pose) < 0.3


@pytest.mark.parametrize(
    ("dtype", "where", "value"),
    [
        (np.uint16, np.s_[10, 10], 65535),
        (np.uint16, np.s_[:, :40], 65535),
        (np.float32, np.s_[:30], -9999),
        (np.float32, np.s_[200:203, 5:9], -3e38),
        (np.uint8, np.s_[10, 10], 255),
    ],
)
def test_a_hot_pixel_or_a_no_data_value_changes_nothing(dtype, where, value):
    clean = cv2.cvtColor(
        shot(laid(street(1), BY_NAME["key"], part_at((200, 170)), (250, 250, 250))), cv2.COLOR_RGB2GRAY
    )
    clean = clean // 14 if dtype is np.uint8 else clean.astype(dtype) * 4
    spoilt = clean.copy()
    spoilt[where] = value
    (first,), (second,), (named,) = parts().find(clean), parts().find(spoilt), parts().recognize([spoilt])
    assert first.label == second.label == named.label == "key"
    np.testing.assert_allclose([second.pose, named.pose], [first.pose] * 2, atol=0.1)


def test_a_saturated_part_in_the_dark_is_not_no_data():
    dark = np.random.default_rng(0).integers(90, 110, (200, 200)).astype(np.uint16)
    dark[30:166, 30:166][BY_NAME["key"] > 127] = 65535
    assert names_in(parts(), dark) == ["key"]


@pytest.mark.parametrize("turns", [0, 1])
def test_a_strip_from_a_line_camera(turns):
    strip = sheet(size=(34_000, 40))
    strip[:, 33_000:33_100] = laid(sheet(size=(100, 40)), BY_NAME["key"], part_at((50, 20), 0, 0.3), (60, 62, 70))
    model = Recognizer(background="any").fit([BY_NAME["key"]], ["key"])
    assert names_in(model, np.rot90(shot(strip), turns)) == ["key"]


def test_an_example_that_fills_the_image_is_wholly_visible_and_a_cut_off_one_is_not():
    model = Recognizer(whole_examples=True).fit([IMAGES["screen"]], ["screen"])
    (whole,), (part,) = model.find(IMAGES["screen"]), model.find(IMAGES["screen"][:, :260])
    assert whole.visible > 0.95 and 0.5 < part.visible < 0.85


def folder_icon(body=(4, 48, 188, 170), emblem=None):
    icon = Image.new("RGBA", (192, 192))
    draw = ImageDraw.Draw(icon)
    draw.rounded_rectangle((4, 24, 80, 70), 10, fill=(120, 170, 215))
    draw.rounded_rectangle(body, 10, fill=(160, 200, 230), outline=(70, 110, 160), width=3)
    if emblem:
        draw.ellipse(emblem, fill=(70, 110, 160))
    return icon.resize((48, 48), Image.LANCZOS)


@pytest.mark.parametrize("options", [{}, UPRIGHT])
def test_a_cropped_icon_is_found_on_other_parts_of_a_wallpaper_and_its_look_alikes_are_not(options):
    patches = np.random.default_rng(0).integers(0, 170, (21, 32, 3), np.uint8)
    desktop = Image.fromarray(patches).resize((640, 427), Image.NEAREST).convert("RGBA")
    places = [(150, 120), (40, 40), (500, 40), (40, 330), (520, 200), (300, 350)]
    for place in places:
        desktop.alpha_composite(folder_icon(), place)
    desktop.alpha_composite(folder_icon(emblem=(80, 95, 112, 127)), (300, 20))
    desktop.alpha_composite(folder_icon(body=(4, 48, 140, 188)), (520, 330))
    screen = np.asarray(desktop)[..., :3]
    found = Recognizer(**options).fit([screen[116:172, 146:202]], ["folder"]).find(screen)
    errors = np.abs(np.array(places)[:, None] - [match.map([4, 4]) for match in found]).max(2).min(0)
    # The wallpaper's own edges pull one of the fits aside.
    assert len(found) >= len(places) - 1 and errors.max() < 1.5


def test_an_exact_copy_is_found_under_a_round_mask_that_cuts_through_print():
    screen = np.full((120, 260, 3), (130, 100, 70), np.uint8)
    screen = cv2.line(
        lettered(screen, "File Settings Help", (10, 58), 15, (255, 255, 255)), (0, 62), (260, 62), (255,) * 3, 2
    )
    disc = cv2.ellipse(np.zeros((20, 25), np.uint8), (12, 10), (11, 9), 0, 0, 360, 255, -1)
    matches = Recognizer(**UPRIGHT).fit([np.dstack([screen[47:67, 36:61], disc])], [0]).find(screen)
    np.testing.assert_allclose(matches[0].map((0, 0)), (36, 47), atol=0.5)
