"""Nothing is reported that is plainly something else, and each refusal has its reason."""

import csv
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from sklearn.datasets import load_sample_image

from invrec import Recognizer, load_model, save_model
from invrec.search.base import Request
from invrec.search.scene.decide.weights import OBJECTIONS, TABLE
from invrec.search.scene.verify import features

from commands import invrec, records
from helpers import BY_NAME, ROOT, laid, lettered, names_in, part_at, sheet, shot, street

UPRIGHT = {"group": "similarity", "scale_range": (0.95, 1.05), "max_rotation": 2}
RED, GREEN = (200, 40, 40), (40, 150, 60)
BLUE = {"face": (40, 90, 200), "ink": (245, 245, 245)}


def text(words, size, at=(4, 15), scale=0.5, ink=(20, 20, 20), paper=(240, 240, 240)):
    image = np.full((size[1], size[0], 3), paper, np.uint8)
    for row, line in enumerate(words.split("\n")):
        cv2.putText(image, line, (at[0], at[1] + 22 * row), cv2.FONT_HERSHEY_SIMPLEX, scale, ink, 1, cv2.LINE_AA)
    return image


def button(caption, face=(215, 215, 215), ink=(20, 20, 20)):
    image = cv2.rectangle(text(caption, (96, 28), (20, 19), ink=ink, paper=face), (0, 0), (95, 27), (90, 90, 90))
    return np.pad(image, ((3, 3), (3, 3), (0, 0)), constant_values=245)


def screen(*buttons):
    return np.pad(np.hstack(buttons), ((40, 40), (20, 20), (0, 0)), constant_values=245)


def objections(model, image):
    return [match._objection for match in model._survey(image, Request(most_rejected=5))[1]]


@pytest.mark.parametrize(
    ("options", "colours"), [({}, {}), (UPRIGHT, {}), ({}, BLUE), (UPRIGHT, BLUE), ({"background": "plain"}, BLUE)]
)
def test_a_caption_decides_a_button(options, colours):
    model = Recognizer(**options).fit([button("Start", **colours)], ["start"])
    others = [button(caption, **colours) for caption in ("Stop", "Print", "Quit")]
    assert model.find(screen(*others)) == []
    (match,) = model.find(screen(*others, button("Start", **colours)))
    assert match.map([0, 0]) == pytest.approx((20 + 3 * 102, 40), abs=0.5) and match.score > 0.95 and not match.doubtful
    (guess,) = model.recognize([screen(others[0])])
    assert guess.doubtful and guess.score < 0.3


@pytest.mark.parametrize(("wanted", "other", "size"), [("Submit", "Search", 17), ("Upload", "Update", 12)])
def test_another_caption_is_not_excused_as_noise_where_the_frame_is_faint(wanted, other, size):
    def dark(caption):
        image = Image.new("RGB", (6 * size + 7, 2 * size + 9), (40, 40, 40))
        pen = ImageDraw.Draw(image)
        pen.rounded_rectangle((3, 3, 6 * size + 3, 2 * size + 5), 4, (70, 70, 70), (110, 110, 110))
        pen.text((3 * size + 3, size + 4), caption, (235, 235, 235), ImageFont.load_default(size), "mm")
        return np.asarray(image)

    model = Recognizer(**UPRIGHT).fit([dark(wanted)], [wanted])
    images = [np.pad(dark(caption), ((30, 30), (30, 30), (0, 0)), "edge") for caption in (wanted, other)]
    assert [len(model.find(image)) for image in images] == [1, 0]


@pytest.mark.parametrize("options", [{}, UPRIGHT])
def test_a_word_is_found_only_where_it_stands(options):
    page = text("Please order the other folder\nbefore older orders are sold\nand hold your border", (300, 76))
    model = Recognizer(**options).fit([text("under", (54, 21))], ["under"])
    assert model.find(page) == []
    assert len(model.find(np.vstack([page, text("kept under glass", (300, 24))]))) == 1


def test_a_stroke_of_a_known_symbol_is_not_also_a_simpler_one():
    def symbol(*bars):
        image = np.full((60, 44), 230, np.uint8)
        for x0, y0, x1, y1 in bars:
            image[y0:y1, x0:x1] = 30
        return cv2.GaussianBlur(image, (0, 0), 0.6)

    colon = (30, 8, 35, 27), (30, 32, 35, 52)
    box = symbol(*colon, (8, 8, 13, 27), (8, 32, 13, 52), (15, 5, 28, 9), (15, 51, 28, 55))
    model = Recognizer(**UPRIGHT).fit([symbol(*colon), box], ["colon", "box"])
    assert names_in(model, np.pad(np.hstack([box, symbol(*colon), box]), 20, "edge")) == ["box", "box", "colon"]


def test_a_button_is_found_within_a_known_dialog():
    dialog = text("Discard the draft?\nThis cannot be undone.", (260, 130), (12, 24))
    dialog[84:118, 140:242] = button("Keep")
    model = Recognizer(**UPRIGHT).fit([dialog, button("Keep")], ["dialog", "keep"])
    assert names_in(model, np.pad(dialog, ((30, 30), (30, 30), (0, 0)), constant_values=120)) == ["dialog", "keep"]


def test_a_printed_label_is_not_found_in_specks_too_small_to_hold_its_print():
    label = np.pad(
        text("FRAGILE 220 V\nLot 4471 B", (130, 50), (6, 19), paper=(230, 210, 160)), ((12, 12), (12, 12), (0, 0))
    )
    board = np.full((200, 300, 3), 110, np.uint8)
    for number in range(12):
        box = (30 + 48 * (number % 6), 60 + 80 * (number // 6)), (14 + number, 6 + number // 3), 25 * number
        cv2.fillConvexPoly(board, np.int32(16 * cv2.boxPoints(box)), (230, 210, 160), cv2.LINE_AA, 4)
    assert Recognizer().fit([shot(label)], ["label"]).find(shot(board)) == []


def key_in(paint, ground=None):
    return shot(laid(sheet() if ground is None else ground, BY_NAME["key"], part_at((240, 160)), paint))


@pytest.mark.parametrize("ground", [None, street()], ids=["plain", "clutter"])
def test_another_hue_is_no_match_but_a_cast_and_a_grey_image_are(ground):
    model = Recognizer().fit([key_in(RED)], ["key"])
    assert model.find(key_in(GREEN, ground)) == [] and OBJECTIONS["colour"] in objections(model, key_in(GREEN, ground))
    for light in ((1, 0.8, 0.55), (0.6, 0.8, 1)):
        assert names_in(model, np.uint8(key_in(RED, ground) * light)) == ["key"]
    assert names_in(model, key_in((30, 70, 30), ground)[..., 1]) == ["key"]
    assert names_in(model.set_params(colour="any"), key_in(GREEN, ground)) == ["key"]


def test_a_background_of_the_objects_own_hue_does_not_pass_for_a_cast():
    def on_blue(paint):
        return shot(laid(sheet((60, 70, 90)), BY_NAME["key"], part_at((240, 160), 30), paint))

    model = Recognizer().fit([on_blue((235, 205, 60))], ["key"])
    assert names_in(model, on_blue((225, 200, 70))) == ["key"] and model.find(on_blue((120, 170, 230))) == []


def test_a_model_from_before_the_colour_option_goes_on_taking_any_colour():
    model = load_model(ROOT / "tests/models/format-3/inked.invrec")
    save_model(model, "again.invrec")
    for each in (model, load_model("again.invrec")):
        assert (each.colour, each.polarity) == ("any", "any")


def test_the_report_says_why_each_candidate_was_turned_down():
    Path("examples").mkdir()
    Image.fromarray(button("Start", GREEN)).save("examples/start.png")
    Image.fromarray(screen(button("Start", RED), button("Quit", GREEN))).save("screen.png")
    invrec("train", "examples", "-o", "m")
    assert records(invrec("find", "m", "screen.png", "--json", "--report", "found.html")) == []
    reasons = Path("found.html").read_text("utf-8").replace("&#39;", "'").split(", because ")[1:]
    assert any(each.startswith(OBJECTIONS["colour"]) for each in reasons)
    assert any(
        each.startswith(OBJECTIONS[test]) for each in reasons for test in ("marks", "likeness", "detail", "exactness")
    )
    assert len(records(invrec("find", "m", "screen.png", "--json", "--colour", "any"))) == 1


def test_every_test_in_the_table_has_its_reason_and_every_feature_its_definition():
    rows = list(csv.DictReader(TABLE.read_text().splitlines()))
    page = (ROOT / "docs/calibration.md").read_text("utf-8") + features.__doc__
    assert {row["test"] for row in rows} == set(OBJECTIONS)
    assert [row["feature"] for row in rows if f"`{row['feature']}`" not in page] == []


def test_clutter_between_the_arms_of_a_plain_copy_does_not_lower_its_score():
    scene, mask = load_sample_image("china.jpg").copy(), BY_NAME["bracket"] > 127
    scene[230 : 230 + len(mask), 400 : 400 + mask.shape[1]][mask] = (250, 200, 0)
    (match,) = Recognizer().fit([BY_NAME["bracket"]], ["bracket"]).find(scene)
    assert match.score > 0.95


def test_other_words_on_a_page_of_worn_print_are_not_reported_by_default():
    rng, page = np.random.default_rng(2), np.full((300, 760), 225, np.uint8)
    words = ["".join(rng.choice(list("mnuheadlr"), 8)) for _ in range(40)]
    words[7] = words[22] = words[33] = "mundlehr"
    for number, word in enumerate(words):
        page = lettered(page, word, (10 + 150 * (number % 5), 30 + 36 * (number // 5)), 26, 40)
    page = shot(page + cv2.GaussianBlur(rng.normal(0, 70, page.shape), (0, 0), 1.2), noise=6, softness=1.0)
    found = Recognizer().fit([page[42:74, 306:440]], ["word"]).find(page)
    assert sorted(5 * int(match.centre[1] // 36) + int(match.centre[0] // 150) for match in found) == [7, 22, 33]


@pytest.mark.parametrize(("body", "ink"), [((0, 0, 0), (255, 255, 255)), ((20, 60, 200), (255, 255, 255))])
@pytest.mark.parametrize("is_bled", [False, True])
def test_an_icon_is_not_found_in_the_bare_letter_that_it_bears(body, ink, is_bled):
    """Under its transparent part a file holds black, or else the icon's own colour."""
    drawing = Image.new("RGBA", (256, 256), (*(body if is_bled else (0, 0, 0)), 0))
    ImageDraw.Draw(drawing).ellipse((16, 16, 240, 240), (*body, 255))
    ImageDraw.Draw(drawing).text((128, 128), "R", (*ink, 255), ImageFont.load_default(150), "mm")
    icon = cv2.resize(np.asarray(drawing), (64, 64), interpolation=cv2.INTER_AREA)
    page = Image.new("RGB", (500, 300), (70, 70, 70))
    ImageDraw.Draw(page).text((20, 20), "R    Room   R  12", ink, ImageFont.load_default(38))
    page.paste(Image.fromarray(icon), (400, 200), Image.fromarray(icon))
    (match,) = Recognizer().fit([icon], ["icon"]).find(np.asarray(page))
    np.testing.assert_allclose(match.centre, (431.5, 231.5), atol=1)


def rounded_button(caption, face):
    drawing = Image.new("RGBA", (400, 160))
    ImageDraw.Draw(drawing).rounded_rectangle((8, 8, 392, 152), 24, (*face, 255))
    ImageDraw.Draw(drawing).text((200, 80), caption, "white", ImageFont.load_default(72), "mm")
    return drawing.resize((100, 40), Image.LANCZOS)


@pytest.mark.parametrize("options", [{}, UPRIGHT])
@pytest.mark.parametrize("is_cropped", [False, True])
def test_a_button_is_found_neither_in_its_bare_caption_nor_in_a_longer_one(options, is_cropped):
    save, saved = (rounded_button(caption, (30, 100, 220)) for caption in ("Save", "Saved"))
    screen = Image.new("RGB", (600, 300), (45, 45, 45))
    ImageDraw.Draw(screen).text((30, 30), "Save your work.   Saved   Save", "white", ImageFont.load_default(18))
    screen.paste(save, (400, 200), save)
    screen.paste(saved, (100, 200), saved)
    example = screen.crop((396, 196, 504, 244)) if is_cropped else save
    (match,) = Recognizer(**options).fit([np.asarray(example)], ["save"]).find(np.asarray(screen))
    np.testing.assert_allclose(match.centre, (449.5, 219.5), atol=1)
