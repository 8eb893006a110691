"""What is wrong with a part that was found."""

import csv
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

from invrec import InspectionDisplay, Recognizer, load_model, save_model

from commands import invrec, records
from helpers import BY_NAME, card, laid, lettered, lopsided, mapped, on_paper, parts, pose_of, seen, shot, street

FIXED = {"group": "similarity", "scale_range": (0.93, 1.07)}
POSE = pose_of(40, 1.5, to=(170, 150))


def damaged(place=None, tone=0):
    part = cv2.circle(lopsided().copy(), place, 5, tone, -1) if place else lopsided()
    return seen(part, POSE, (340, 300))


@pytest.fixture(scope="module")
def model():
    return Recognizer("similarity").fit([lopsided()], ["part"])


def defects(model, image, **options):
    return model.inspect(image, model.find(image)[0], **options).defects


@pytest.mark.parametrize(("noise", "softness"), [(2, 0.3), (9, 0.6), (2, 2.0)])
def test_noise_blur_and_uneven_light_are_no_defects(model, noise, softness):
    assert defects(model, shot(on_paper(damaged()), noise, softness)) == []


@pytest.mark.parametrize(
    ("place", "tone", "kind"), [((70, 25), 0, "missing"), ((70, 24), 255, "added"), ((85, 40), 0, "missing")]
)
def test_a_bite_a_lump_and_a_hole(model, place, tone, kind):
    image = on_paper(damaged(place, tone))
    inspection = model.inspect(image, model.find(image)[0])
    (defect,) = inspection.defects
    assert defect.kind == kind and defect.strength > 0.5 and 30 < defect.area < 230
    np.testing.assert_allclose(defect.box.reshape(2, 2).mean(0), mapped(POSE, [place])[0], atol=6)
    assert inspection.difference.shape == lopsided().shape
    np.testing.assert_allclose(np.argwhere(inspection.difference > 0.4).mean(0)[::-1], place, atol=4)
    assert defects(model, image, min_area=defect.area + 1) == []


def test_a_damaged_part_is_less_visible(model):
    whole, bitten = (model.find(on_paper(damaged(place)))[0].visible for place in (None, (70, 25)))
    assert whole > 0.99 and 0.9 < bitten < whole - 0.01


def test_clutter_behind_a_part_is_no_defect(model):
    assert defects(model, shot(laid(street(1), lopsided(), POSE, (40, 150, 250)))) == []


def label(stain=None, number="1024", strength=1.0):
    image = cv2.putText(card(3, (420, 600)).copy(), number, (250, 555), 0, 0.9, (20, 20, 20), 2, cv2.LINE_AA)
    image = image.astype(np.float32)
    if stain:
        image += strength * (cv2.circle(image.copy(), stain, 4, (30, 30, 160), -1) - image)
    return image.astype(np.uint8)


def on_table(image):
    return shot(
        cv2.warpPerspective(image, pose_of(6, centre=(210, 300), to=(270, 340)), (540, 680), borderValue=(90,) * 3)
    )


def test_a_large_print_is_read_at_its_full_detail_and_a_faint_stain_needs_sensitivity():
    model = Recognizer(**FIXED, whole_examples=True).fit([label()], ["label"])
    assert defects(model, on_table(label())) == []
    assert len(defects(model, on_table(label((120, 545))))) == 1
    faint = on_table(label((120, 545), strength=0.22))
    assert [len(defects(model, faint, sensitivity=each)) for each in (1, 2)] == [0, 1]


def test_an_ignore_mask_counts_neither_way():
    mask = np.zeros((600, 420), bool)
    mask[525:565, 240:350] = True
    model = Recognizer(**FIXED, whole_examples=True).fit([label()], ["label"], ignore=[mask])
    assert [len(defects(model, on_table(label(stain, "7777")))) for stain in (None, (120, 545))] == [0, 1]


def test_learned_variation_is_saved_and_survives_forgetting_another_class():
    Path("good").mkdir()
    for number in ("2358", "9061", "4747", "8880"):
        Image.fromarray(on_table(label(number=number))).save(f"good/{number}.png")
    model = Recognizer(**FIXED, whole_examples=True).fit([card(9), label()], ["card", "label"])
    assert defects(model, on_table(label(number="6593"))) != []
    save_model(model, "m")
    invrec("learn-variation", "m", "good", "-o", "m")
    model = load_model("m").forget("card")
    assert [len(defects(model, on_table(label(stain, "6593")))) for stain in (None, (120, 545))] == [0, 1]
    with pytest.raises(ValueError, match="sample 1: no known object"):
        model.learn_variation([on_table(label((120, 545))), street(0)])
    assert len(defects(model, on_table(label((120, 545))))) == 1


def test_a_match_from_elsewhere_is_refused(model):
    image = on_paper(damaged())
    with pytest.raises(ValueError, match="from another model"):
        model.inspect(image, parts().find(BY_NAME["arrow"])[0])
    with pytest.raises(ValueError, match="outside this image"):
        model.inspect(image[:20, :20], model.find(image)[0])
    with pytest.raises(TypeError, match="one Match"):
        model.inspect(image, model.find(image))


def test_the_command_line_and_the_display(model):
    save_model(model, "m")
    for name, place in (("good", None), ("bad", (85, 40))):
        Image.fromarray(on_paper(damaged(place))).save(f"{name}.png")
    flags = "--inspect", "--json", "--csv", "out.csv", "--report", "out.html", "-o", "drawn"
    good, bad = records(invrec("find", "m", "good.png", "bad.png", *flags))
    assert good["defects"] == [] and [each["kind"] for each in bad["defects"]] == ["missing"]
    assert [row["defects"] for row in csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())] == ["0", "1"]
    assert Path("out.html").read_text().count('alt="Difference"') == 2
    reds = [
        (np.array(Image.open(f"drawn/{name}.png"))[..., :3] == (255, 40, 40)).all(2).any() for name in ("good", "bad")
    ]
    assert reds == [False, True]
    assert "defects: missing" in invrec("find", "m", "bad.png", "--inspect").stdout
    assert InspectionDisplay.from_estimator(model, "bad.png").ax_.get_title() == "Defects: 1"


def test_a_stained_label_is_found_and_inspected_where_it_lies_as_its_example_did():
    label = lettered(np.full((120, 200, 3), (235, 230, 200), np.uint8), "LOT 4821", (14, 45), 34, (20, 20, 20))
    good, stained = (
        shot(cv2.copyMakeBorder(each, 90, 90, 100, 100, cv2.BORDER_CONSTANT, value=(50, 70, 90)))
        for each in (label, cv2.circle(label.copy(), (100, 80), 6, (20, 20, 20), -1))
    )
    model = Recognizer(**FIXED).fit([good[84:216, 94:306]], ["label"])
    (match,) = model.find(stained)
    (defect,) = model.inspect(stained, match).defects
    np.testing.assert_allclose(np.reshape(defect.box, (2, 2)).mean(0), (200, 170), atol=2)
