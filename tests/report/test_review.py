"""Correcting the page of `find --report` in a browser, and calibrating on what it saves."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from invrec import Recognizer, load_scenes, save_model

from commands import invrec, records
from helpers import BY_NAME, CHROMIUM, laid, part_at, shot, street

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no Chromium")

NASTY = "</script><img src=x onerror=alert(1)>"
PLACES = {"key": (90, 90), "saw": (250, 90), "gear": (400, 220)}


@pytest.fixture
def page():
    save_model(Recognizer().fit([BY_NAME[name] for name in PLACES], ["key", "saw", NASTY]), "m")
    Path("scenes").mkdir()
    for number, file in enumerate(["a &amp; b.png", "c.png", "d.png"]):
        scene = street(1)
        for name, place in PLACES.items():
            scene = laid(scene, BY_NAME[name], part_at(place, 30 * number), (120, 200, 250))
        if number == 1:
            scene[55:125, 205:262] = (90, 60, 30)  # so that the saw is turned down
        Image.fromarray(shot(scene)).save(f"scenes/{file}")
    invrec("find", "m", "scenes", "--report", "report.html")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM)
        page, trouble = browser.new_page(viewport={"width": 1200, "height": 1000}), []
        for event in ("pageerror", "dialog"):
            page.on(event, lambda what: trouble.append(what))
        page.on(
            "request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or trouble.append(request)
        )
        page.goto(Path("report.html").resolve().as_uri())
        yield page
        browser.close()
    assert trouble == []


def on_screen(scene, x, y):
    scene.locator("svg").scroll_into_view_if_needed()
    box = scene.locator("svg").bounding_box()
    return box["x"] + x * box["width"] / 480, box["y"] + y * box["height"] / 320


def saved(page, action):
    with page.expect_download() as download:
        action()
    download.value.save_as("reviewed.json")
    X, y = load_scenes("reviewed.json")
    return {Path(file).name: marks for file, marks in zip(X, y, strict=True)}


def labels(marks):
    return sorted(label for label, _ in marks)


def test_the_round_trip_with_a_mouse(page):
    first, second, _ = page.locator("article").all()
    assert NASTY in first.inner_text() and "a &amp; b.png" in first.inner_text()
    assert page.locator("#save").is_disabled()
    first.locator("g.found", has_text="key").locator("text").click()
    page.locator("dialog option", has_text="saw").click()
    page.mouse.click(*on_screen(first, *PLACES["saw"]))
    second.locator("[data-key=e]").click()
    assert second.locator("svg").bounding_box()["width"] > 1100
    page.mouse.click(*on_screen(second, 275, 100))
    page.mouse.move(*on_screen(second, 30, 220))
    page.mouse.down()
    page.mouse.move(*on_screen(second, 110, 300), steps=3)
    page.mouse.up()
    page.locator("dialog option", has_text="key").click()
    playwright.expect(second.locator("g.found")).to_have_count(4)
    # The box shows while it is dragged, but is named and stored only once the dialog has closed.
    playwright.expect(second.locator("g.found text").last).to_have_text("key")
    page.reload()
    assert "2 of 3 scenes reviewed" in page.locator("#status").inner_text()
    scenes = saved(page, page.locator("#save").click)
    assert {name: labels(marks) for name, marks in scenes.items()} == {
        "a &amp; b.png": [NASTY, "saw"],
        "c.png": [NASTY, "key", "key", "saw"],
    }
    np.testing.assert_allclose(scenes["c.png"][-1][1], (30, 220, 110, 300), atol=1.5)
    (record,) = records(invrec("calibrate", "m", "reviewed.json", "-o", "m", "--json"))
    assert record["scenes"] == 2


def test_the_keyboard_serves_too(page):
    for key in ("j", "j", "j", "n"):
        page.keyboard.press(key)
    page.keyboard.type("saw\n")
    playwright.expect(page.locator("article").last.locator("g:focus")).to_have_count(1)
    for key in ("ArrowRight", "Shift+ArrowDown"):
        page.keyboard.press(key)
    page.locator("article").last.locator("g.found", has_text="key").focus()
    page.keyboard.press(" ")
    ((name, marks),) = saved(page, lambda: page.keyboard.press("s")).items()
    assert (name, labels(marks)) == ("d.png", [NASTY, "saw", "saw"])
    assert json.loads(Path("reviewed.json").read_text())["annotations"][-1]["bbox"] == pytest.approx(
        [196.8, 128, 96, 68.8]
    )


def test_the_outline_of_a_whole_example_has_all_four_sides(page):
    Image.fromarray(street(0)).save("street.png")
    save_model(Recognizer(whole_examples=True).fit([street(0)[100:180, 100:220]], ["roof"]), "roof")
    invrec("find", "roof", "street.png", "--report", "roof.html")
    page.goto(Path("roof.html").resolve().as_uri())
    outline = page.locator("g.found", has_text="(1.00)").locator("path")
    length, width = outline.evaluate("path => [path.getTotalLength(), path.getBBox().width]")
    assert length / width == pytest.approx(400 / 120, rel=0.03)


def test_an_examples_images_stand_side_by_side(page):
    Path("examples").mkdir()
    Image.fromarray(BY_NAME["key"]).save("examples/key.png")
    invrec("train", "examples", "-o", "key.invrec", "--report", "examples.html")
    page.goto(Path("examples.html").resolve().as_uri())
    first, second, *_ = (each.bounding_box() for each in page.locator("article figure").all())
    assert first["y"] == second["y"] and first["x"] < second["x"]
