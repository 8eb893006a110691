"""Packed trays, whole pages, shop pictures and loose masks."""

import cv2
import numpy as np
import pytest

from invrec import Recognizer, load_model, save_model
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.propose.keypoints import KeypointProposer

from helpers import BY_NAME, card, laid, mapped, part_at, pose_of, seen, sheet, shot, street

FIXED = {"group": "similarity", "scale_range": (0.93, 1.07)}


def tray():
    """Pills in a hexagonal packing, each with a glint of its own; and their centres."""
    rng, image = np.random.default_rng(3), np.full((250, 280, 3), (35, 40, 55), np.uint8)
    centres = np.array(
        [(40 + 30 * across + 15 * (down % 2), 40 + 26 * down) for across in range(7) for down in range(7)]
    )
    for centre in centres:
        cv2.circle(image, centre.tolist(), 14, (60, 190, 110), -1, cv2.LINE_AA)
        cv2.circle(image, (centre + rng.integers(-7, 8, 2)).tolist(), 2, (190, 240, 200), -1, cv2.LINE_AA)
    return shot(image), centres


@pytest.mark.parametrize("options", [FIXED, {}])
def test_the_pills_of_a_packed_tray_are_counted_and_none_twice(options):
    image, centres = tray()
    x, y = centres[24]
    found = Recognizer(**options).fit([image[y - 19 : y + 20, x - 19 : x + 20]], ["pill"]).find(image)
    nearest = [np.linalg.norm(centres - match.centre, axis=1) for match in found]
    assert len({each.argmin() for each in nearest}) == len(found) >= 0.96 * len(centres)
    assert np.min(nearest, 1).max() < 4


def test_the_copies_of_a_word_do_not_breed():
    rng, page = np.random.default_rng(0), np.full((330, 520), 235, np.uint8)
    words = ["den"] * 14 + list(rng.choice(["ben", "hen", "gen", "der", "dem", "don"], 50))
    for number, word in enumerate(words):
        cv2.putText(page, word, (12 + 63 * (number % 8), 30 + 40 * (number // 8)), 0, 0.8, 30, 2, cv2.LINE_AA)
    page = shot(page, noise=4)
    found = Recognizer(**FIXED, max_rotation=2).fit([page[6:38, 7:63]], ["den"]).find(page)
    assert {words[8 * int(match.centre[1] // 40) + int(match.centre[0] // 63)] for match in found} == {"den"}


def form(seed=0, is_filled=False):
    rng, image = np.random.default_rng(seed), np.full((900, 640), 250, np.uint8)
    for row in range(12):
        cv2.putText(
            image, "".join(rng.choice(list("abeghkmrswxABEKRS"), 11)), (30, 80 + 65 * row), 0, 0.7, 20, 1, cv2.LINE_AA
        )
        cv2.rectangle(image, (220, 50 + 65 * row), (600 - 50 * (row % 3), 95 + 65 * row), 20, 2)
        if is_filled:
            cv2.putText(image, f"Answer {7**row}"[:12], (230, 85 + 65 * row), 6, 1.2, 60, 2, cv2.LINE_AA)
    return image


@pytest.mark.parametrize(
    ("options", "view"), [(FIXED, {}), ({}, {"stretch": 1.03}), ({"group": "projective"}, {"p": (1e-4, -5e-5)})]
)
def test_a_blank_form_is_registered_on_its_filled_scan(options, view):
    pose = pose_of(3, centre=(320, 450), to=(326, 444), **view)
    scan = shot(255 - seen(255 - form(is_filled=True), pose, (640, 900)))
    save_model(Recognizer(**options, whole_examples=True).fit([form()], ["form"]), "m")
    (match,) = load_model("m").find(scan)
    corners = [(30, 50), (600, 50), (30, 810), (600, 810)]
    assert np.abs(match.map(corners) - mapped(pose, corners)).max() < 0.3 and not match.doubtful


def test_another_form_with_the_same_boxes_is_never_sure():
    assert all(match.doubtful for match in Recognizer(**FIXED, whole_examples=True).fit([form()], [0]).find(form(1)))


def test_a_shop_pictures_margins_are_not_the_product():
    product, picture, shelf = card(5, (110, 220)), np.full((220, 220, 3), 255, np.uint8), street(1).copy()
    picture[:, 70:180] = shelf[60:280, 200:310] = product
    (match,) = Recognizer().fit([picture], ["box"]).find(shot(shelf))
    np.testing.assert_allclose(match.box, (200, 60, 310, 280), atol=3)


def test_a_print_is_found_under_a_hand():
    note, scene = card(8, (200, 280)), street(0).copy()
    scene[20:300, 150:350] = note
    cv2.ellipse(scene, (330, 260), (130, 95), 40, 0, 360, (215, 160, 130), -1)
    assert [match.label for match in Recognizer().fit([note], ["note"]).find(shot(scene))] == ["note"]


@pytest.mark.parametrize("loose", [3, 7])
def test_a_loosely_drawn_polygon_gives_an_example_that_is_found(loose):
    example = shot(laid(sheet(size=(180, 180)), BY_NAME["key"], part_at((90, 90), 0)))
    mask = cv2.dilate(seen(BY_NAME["key"], part_at((90, 90), 0), (180, 180)), np.ones((2 * loose + 1,) * 2, np.uint8))
    scene = shot(laid(street(1), BY_NAME["key"], part_at((250, 150), 70, 1.2), (60, 200, 250)))
    (match,) = Recognizer(colour="any").fit([np.dstack([example, mask])], ["key"]).find(scene)
    np.testing.assert_allclose(match.map((90, 90)), (250, 150), atol=2)


@pytest.mark.parametrize(("example", "is_swept"), [(form(), False), (card(3, (600, 450)), True)])
def test_a_fixed_camera_sweeps_for_a_large_part_but_not_for_fine_print(example, is_swept, monkeypatch):
    calls = []
    monkeypatch.setattr(KeypointProposer, "propose", lambda *_: calls.append(1) or Candidates.none())
    Recognizer(**FIXED, whole_examples=True).fit([example], [0]).find(shot(cv2.copyMakeBorder(example, *[40] * 4, 1)))
    assert (not calls) == is_swept
