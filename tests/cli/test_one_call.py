"""Looking for an object with no model, using what is found, and looking after a model."""

import csv
import json
import os
import signal
import warnings
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from invrec import Recognizer, find, load_image, load_model, save_model
from invrec.cli.app import app
from invrec.cli.searching import Search

from commands import invrec, records
from helpers import BLUE, BY_NAME, RED, card, glyphs, laid, part_at, parts, sheet, shot


def button(word, colour=(225, 225, 225)):
    face = cv2.rectangle(np.full((34, 100, 3), 245, np.uint8), (2, 2), (97, 31), colour, -1)
    return cv2.putText(
        cv2.rectangle(face, (2, 2), (97, 31), (90,) * 3), word, (22, 23), 0, 0.6, (0,) * 3, 1, cv2.LINE_AA
    )


def screen(*buttons):
    image = np.full((160, 400, 3), 245, np.uint8)
    for number, each in enumerate(buttons):
        image[50:84, 30 + 120 * number : 130 + 120 * number] = each
    return image


def save(**images):
    for name, image in images.items():
        Path(name).parent.mkdir(exist_ok=True)
        Image.fromarray(image).save(f"{name}.png")


def test_one_call_takes_an_array_a_file_or_a_mapping():
    save(**{"save-2": button("Save")})
    image = screen(button("Quit"), button("Save"))
    assert [match.label for each in (button("Save"), "save-2.png") for match in find(each, image)] == [
        "object",
        "save-2",
    ]
    with warnings.catch_warnings(action="error"):  # Their shapes are one, but they are no twins.
        found = find({1: button("Save"), 2: button("Quit")}, image, region=(0, 0, 140, 160), group="similarity")
    assert [match.label for match in found] == [2]


def test_to_dict_has_the_keys_of_json():
    save(save=button("Save"), screen=screen(button("Save")))
    (row,), (match,) = records(invrec("find", "save.png", "screen.png", "--json")), find("save.png", "screen.png")
    assert row == json.loads(json.dumps(match.to_dict())) | {"file": "screen.png", "page": None}
    assert parts().recognize([np.zeros((9, 9))])[0].to_dict()["box"] is None


def test_a_folder_of_examples_standard_input_and_require():
    save(
        **{"icons/save": button("Save"), "icons/quit": button("Quit")},
        full=screen(button("Quit")),
        empty=screen(button("Open")),
    )
    piped = CliRunner().invoke(app, ["find", "icons", "-", "--json", "--require"], input=Path("full.png").read_bytes())
    assert (piped.exit_code, [(row["file"], row["label"]) for row in records(piped)]) == (0, [("-", "quit")])
    invrec("find", "icons", "full.png", "empty.png", "--require", "--max-rotation", 2, code=3)
    invrec("find", "icons", "missing.png", "empty.png", "--require", code=1)
    save_model(parts(), "m")
    assert "--mirror needs training anew" in invrec("find", "m", "full.png", "--mirror", code=1).stderr


def test_crops_and_several_points():
    scene = laid(
        sheet((40, 90, 50), (480, 360)), np.full((200, 140), 255, np.uint8), pose := part_at((240, 150), 30), card(1)
    )
    save(table=shot(scene))
    save_model(Recognizer().fit([card(1)], ["../ace"]), "m")
    points = "--point", "../ace", 0, 0, "--point", "../ace", 139, 199
    (row,) = records(invrec("find", "m", "table.png", "--crops", "crops", "--json", "--csv", "out.csv", *points))
    assert (
        os.listdir("crops") == [Path(row["crop"]).name] and np.abs(load_image(row["crop"]) - 1.0 * card(1)).mean() < 12
    )
    (cells,) = csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())
    assert row["points"] == [row["point"], [float(cells["point2_x"]), float(cells["point2_y"])]]
    np.testing.assert_allclose(row["points"][1], (pose @ (139, 199, 1))[:2], atol=0.5)


def test_bgr_arrays_and_files_agree():
    save(red=button("Run", RED), image=(image := screen(button("Run", RED))))
    model = Recognizer(bgr=True).fit(["red.png", button("Run", BLUE)[..., ::-1]], ["red", "blue"])
    bgra = cv2.cvtColor(image, cv2.COLOR_RGB2BGRA)
    assert [match.label for each in ("image.png", bgra[..., :3], bgra) for match in model.find(each)] == ["red"] * 3
    assert model.predict([bgra])[0] == next(model.track([bgra])).label == "red"
    assert model.inspect(bgra, model.find(bgra)[0]).defects == []


def test_an_unused_fourth_channel_hides_nothing():
    assert len(find(button("Save"), np.pad(screen(button("Save")), ((0, 0), (0, 0), (0, 1))))) == 1


def test_a_guess_reads_as_unknown():
    save(key=BY_NAME["key"], gear=BY_NAME["gear"])
    save_model(Recognizer().fit([BY_NAME["key"], BY_NAME["saw"]], ["key", "saw"]), "m")
    _, known, unknown = invrec("predict", "m", "key.png", "gear.png").stdout.splitlines()
    assert known.split()[1] == "key" and unknown.split()[1] == "unknown" and "(nearest: " in unknown


def test_adding_removing_and_describing():
    save(**{f"old/{name}": BY_NAME[name] for name in ("key", "saw")}, gear=BY_NAME["gear"])
    assert "replaced" not in invrec("train", "old", "-o", "m").stderr
    assert "replaced" in invrec("train", "old", "-o", "m", "--max-rotation", 90).stderr
    invrec("add", "m", "gear.png")
    invrec("remove", "m", "key")
    (info,) = records(invrec("info", "m", "--json"))
    assert (info["classes"], info["options"]["max_rotation"], info["calibrated"]) == (["gear", "saw"], 90, False)
    assert "gear (1), saw (1)" in (text := invrec("info", "m").stdout) and info["plan"][0] in text
    assert load_model("m").predict([BY_NAME["saw"], BY_NAME["gear"]]).tolist() == ["saw", "gear"]
    before = Path("m").read_bytes()
    Path("bad.png").write_bytes(b"\x89PNG")
    for words, cause in (
        ("remove m nut", "no class 'nut'"),
        ("remove m gear saw", "one must remain"),
        ("add m bad.png", "bad.png"),
    ):
        assert cause in invrec(*words.split(), code=1).stderr and Path("m").read_bytes() == before


def test_a_learned_model_learns_again_after_a_change():
    save_model(Recognizer(max_rotation=30).fit(*glyphs("24E", 4, 0)), "m")
    save(**{f"more/T-{number}": image for number, image in enumerate(glyphs("T", 4, 0)[0])})
    invrec("add", "m", "more")
    model = load_model("m").forget(["2"])
    assert model.method_ == "learned" and model.score(*glyphs("4ET", 2, 1)) == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_rows_and_leaves_no_draft(number, monkeypatch):
    save(save=button("Save"), first=screen(button("Save")), second=screen(button("Save")))
    search = Search._result
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs start with Ctrl-C ignored.
    monkeypatch.setattr(
        Search,
        "_result",
        lambda self, name: signal.raise_signal(number) if name == "second.png" else search(self, name),
    )
    invrec("find", "save.png", "first.png", "second.png", "--csv", "out.csv", code=128 + number)
    assert len(Path("out.csv").read_text().splitlines()) == 2 and not list(Path().glob(".*.part"))
