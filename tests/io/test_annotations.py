import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_masks

from invrec import load_dataset, load_image

import annotated
from helpers import lopsided, overlap, street

PICTURE = street(0, (150, 120))
BOXES = [("nut", 10, 20, 50, 45), ("bolt", 90, 0, 150, 120)]


@pytest.fixture(autouse=True)
def picture(in_scratch_folder):
    Image.fromarray(PICTURE).save("a.png")


def objects(path):
    X, y = load_dataset(path)
    return list(zip(y.tolist(), map(load_image, X), strict=True))


@pytest.mark.parametrize("kind", annotated.FORMATS)
@pytest.mark.parametrize("zipped", [False, True])
def test_a_box_is_its_crop(kind, zipped):
    annotated.write(kind, "set", {"a.png": BOXES})
    found = objects(shutil.make_archive("set", "zip", "set") if zipped else "set")
    for (label, crop), (name, x0, y0, x1, y1) in zip(found, BOXES, strict=True):
        assert label == name and np.array_equal(crop, PICTURE[y0:y1, x0:x1])


def as_coco(**entry):
    content = {
        "images": [{"id": 1, "file_name": "a.png", "width": 150, "height": 120}],
        "categories": [{"id": 3, "name": "it"}],
        "annotations": [{"image_id": 1, "category_id": 3} | entry],
    }
    Path("coco.json").write_text(json.dumps(content))
    return "."


def trimmed(mask):
    rows, columns = np.nonzero(mask)
    return mask[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def test_coco_masks_agree_with_pycocotools():
    mask = lopsided() > 127
    packed = coco_masks.encode(np.asfortranarray(mask, np.uint8))["counts"].decode()
    listed = np.diff(np.r_[0, np.flatnonzero(np.diff(mask.T.ravel())) + 1, mask.size]).tolist()
    for counts in (packed, listed):
        ((_, crop),) = objects(as_coco(segmentation={"size": [120, 150], "counts": counts}, iscrowd=0))
        np.testing.assert_array_equal(trimmed(crop[..., 3] > 127), trimmed(mask))
    polygon = [[20, 10, 100, 10, 100, 40, 60, 40, 60, 90, 20, 70]]
    ((_, crop),) = objects(as_coco(segmentation=polygon, iscrowd=1))
    theirs = coco_masks.decode(coco_masks.frPyObjects(polygon, 120, 150))[10:90, 20:100, 0] > 0
    assert overlap(crop[2:-2, 2:-2, 3] > 127, theirs) > 0.98


def as_labelme(shapes, **more):
    Path("a.json").write_text(json.dumps({"shapes": shapes, "imagePath": "a.png"} | more))
    return "."


def test_labelme_circles_groups_and_embedded_pictures():
    halves = [{"label": "pair", "group_id": 1, "points": [[x, 5], [x + 10, 5], [x, 25]]} for x in (5, 40)]
    circle = {"label": "coin", "shape_type": "circle", "points": [[100, 70], [112, 86]]}
    data = base64.b64encode(Path("a.png").read_bytes()).decode()
    Image.fromarray(0 * PICTURE).save("a.png")
    (first, pair), (second, coin) = objects(as_labelme([*halves, circle], imageData=data))
    assert (first, second) == ("pair", "coin") and pair.shape[1] > 45 and coin[..., :3].any()
    assert coin[..., 3].sum() / 255 == pytest.approx(np.pi * 20**2, rel=0.03)


def test_labelme_points_follow_the_exif_turn():
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(PICTURE)).save("a.png", exif=exif)
    shape = {"label": "it", "shape_type": "rectangle", "points": [[140, 30], [100, 10]]}
    np.testing.assert_array_equal(
        objects(as_labelme([shape], imageWidth=150, imageHeight=120))[0][1], PICTURE[10:30, 100:140]
    )


def test_yolo_polygons_maps_of_names_and_pictures_with_no_objects():
    shutil.copy("a.png", "b.png")
    Path("a.txt").write_text("4 0.1 0.1 0.5 0.1 0.1 0.6\n")
    Path("data.yaml").write_text("names:\n  4: no\n")
    ((label, crop),) = objects(".")
    assert label == "no" and crop[..., 3].sum() / 255 == pytest.approx(60 * 60 / 2, rel=0.03)


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
ALIASES = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 10}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("kind", "file", "change", "cause"),
    [
        ("coco", "annotations/instances.json", lambda text: text[:-30], "JSON"),
        ("coco", "annotations/instances.json", lambda text: text.replace("a.png", "gone.png"), "gone.png, is missing"),
        ("coco", "annotations/instances.json", lambda text: text.replace('h": 150', 'h": 300'), "states 300 x 120"),
        ("coco", "annotations/instances.json", lambda text: text.replace("[10, 20", "[400, 20"), "lies outside"),
        ("coco", "annotations/instances.json", lambda text: text.replace("bbox", "box"), "'bbox' is missing"),
        ("yolo", "labels/a.txt", lambda text: "7" + text[1:], "line 1: no class has the number 7"),
        ("yolo", "labels/a.txt", lambda text: text.rsplit(" ", 1)[0], "line 2 has 3 numbers"),
        ("yolo", "data.yaml", lambda _: ALIASES + "names: *a12", "names|expand"),
        ("voc", "Annotations/a.xml", lambda text: text.replace("45", "tall"), "not valid Pascal VOC"),
        (
            "voc",
            "Annotations/a.xml",
            lambda _: f'<!DOCTYPE annotation [<!ENTITY e0 "x">{LAUGHS}]><a>&e12;</a>',
            "entit",
        ),
        ("labelme", "json/a.json", lambda text: text.replace("[50,", "[NaN,"), "finite|NaN"),
    ],
)
def test_a_fault_names_its_file_and_its_cause(kind, file, change, cause):
    annotated.write(kind, "set", {"a.png": BOXES})
    Path("set", file).write_text(change(Path("set", file).read_text()))
    with pytest.raises(ValueError, match=f"{Path(file).name}: .*({cause})"):
        load_dataset("set")
