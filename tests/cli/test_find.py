import csv
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from invrec import Match, Recognizer, save_model
from invrec.classify.detections import Detections, SceneResult
from invrec.io.annotations.scenes import Scene, Thing

import annotated
from commands import invrec, records
from helpers import BY_NAME, SHARED, laid, needs_data, part_at, parts, seen, sheet, shot, street

SIZE = (320, 200)


@pytest.fixture
def model():
    save_model(parts(), "m")


@pytest.fixture
def boxes(model):
    """Three scenes of two parts. One gear is not annotated, and one moon is annotated where there is none."""
    boxes = {}
    for number, names in enumerate([("key", "gear"), ("saw", "gear"), ("key", "gear")]):
        scene, marks = street(1, SIZE) if number else sheet(size=SIZE), []
        for place, name in enumerate(names):
            pose = part_at((80 + 160 * place, 100), 50 * number, 0.9 - 0.15 * number)
            x, y, width, height = cv2.boundingRect(np.uint8(seen(BY_NAME[name], pose, SIZE) > 127))
            scene = laid(scene, BY_NAME[name], pose, (120, 200, 250) if number else (40, 40, 60))
            marks.append((name, x, y, x + width, y + height))
        Image.fromarray(shot(scene)).save(f"{number}.png")
        boxes[f"{number}.png"] = marks if number else [marks[0], ("moon", 5, 5, 40, 40)]
    return boxes


def figures(*arguments):
    (record,) = records(invrec("evaluate", *arguments, "--json"))
    return record["recall"], record["precision"], record["average_precision"]


def test_every_format_gives_the_same_figures_and_pycocotools_agrees(boxes):
    for kind in annotated.FORMATS:
        annotated.write(kind, kind, boxes)
    ((recall, precision, average),) = {figures("m", kind) for kind in annotated.FORMATS}
    assert (recall, precision) == (5 / 6, 5 / 6)
    result = invrec("find", "m", "coco/images", "--coco", "found.json", "--n-jobs", 2)
    truth = COCO("coco/annotations/instances.json")
    judge = COCOeval(truth, truth.loadRes("found.json"), "bbox")
    judge.evaluate(), judge.accumulate(), judge.summarize()
    assert average == pytest.approx(judge.stats[1]) and judge.stats[0] > 0.9 * average
    assert "instances.json" in result.stderr


@needs_data
def test_the_cards_in_every_format():
    pictures = {path: [] for path in sorted((SHARED / "cards/scenes").iterdir())[::70]}
    for scene, label, *box in list(csv.reader((SHARED / "cards/boxes.csv").read_text().splitlines()))[1:]:
        pictures.get(SHARED / "cards/scenes" / scene, []).append((label, *map(float, box)))
    examples = sorted((SHARED / "cards/examples").iterdir())
    save_model(Recognizer("projective").fit(examples, [path.stem.split("_")[0] for path in examples]), "m")
    for kind in annotated.FORMATS:
        annotated.write(kind, kind, pictures)
    ((recall, precision, _),) = {figures("m", kind) for kind in annotated.FORMATS}
    assert recall > 0.7 and precision > 0.7


def test_crowds_and_difficult_objects_count_neither_way():
    class Report(Match):
        box = property(lambda self: self.pose - 0.5)

    things = [
        Thing.of("a", [], box=(0, 0, 10, 10)),
        Thing.of("a", [], box=(20, 0, 30, 10), is_difficult=True),
        Thing.of("a", [], box=(40, 0, 90, 50), is_crowd=True),
    ]
    places = [(0, 0, 10, 10), (20, 0, 30, 10), (50, 5, 60, 15), (70, 5, 80, 15), (1, 0, 11, 10)]
    found = [Report("a", 0.9 - 0.1 * rank, np.array(box)) for rank, box in enumerate(places)]
    detections = Detections()
    detections.add(Scene("x", (99, 99), things, ""), SceneResult("x", (99, 99), found, []))
    assert detections.overall() == {
        "count": 1,
        "found": 1,
        "false": 1,
        "recall": 1,
        "precision": 0.5,
        "f1": 2 / 3,
        "average_precision": 1,
    }
    assert 0.5 < detections.suggested_min_score() < 0.9


def test_reports_draw_answers_mistakes_and_what_was_turned_down(boxes):
    annotated.write("voc", "set", boxes)
    result = invrec("evaluate", "m", "set", "--report", "r.html")
    assert "labels from Pascal VOC annotations" in result.stdout and "Recall: 83.3% (5 of 6)" in result.stdout
    page = Path("r.html").read_text()
    assert page.count('<g class="false">') == page.count('<g class="missed">') == 1
    Image.new("RGB", (60, 60)).save("blank.png")
    result = invrec("find", "m", "blank.png", "0.png", "--min-score", 1, "--report", "r.html")
    page = Path("r.html").read_text()
    assert page.count("): its score is below min_score</title><path") == 2 and '"found">' not in page
    assert "blank.png: no known object; the image is blank" in result.stderr


def test_a_broken_annotation_stops_or_is_skipped(boxes):
    annotated.write("yolo", "set", boxes)
    Path("set/labels/0.txt").write_text("0 0.5 0.5")
    assert "0.txt: line 1" in invrec("evaluate", "m", "set", code=1).stderr
    assert figures("m", "set", "--skip-bad") == (1, 1, 1)


def test_a_name_that_no_font_has_is_said_to_be_so(monkeypatch):
    monkeypatch.setattr("invrec.report.fonts.font_with", lambda text: None)
    Image.fromarray(BY_NAME["key"]).save("a.png")
    for name in ("鍵", "歯"):
        save_model(Recognizer().fit(["a.png"], [name]), "m")
        assert "No installed font" in invrec("find", "m", "a.png", "-o", "out").stderr
    assert Path("out/a.png").read_bytes() != Path("out/a-2.png").read_bytes()


def test_train_reports_each_example_and_flags_the_doubtful_ones():
    Path("examples").mkdir()
    key = shot(laid(sheet(), BY_NAME["key"], part_at((240, 160), 0), (50, 50, 60)))
    for name, image in {"a-clean": key, "b-cut-off": key[120:200, 200:320], "c-&lt;street": street()}.items():
        Image.fromarray(image).save(f"examples/{name}.png")
    invrec("train", "examples", "-o", "m", "--report", "r.html")
    head, *articles = Path("r.html").read_text("utf-8").split("<article>")
    assert '<b id="doubtful">2</b>' in head and [each.count("<img") for each in articles] == [4, 3, 3]
    cut_off, whole, clean = articles
    assert "reaches the border" in cut_off and "uncut too" in cut_off
    assert "c-&amp;lt;street" in whole and "Taken whole" in whole and "Check:" in whole
    assert "Cut out of a plain background" in clean and "Check:" not in clean
    invrec("train", "examples", "-o", "m", "--report", "examples/a-clean.png", code=1)
