"""One scale, and what its users ask for: a region, a count, a polarity, masks and pick points."""

import csv
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

from invrec import Recognizer, load_model, save_model
from invrec.search.scene import search as scene_search
from invrec.search.scene.fit import peaks
from invrec.search.scene.propose import sweep
from invrec.search.scene.pyramid import Pyramid

from commands import invrec, records
from helpers import BY_NAME, laid, mapped, part_at, parts, pose_of, sheet, shot, street

FIXED = {"group": "similarity", "scale_range": (0.95, 1.05)}
DARK, LIGHT, GROUND = (40, 40, 40), (235, 235, 235), (135, 135, 135)
KEY = shot(laid(sheet(GROUND, (150, 150)), BY_NAME["key"], part_at((75, 75), 0), DARK))
PLACES = [(90 + 150 * (n % 3), 85 + 150 * (n // 3)) for n in range(6)]


def tray(paints=(DARK,) * 6):
    scene = sheet(GROUND)
    for number, (place, paint) in enumerate(zip(PLACES, paints, strict=True)):
        scene = laid(scene, BY_NAME["key"], part_at(place, 55 * number), paint)
    return shot(scene)


def places(matches):
    return sorted(tuple(np.rint(match.map([75, 75])).astype(int).tolist()) for match in matches)


def plate(serial):
    image = cv2.rectangle(np.full((90, 170), 200, np.uint8), (4, 4), (165, 85), 60, 2)
    cv2.putText(image, "ACME", (12, 32), cv2.FONT_HERSHEY_DUPLEX, 0.9, 30, 2, cv2.LINE_AA)
    cv2.circle(image, (145, 24), 11, 30, 2, cv2.LINE_AA)
    return cv2.putText(image, serial, (12, 74), cv2.FONT_HERSHEY_DUPLEX, 1.1, 30, 2, cv2.LINE_AA)


SERIAL = np.zeros((90, 170), bool)
SERIAL[44:82, 9:161] = True


@pytest.fixture(scope="module")
def keys():
    return Recognizer(**FIXED).fit([KEY], ["key"])


def test_the_sweep_alone_finds_every_copy(keys, monkeypatch):
    monkeypatch.delattr(scene_search.SceneSearch, "_propose")
    assert places(keys.find(tray())) == sorted(PLACES)


def test_a_textured_part_is_placed_within_hundredths_of_a_pixel():
    image, rng = cv2.GaussianBlur(street(0)[..., 1], (0, 0), 0.8), np.random.default_rng(0)
    model = Recognizer(**FIXED, whole_examples=True).fit([image[110:200, 110:230]], ["roof"])
    for _ in range(5):
        move = pose_of(rng.uniform(-180, 180), centre=(170, 155), to=130 + rng.random(2))
        (match,) = model.find(cv2.warpAffine(image, move[:2], (260, 260), flags=cv2.INTER_LANCZOS4))
        assert np.abs(match.map([60, 45]) - mapped(move, [(170, 155)])).max() < 0.04


def test_large_parts_are_found_without_a_pyramid_of_the_whole_image(monkeypatch):
    example, filled, fill = cv2.resize(KEY, None, fx=6, fy=6, interpolation=cv2.INTER_CUBIC)[..., 0], [], Pyramid._fill
    model, image = Recognizer(**FIXED).fit([example], ["key"]), np.full((2000, 3000), 135, np.uint8)
    model.find(example)
    monkeypatch.setattr(Pyramid, "_fill", lambda *given: filled.append(given[2].size) or fill(*given))
    image[700:1600, 1200:2100] = example
    (match,) = model.find(image)
    assert np.abs(match.map([450, 450]) - (1650, 1150)).max() < 0.2 and sum(filled) < image.size / 10


@pytest.mark.parametrize("options", [FIXED, {}, {"background": "any"}, {"background": "plain"}])
def test_a_region_and_a_count(options):
    model, image = Recognizer(**options).fit([KEY], ["key"]), tray()
    assert places(model.find(image, region=(180, 0, 1000, 160))) == PLACES[1:3]
    assert model.find(image, region=(150, 0, 180, 320)) == []
    assert [match.score for match in model.find(image, count=2)] == pytest.approx(
        [match.score for match in model.find(image)[:2]], abs=0.01
    )
    assert places(model.find(image, region=(0, 160, 160, 320), count=4)) == [PLACES[3]]


def test_a_region_spares_the_rest_of_the_image(keys, monkeypatch):
    sizes, build = [], Pyramid.of
    monkeypatch.setattr(Pyramid, "of", lambda image, *rest: sizes.append(image.size) or build(image, *rest))
    image = np.tile(tray(), (4, 4, 1))
    assert len(keys.find(image, region=(500, 340, 630, 470))) == 1 and sum(sizes) < image.size / 8


def work_of(monkeypatch, model, image, **request):
    """The matches, the bytes of response planes that were built, and the peaks that were fitted."""
    planes, fits, build, fit = [], [], sweep._response_planes, peaks.fitted
    with monkeypatch.context() as patch:
        patch.setattr(sweep, "_response_planes", lambda given: planes.append(given.size) or build(given))
        patch.setattr(peaks, "fitted", lambda scene, given, *rest: fits.append(len(given)) or fit(scene, given, *rest))
        return model.find(image, **request), sum(planes), sum(fits)


@pytest.mark.parametrize("options", [FIXED, {"background": "any"}])
def test_only_the_region_is_swept(options, monkeypatch):
    model, image = Recognizer(**options).fit([KEY], ["key"]), np.tile(tray(), (3, 3, 1))
    whole = work_of(monkeypatch, model, image)[1]
    found, part, _ = work_of(monkeypatch, model, image, region=(520, 360, 620, 450))
    assert places(found) == [(570, 405)] and part < whole / 8


def test_a_count_fits_few_places_and_never_searches_twice(keys, monkeypatch):
    image = np.tile(tray(), (2, 2, 1))
    every, planes, fits = work_of(monkeypatch, keys, image)
    (best,), _, few = work_of(monkeypatch, keys, image, count=1)
    assert len(every) == 24 and best.score >= 0.95 and few < fits / 4
    found, swept, fitted = work_of(monkeypatch, keys, image, count=30)
    assert places(found) == places(every) and swept == planes and fitted < 1.1 * fits


def test_a_count_goes_on_past_favourites_that_are_no_clear_copies(keys, monkeypatch):
    image, favourites = tray(), scene_search.favourite_peaks
    image[60:95, 60:95] = GROUND  # the first key is damaged, and stands for a favourite that was ill chosen

    def only_first(*given):
        chosen = favourites(*given)
        return given[1][np.hypot(*(given[1].pose[:, :2, 2] - PLACES[0]).T) < 40] if chosen else None

    monkeypatch.setattr(scene_search, "favourite_peaks", only_first)
    every = keys.find(image)
    assert places(every[-1:]) == PLACES[:1] and places(keys.find(image, count=1)) == places(every[:1])


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"region": (500, 0, 600, 100)}, "lies outside the image, of 480 x 320"),
        ({"region": (50, 50, 20, 90)}, "x0 < x1"),
        ({"region": (1, 2, 3)}, "must be a box"),
        ({"count": 0}, "count must be"),
        ({"count": 1.5}, "count must be"),
    ],
)
def test_a_bad_region_or_count(keys, request_, cause):
    with pytest.raises(ValueError, match=cause):
        keys.find(tray(), **request_)


@pytest.mark.parametrize("options", [FIXED, {}, {"background": "any"}])
def test_the_same_polarity_refuses_a_pale_gap(options):
    model, image = Recognizer(**options, polarity="any").fit([KEY], ["key"]), tray([DARK, LIGHT] * 3)
    assert places(model.find(image)) == sorted(PLACES)
    assert places(model.set_params(polarity="same").find(image)) == sorted(PLACES[::2])
    assert model.recognize([255 - KEY])[0].doubtful and not model.recognize([KEY])[0].doubtful


def test_by_default_a_photograph_keeps_its_polarity_only_under_a_fixed_camera_and_a_mask_never():
    image = tray([DARK, LIGHT] * 3)
    assert places(Recognizer(**FIXED).fit([KEY], ["key"]).find(image)) == sorted(PLACES[::2])
    assert len(Recognizer(scale_range=(0.5, 2)).fit([KEY], ["key"]).find(image)) == 6
    assert len(Recognizer(**FIXED).fit([BY_NAME["key"]], ["key"]).find(image)) == 6


def test_ignored_pixels_count_neither_way_and_are_saved():
    scene = np.pad(np.hstack([plate("1111111"), plate("8W0X49")]), 30, constant_values=120)
    model = Recognizer(**FIXED, whole_examples=True)
    plain = [match.score for match in model.fit([plate("1111111")], ["plate"]).find(scene)]
    save_model(model.fit([plate("1111111")], ["plate"], ignore=[SERIAL]), "m")
    masked = [match.score for match in load_model("m").find(scene)]
    assert len(masked) == 2 and masked[1] == pytest.approx(masked[0], abs=0.02) and masked[1] > [*plain, 0][1] + 0.05


def test_an_ignored_gripper_makes_no_outline():
    held, gripper = KEY.copy(), np.zeros(KEY.shape[:2], bool)
    gripper[:95, 85:105] = True
    held[gripper] = 20
    model = Recognizer(**FIXED).partial_fit([held], ["key"], ignore=[gripper])
    found = model.find(tray())
    assert places(found) == sorted(PLACES) and min(match.score for match in found) > 0.85


@pytest.mark.parametrize(
    ("ignore", "cause"),
    [
        ([SERIAL[:50]], "sample 0.*: its ignore mask has 170 x 50 pixels, but the example has 170 x 90"),
        ([np.ones_like(SERIAL)], "sample 0.*hides all of it"),
        ([None, None], "for each of the 1 samples"),
    ],
)
def test_a_bad_mask(ignore, cause):
    with pytest.raises(ValueError, match=cause):
        Recognizer().fit([plate("1")], ["plate"], ignore=ignore)


def test_masks_regions_and_pick_points_on_the_command_line():
    Path("examples").mkdir()
    for name, image in {"examples/plate": plate("1111111"), "examples/plate.ignore": SERIAL}.items():
        Image.fromarray(image).save(f"{name}.png")
    Image.fromarray(np.pad(np.hstack([plate("8W0X49"), np.rot90(plate("505"), 2)]), 30)).save("scene.png")
    assert "1 classes from 1 examples" in invrec("train", "examples", "-o", "m", "--whole-examples").stdout
    flags = "--point", "plate", 145, 24, "--json"
    rows = records(invrec("find", "m", "scene.png", *flags, "--csv", "out.csv"))
    np.testing.assert_allclose(sorted(row["point"] for row in rows), [(175, 54), (224, 95)], atol=0.1)
    table = list(csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines()))
    assert [[float(row["point_x"]), float(row["point_y"])] for row in table] == [row["point"] for row in rows]
    (row,) = records(invrec("find", "m", "scene.png", *flags, "--region", 200, 0, 400, 150, "--count", 3))
    assert round(row["point"][0]) == 224
    assert "no class 'nut'" in invrec("find", "m", "scene.png", "--point", "nut", 1, 2, code=1).stderr
    assert "outside the image" in invrec("find", "m", "scene.png", "--region", 500, 0, 600, 9, code=1).stderr


def test_a_stripe_is_no_pencil():
    pencil = cv2.fillPoly(
        np.zeros((136, 136), np.uint8), [np.array([(4, 61), (112, 61), (132, 68), (112, 75), (4, 75)])], 255
    )
    model, scene = Recognizer().fit([pencil, BY_NAME["key"]], ["pencil", "key"]), np.float32(street(1))
    scene[40:54, 30:450] = (240, 200, 60)
    (match,) = model.find(shot(laid(scene, pencil, part_at((330, 220)), (240, 200, 60))))
    assert np.abs(match.map([68, 68]) - (330, 220)).max() < 2 and parts().find(shot(scene)) == []
