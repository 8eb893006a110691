"""Labels are never guessed in silence."""

import json
import warnings
import zipfile
from pathlib import Path

import pytest
from PIL import Image

from invrec import load_dataset


def files(*names, **texts):
    for name in names:
        Path("set", name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8)).save(Path("set", name), "PNG")
    for name, text in texts.items():
        Path("set", f"{name}.csv").write_text(text)


def read():
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        return load_dataset("set")[1].tolist(), " ".join(str(warning.message) for warning in told)


@pytest.mark.parametrize("sets", [("Training", "Validation"), ("train2017", "TEST"), ("seg_train", "valid")])
def test_split_folders_are_sets(sets):
    files(f"{sets[0]}/a/1.png", f"{sets[0]}/b/1.png", f"{sets[1]}/c/1.png")
    labels, told = read()
    assert labels == ["a", "b"] and "separate sets" in told


def test_among_vehicles_train_is_a_class():
    files("bus/1.png", "train/1.png")
    assert read() == (["bus", "train"], "")


@pytest.mark.parametrize(
    "table",
    [
        "file,label,score\na/1.png,b,0.9\nb/1.png,b,0.8",
        "file,length\na/1.png,4.5\nb/1.png,7.25",
        "filename,class,xmin,ymin,xmax,ymax\na/1.png,z,1,1,4,4\nb/1.png,z,1,1,4,4",
    ],
)
def test_other_tables_are_not_labels(table):
    files("a/1.png", "b/1.png", other=table)
    labels, told = read()
    assert labels == ["a", "b"] and "other.csv was not taken for labels" in told


def test_a_choice_of_tables_is_told_or_asked_for():
    files("1.png", "2.png", train="path,label\n1.png,a", test="path,label\n2.png,b")
    assert read()[0] == ["a"] and "'train' were taken" in read()[1]
    Path("set/test.csv").rename("set/train_more.csv")
    with pytest.raises(ValueError, match="several tables"):
        read()


def test_what_is_skipped_is_told():
    files("images/a/1.png", "images/b/1.png", "preview.png")
    Path("set/images/c").mkdir()
    Path("set/images/c/drawing.dxf").write_text("0")
    labels, told = read()
    assert labels == ["a", "b"] and all(name in told for name in ("preview.png", "drawing.dxf", "images/c"))


def test_one_annotation_file_is_not_blamed_for_the_images_of_other_folders():
    coco = {
        "images": [{"id": 1, "file_name": "scenes/1.png"}],
        "annotations": [{"id": 1, "image_id": 1, "category_id": 1, "bbox": [1, 1, 5, 5]}],
        "categories": [{"id": 1, "name": "a"}],
    }
    files("scenes/1.png", "scenes/2.png", "examples/a.png")
    Path("set/reviewed.json").write_text(json.dumps(coco))
    with pytest.warns(UserWarning, match=r"were skipped: scenes/2\.png$"):
        load_dataset("set/reviewed.json")


def test_an_open_quote_swallows_no_rows():
    files("1.png", "2.png", "3.png", labels='path,label\n1.png,"a\n2.png,b\n3.png,c\n')
    with pytest.raises(ValueError, match=r"quote.*line 2|line 2.*quote"):
        read()


def test_names_in_a_zips_code_page():
    files("1.png")
    with zipfile.ZipFile("set.zip", "w") as archive:
        for folder in ("QQQQ", "plain"):
            archive.write("set/1.png", f"{folder}/1.png")
    Path("set.zip").write_bytes(Path("set.zip").read_bytes().replace(b"QQQQ/", "歯車/".encode("cp932")))
    assert sorted(load_dataset("set.zip", encoding="cp932")[1]) == ["plain", "歯車"]
    with pytest.raises(ValueError, match="code page"):
        load_dataset("set.zip")
