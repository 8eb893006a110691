import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from invrec import Recognizer, load_model, make_views, save_model

from commands import invrec, records
from helpers import NAMES, SHAPES, glyphs, on_paper, street

NASTY = ["=1+1", "[bold]<b>x", "red\x1b[31m"]


def write_set(folder, images, labels):
    for number, (image, label) in enumerate(zip(images, labels, strict=True)):
        Path(folder, label).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(Path(folder, label, f"{number}.png"))


@pytest.fixture
def trained():
    write_set("parts", SHAPES[1:5], NAMES[1:5])
    write_set("photos", *make_views(SHAPES[1:5], NAMES[1:5], photograph=True, random_state=0)[:2])
    invrec("train", "parts", "-o", "m")


def test_demo():
    (record,) = records(invrec("demo", "--json", "--report", "r.html"))
    assert record["accuracy"] == 1 and record["pose_error"] < 0.2 and record["found_in_scene"] == 6
    assert record["patch_pose_error"] < 0.5
    assert Image.open("invrec-demo.png").width > 1000 and "100.0%" in Path("r.html").read_text()


def test_train_then_predict(trained):
    found = records(invrec("predict", "m", "photos", "--json", "--csv", "out.csv", "--report", "r.html"))
    assert [record["label"] for record in found] == NAMES[1:5].tolist()
    assert all(
        Path(r["file"]).parent.name == r["label"] and np.shape(r["pose"]) == (3, 3) and r["score"] > 0.5 for r in found
    )
    rows = list(csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["pose_13"]) for row in rows] == [record["pose"][0][2] for record in found]
    assert invrec("predict", "m", "photos/bolt/1.png").stdout.splitlines()[1].split()[:2] == [
        "photos/bolt/1.png",
        "bolt",
    ]


def test_flags_are_the_estimators_options(trained):
    invrec(
        "train",
        "parts",
        "--group",
        "projective",
        "--mirror",
        "--max-rotation",
        40,
        "--occlusion",
        "--min-score",
        0.5,
        "--unknown-label",
        "?",
        *("--scale-range", 0.5, 2, "--background", "plain", "--no-whole-examples"),
    )
    expected = {
        "group": "projective",
        "mirror": True,
        "max_rotation": 40,
        "occlusion": True,
        "min_score": 0.5,
        "unknown_label": "?",
        "scale_range": (0.5, 2),
        "background": "plain",
        "whole_examples": False,
    }
    assert load_model("models/parts.invrec").get_params().items() >= expected.items()
    Image.fromarray(SHAPES[5]).save("stranger.png")
    assert (
        records(invrec("predict", "m", "stranger.png", "--min-score", 0.5, "--unknown-label", "?", "--json"))[0][
            "label"
        ]
        == "?"
    )


@pytest.mark.parametrize("command", ["predict", "find"])
def test_bad_files_are_named_and_the_rest_go_on(trained, command):
    Path("text.png").write_text("hello")
    result = invrec(command, "m", "gone.png", "photos/bolt/1.png", "text.png", "--json", code=1)
    assert [record["label"] for record in records(result)] == [None, "bolt", None]
    assert "gone.png: no such file" in result.stderr and "text.png: not an image" in result.stderr


def test_train_lists_every_bad_file(trained):
    Path("parts/bolt/cut.png").write_bytes(Path("parts/bolt/1.png").read_bytes()[:200])
    Image.new("L", (30, 30)).save("parts/flag/blank.png")
    result = invrec("train", "parts", "-o", "new", code=1)
    assert all(
        text in result.stderr
        for text in ("cut.png: the image is damaged", "blank.png: the image is blank", "--skip-bad")
    )
    assert not Path("new").exists()
    assert records(invrec("train", "parts", "-o", "new", "--skip-bad", "--json"))[0]["examples"] == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train nowhere", "nowhere: no such file"),
        ("train parts --max-rotation 999", "max_rotation must be"),
        ("train parts -o parts/bolt/1.png", "would be overwritten"),
        ("train parts -o m/inside", "error: "),
        ("predict photos/bolt/1.png photos", "not an invrec model"),
        ("predict m photos --csv m", "would be overwritten"),
        ("predict m photos --min-score 7", "min_score must be"),
        ("evaluate m photos --group affine", "needs training anew"),
        ("normalize photos -o out --group flexible", "group must be one of"),
    ],
)
def test_mistakes_get_a_message(trained, arguments, message):
    assert message in invrec(*arguments.split(), code=1).stderr


def test_evaluate(trained):
    for arguments, protocol in (
        ("m photos", "test set"),
        ("parts --test photos", "test set"),
        ("parts", "synthetic views"),
    ):
        (record,) = records(invrec("evaluate", *arguments.split(), "--json"))
        assert (record["protocol"], record["accuracy"]) == (protocol, 1)
    assert "views of each were made" in invrec("evaluate", "parts").stdout
    images, labels = glyphs("24T", 6, 0)
    write_set("letters", images, ["T" if number == 0 else label for number, label in enumerate(labels)])
    result = invrec("evaluate", "letters", "--report", "r.html")
    assert all(text in result.stdout for text in ("cross-validation", "T was taken for 2: 1", "on 18 samples"))
    assert "<b>T</b> was taken for <b>2</b>" in Path("r.html").read_text()


def test_compare_names_the_smallest_group_that_serves():
    shapes = [np.pad(np.full(shape, 255, np.uint8), 6) for shape in ((60, 60), (30, 90))]
    write_set("boxes", shapes, ["square", "oblong"])
    result = invrec("evaluate", "boxes", "--group", "similarity", "--compare")
    assert "Use --group similarity" in result.stdout and "one shape under the affine group" in result.stderr


def test_find(trained):
    Image.fromarray(on_paper(np.pad(np.hstack([SHAPES[2], SHAPES[5], SHAPES[3]]), 20))).save("table.png")
    Image.fromarray(on_paper(np.zeros((99, 99)))).save("empty.png")
    result = invrec("find", "m", "table.png", "empty.png", "-o", "out", "--json", "--report", "r.html")
    assert sorted(record["label"] for record in records(result)) == ["bolt", "bracket"]
    assert "2 found in all: b" in result.stderr
    assert "empty.png: no known object" in result.stderr and Image.open("out/table.png").width > 400


def test_normalize_overwrites_nothing(trained):
    shutil.copy("photos/bolt/1.png", "a.png")
    shutil.copy("parts/bolt/1.png", "photos/a.png")
    original = Path("a.png").read_bytes()
    outputs = [
        record["output"] for record in records(invrec("normalize", "a.png", "photos/a.png", "-o", ".", "--json"))
    ]
    first, second = (np.asarray(Image.open(path), float) for path in outputs)
    assert outputs == ["a-2.png", "a-3.png"] and Path("a.png").read_bytes() == original
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.98


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
def test_labels_stay_text():
    write_set("parts", SHAPES[:3], NASTY)
    invrec("train", "parts", "-o", "m")
    shown = (
        invrec("predict", "m", "parts", "--csv", "out.csv", "--report", "r.html").stdout
        + invrec("evaluate", "m", "parts").stdout
    )
    assert "\x1b" not in shown and shown.count("[bold]<b>x") == 3
    assert "'=1+1" in [row["label"] for row in csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())]
    assert "<b>x" not in Path("r.html").read_text() and "&lt;b&gt;x" in Path("r.html").read_text()
    assert [record["label"] for record in records(invrec("predict", "m", "parts", "--json"))] == NASTY


def test_help_loads_nothing_heavy_and_recognition_no_plotting():
    def loaded(program):
        command = [sys.executable, "-X", "importtime", "-c", program]
        return {
            line.split("|")[-1].strip()
            for line in subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
        }

    assert loaded("import sys, invrec.cli; sys.argv[1:] = ['--help']; invrec.cli.main()") & {
        "typer",
        "numpy",
        "sklearn",
    } == {"typer"}
    assert loaded("from invrec import *") & {"cv2", "matplotlib", "jinja2", "skops"} == {"cv2"}


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar_and_the_output_stays_clean(trained):
    reader, writer = os.openpty()
    command = [sys.executable, "-m", "invrec", "predict", "m", "photos", "--json"]
    result = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=writer, text=True, env=os.environ | {"TERM": "xterm"}, check=True
    )
    os.close(writer)
    assert len(records(result)) == 4 and b"Recognizing" in os.read(reader, 65536)
    os.close(reader)


def test_train_says_what_it_read_and_decodes_each_picture_once(monkeypatch):
    write_set("parts", [SHAPES[0], np.dstack([SHAPES[2]] * 4), street()], ["a", "b", "cover"])
    opened, (opener, accepts) = [], Image.OPEN["PNG"]
    monkeypatch.setitem(Image.OPEN, "PNG", (lambda *given: opened.append(1) or opener(*given), accepts))
    result = invrec("train", "parts", "-o", "m")
    assert "labels from the names of folders; 3 classes, 3 samples" in result.stdout and len(opened) == 3
    assert "1 by their masks, 1 cut out of plain backgrounds, 1 taken whole" in result.stdout
    assert "cover/2.png" in result.stderr.replace("\\", "/")


def test_evaluate_names_bad_queries_and_gives_no_figure_unless_told_to_skip_them(trained):
    Path("photos/bolt/cut.png").write_bytes(Path("photos/bolt/1.png").read_bytes()[:200])
    result = invrec("evaluate", "m", "photos", "--json", code=1)
    assert "cut.png: the image is damaged" in result.stderr and not result.stdout
    assert records(invrec("evaluate", "m", "photos", "--json", "--skip-bad"))[0]["samples"] == 4


def test_whole_numbers_are_one_label_in_any_type_and_json_has_no_nan():
    np.savez("floats.npz", X=SHAPES[:2], y=[1.0, 2.0])
    np.savez("whole.npz", X=SHAPES[:2], y=[1, 2])
    assert records(invrec("evaluate", "whole.npz", "--test", "floats.npz", "--json"))[0]["accuracy"] == 1
    save_model(Recognizer(min_score=0.9, unknown_label=np.nan).fit(SHAPES[:2], [1, 2]), "m")
    Image.fromarray(SHAPES[5]).save("stranger.png")
    assert '"label": null' in invrec("predict", "m", "stranger.png", "--json").stdout
