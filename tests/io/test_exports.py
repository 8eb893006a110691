"""Annotations as labelling tools and hands leave them."""

import json
import os
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from invrec import load_dataset, load_scenes, save_model

import annotated
from commands import invrec
from helpers import BY_NAME, parts, street

PICTURE = Image.fromarray(street(0, (150, 120)))
BOXES = [("nut", 10, 20, 50, 45), ("bolt", 90, 0, 150, 120)]
ROW, BOX = "0 0.2 0.25 0.2 0.25", [14.5, 14.5, 44.5, 44.5]


def lay_out(files):
    """None stands for an image."""
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            PICTURE.save(name)
        else:
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def read(path="set", **options):
    X, y = load_scenes(path, **options)
    return {
        Path(str(file)).stem: [(label, np.round(box, 2).tolist()) for label, box in marks]
        for file, marks in zip(X, y, strict=True)
    }


def coco(entry=(), name="nut"):
    thing = {"image_id": 1, "category_id": 1, "bbox": [15, 15, 30, 30]} | dict(entry)
    images = [{"id": 1, "file_name": "a.png"}]
    return json.dumps({"images": images, "categories": [{"id": 1, "name": name}], "annotations": [thing]})


SIDES = "<xmin>16</xmin><ymin>16</ymin><xmax>45</xmax><ymax>45</ymax>"
VOC = f"<annotation><object><name>nut</name><bndbox>{SIDES}</bndbox></object></annotation>"
CVAT = '<annotations><image name="a.png"><box label="nut" xtl="15" ytl="15" xbr="45" ybr="45"/></image></annotations>'
CREATE_ML = [
    {"image": "a.png", "annotations": [{"label": "nut", "coordinates": {"x": 30, "y": 30, "width": 30, "height": 30}}]}
]
YOLO = {"a.png": None, "classes.txt": "nut"}
LAYOUTS = {
    "darknet": {"JPEGImages/a.png": None, "labels/a.txt": ROW, "cfg/obj.names": "nut\n"},
    "cvat's yolo": {
        "obj_train_data/a.png": None,
        "obj_train_data/a.txt": ROW,
        "obj.names": "nut",
        "train.txt": "data/obj_train_data/a.png",
    },
    "cvat": {"images/a.png": None, "annotations.xml": CVAT},
    "create ml": {"a.png": None, "boxes.json": json.dumps(CREATE_ML)},
    "decimal commas": YOLO | {"a.txt": ROW.replace(".", ",")},
    "utf-16": {"a.png": None, "classes.txt": "nut\r\n".encode("utf-16"), "a.txt": ROW.encode("utf-16")},
    "a confidence and a track": YOLO | {"a.txt": ROW + " 0.91 7"},
    "an unrelated yaml": YOLO | {"a.txt": ROW, "compose.yaml": "a: [\n\tb: !!python/none"},
    "numbers as text": {
        "a.png": None,
        "c.json": coco({"bbox": ["15", "15.0", "30", "30"], "image_id": "1", "iscrowd": "0"}),
    },
    "blanks round a name": {"a.png": None, "c.json": coco(name=" nut\xa0")},
    "previews": {
        "JPEGImages/a.jpg": None,
        "Annotations/a.xml": VOC,
        "Visualization/a.jpg": None,
        "SegmentationClass/a.png": None,
    },
}


@pytest.mark.filterwarnings("ignore:.*further columns")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_ordinary_layouts(layout):
    lay_out({f"set/{name}": content for name, content in LAYOUTS[layout].items()})
    assert read() == {"a": [("nut", BOX)]}


def test_each_yaml_rules_its_own_folder():
    for export, name in (("one", "nut"), ("two", "bolt")):
        lay_out({f"set/{export}/images/{export}.png": None, f"set/{export}/labels/{export}.txt": ROW})
        lay_out({f"set/{export}/data.yaml": f"train: images\nnames: [{name}]"})
    assert read() == {"one": [("nut", BOX)], "two": [("bolt", BOX)]}
    assert read("set/two/data.yaml") == {"two": [("bolt", BOX)]}


@pytest.mark.filterwarnings("ignore:.*separate sets")
def test_validation_images_that_a_yaml_lists_are_not_learned():
    lay_out(
        {
            f"set/all/{kind}/{name}.{end}": text
            for name in "ab"
            for kind, end, text in (("images", "png", None), ("labels", "txt", ROW))
        }
    )
    lay_out({"set/data.yaml": "path: all\ntrain: first.txt\nval: second.txt\nnames: {0: nut}"})
    lay_out({"set/all/first.txt": "./images/b.png", "set/all/second.txt": "./images/a.png"})
    (sample,), _ = load_dataset("set")
    assert "b.png" in str(sample)


def test_a_rotation_is_applied():
    lay_out({"set/a.png": None, "set/c.json": coco({"bbox": [40, 50, 60, 20], "attributes": {"rotation": 90}})})
    assert read() == {"a": [("nut", [59.5, 29.5, 79.5, 89.5])]}


def test_names_follow_the_encoding():
    lay_out({"set/a.png": None, "set/a.txt": ROW, "set/classes.txt": "гайка".encode("cp1251")})
    assert read(encoding="cp1251") == {"a": [("гайка", BOX)]}


@pytest.mark.parametrize("name", [None, " ", ["nut"]])
def test_a_class_without_a_name_is_refused(name):
    lay_out({"set/a.png": None, "set/c.json": coco(name=name)})
    with pytest.raises(ValueError, match=r"c\.json: a class has no name"):
        read()


@pytest.mark.parametrize("content", ["", '{"regions": [{"rectangle": [1, 2, 3, 4]}]}'])
def test_what_looks_like_annotations_is_never_passed_over_in_silence(content):
    lay_out({"set/a.png": None, "set/export.json": content})
    with pytest.warns(UserWarning, match=r"look like annotations.*export\.json"):
        load_dataset("set")


def test_coco_results_never_take_the_id_of_another_image():
    save_model(parts(), "m")
    lay_out({"set/a.png": None, "set/c.json": coco(name="key")})
    Image.fromarray(BY_NAME["key"]).save("set/b.png")
    invrec("find", "m", "set/b.png", "--coco", "out.json")
    (found,) = json.loads(Path("out.json").read_text())
    assert found["image_id"] != 1


FILES = {
    "coco": "annotations/instances.json",
    "voc": "Annotations/a.xml",
    "yolo": "labels/a.txt",
    "labelme": "json/a.json",
}


def outcome(kind, file, change):
    """What is read after a change to one file: the boxes, or the message."""
    shutil.rmtree("set", ignore_errors=True)
    PICTURE.save("a.png")
    annotated.write(kind, "set", {"a.png": BOXES})
    path = Path("set", file)
    path.write_bytes(change(path.read_bytes()))
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            found = read()
        except ValueError as error:
            return " ".join(map(str, [error, *(each.message for each in told)]))
    return " ".join(str(each.message) for each in told) or found


RESAVED = {
    "a byte-order mark": lambda data: b"\xef\xbb\xbf" + data,
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "windows lines": lambda data: data.replace(b"\n", b"\r\n") + b"\r\n\r\n",
    "old mac lines": lambda data: data.replace(b"\n", b"\r"),
}


@pytest.mark.parametrize("way", RESAVED)
@pytest.mark.parametrize(("kind", "file"), [*FILES.items(), ("yolo", "data.yaml")])
def test_saving_a_file_another_way_changes_nothing(kind, file, way):
    assert outcome(kind, file, RESAVED[way]) == outcome(kind, file, bytes) != {}


@pytest.mark.parametrize("kind", ["coco", "voc", "labelme"])
@given(st.floats(0, 1, exclude_max=True))
def test_a_file_that_is_cut_off_is_named(kind, share):
    assert Path(FILES[kind]).name in outcome(kind, FILES[kind], lambda data: data[: int(share * len(data))])


@pytest.mark.parametrize(("kind", "file"), FILES.items())
@settings(max_examples=60)
@given(st.data())
def test_junk_in_place_of_a_number_is_named_or_harmless(kind, file, data):
    junk = data.draw(st.sampled_from([b"null", b"NaN", b"[]", b"{}", b'"x"', b"true", b"1e999", b"\xff\x00", b"-"]))

    def change(text):
        number = data.draw(st.sampled_from(list(re.finditer(rb"(?<![\w.])\d[\d.]*", text))))
        return text[: number.start()] + junk + text[number.end() :]

    found = outcome(kind, file, change)
    assert Path(file).name in found if isinstance(found, str) else found == outcome(kind, file, bytes)


@pytest.mark.parametrize(("kind", "file"), [*FILES.items(), ("yolo", "data.yaml")])
@settings(max_examples=60)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 8), st.binary(max_size=4))
def test_any_damage_gives_boxes_or_an_error_that_names_a_file(kind, file, share, length, junk):
    def change(text):
        at = int(share * len(text))
        return text[:at] + junk + text[at + length :]

    found = outcome(kind, file, change)
    if isinstance(found, str):
        # The damage may leave a sound file of no known kind, or one that the label file contradicts.
        assert Path(file).name in found or "annotations were found" in found or "a.txt: line" in found
    else:
        assert all(np.isfinite(box).all() for _, box in found["a"])


def test_yolo_folders_in_the_singular_and_a_pipe_beside_them():
    lay_out({"set/image/a.png": None, "set/label/a.txt": ROW, "set/classes.txt": "nut"})
    if hasattr(os, "mkfifo"):
        os.mkfifo("set/label/log")
    assert read() == {"a": [("nut", BOX)]}
