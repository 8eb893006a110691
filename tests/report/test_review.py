"""Correcting the page of `find --report` in a browser, and calibrating on what it saves."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from invrec import Recognizer, load_scenes, save_model
from invrec.classify.detections import SceneResult
from invrec.report.scene_page import render
from invrec.search.result import moved

from commands import invrec, records
from helpers import BY_NAME, CHROMIUM, laid, part_at, shift, shot, street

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
        page, trouble = browser.new_context(viewport={"width": 1200, "height": 1000}).new_page(), []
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
    first.locator("text.found", has_text="key").click()
    page.locator("dialog option", has_text="saw").click()
    page.mouse.click(*on_screen(first, *PLACES["saw"]))
    first.get_by_label("Reviewed").check()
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
    playwright.expect(second.locator("text.found").last).to_have_text("key")
    second.get_by_label("Reviewed").check()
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
    for key in (" ", "r"):
        page.keyboard.press(key)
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


def drag(page, scene, start, end):
    page.mouse.move(*on_screen(scene, *start))
    page.mouse.down()
    page.mouse.move(*on_screen(scene, *end), steps=3)
    page.mouse.up()


def with_box(page, scene, start, end):
    drag(page, scene, start, end)
    page.locator("dialog option", has_text="saw").click()
    playwright.expect(scene.locator("g.added:focus")).to_have_count(1)


def test_a_drawn_box_hides_neither_a_mark_nor_a_name_and_the_dialog_shows_its_object(page):
    scene = page.locator("article").first
    with_box(page, scene, (5, 5), (340, 200))
    page.mouse.click(*on_screen(scene, *PLACES["saw"]))
    assert scene.locator("g.added").count() == 1 and "you rejected it" in scene.inner_text()
    scene.locator("text.found", has_text="key").click()
    left, top, width, height = map(float, page.locator("dialog svg").get_attribute("viewBox").split())
    assert "this key" in page.locator("dialog").inner_text()
    np.testing.assert_allclose(np.array([left + width / 2, top + height / 2]) * 480 / 720, PLACES["key"], atol=15)


def test_a_box_is_moved_resized_and_undone_and_nothing_but_the_tick_reviews(page):
    scene = page.locator("article").first
    with_box(page, scene, (30, 220), (110, 300))
    drag(page, scene, (70, 260), (90, 250))
    drag(page, scene, (130, 290), (150, 310))
    drag(page, scene, (80, 250), (180, 250))
    page.keyboard.press("Control+z")
    assert "0 of 3" in page.locator("#status").inner_text()
    scene.get_by_label("Reviewed").check()
    (marks,) = saved(page, page.locator("#save").click).values()
    np.testing.assert_allclose(marks[-1][1], (50, 210, 150, 310), atol=1.5)


def test_a_double_click_in_the_dialog_stays_there(page):
    scene = page.locator("article").first
    with_box(page, scene, (5, 5), (20, 20))
    scene.locator("[data-key=e]").click()
    scene.locator("text.found", has_text="key").click()
    option = page.locator("dialog option", has_text="saw").bounding_box()
    page.evaluate("() => { window.presses = 0; scenes[0].place = () => [++window.presses, 0]; }")
    page.mouse.dblclick(option["x"] + 20, option["y"] + 5, delay=60)
    playwright.expect(scene.locator("text.found", has_text="key")).to_have_count(0)
    assert page.evaluate("window.presses") == 0


def test_work_is_kept_by_scene_across_tabs_and_reports(page):
    other = page.context.new_page()
    other.goto(page.url)
    page.locator("article").first.get_by_label("Reviewed").check()
    other.locator("article").last.get_by_label("Reviewed").check()
    playwright.expect(page.locator("#status")).to_contain_text("2 of 3")
    Image.fromarray(street(0)).save("scenes/b.png")
    invrec("find", "m", "scenes", "--report", "report.html")
    page.reload()
    assert sorted(saved(page, page.locator("#save").click)) == ["a &amp; b.png", "d.png"]


def test_an_enlarged_scene_keeps_the_keyboard_and_has_its_own_buttons(page):
    first, second, _ = page.locator("article").all()
    first.locator("[data-key=e]").click()
    for _ in range(30):
        page.keyboard.press("Tab")
        assert page.evaluate("!document.activeElement.closest('article:not(.large)')")
    first.get_by_role("button", name="Next").click()
    second.get_by_label("Reviewed").check()
    assert list(saved(page, second.get_by_role("button", name="Save").click)) == ["c.png"]
    second.get_by_role("button", name="Previous").click()
    assert "large" in first.get_attribute("class")


def test_a_class_name_is_not_broken_in_a_narrow_window(page):
    page.set_viewport_size({"width": 260, "height": 800})
    cell = page.locator("td.name").first
    cell.evaluate("cell => cell.textContent = 'Countersunk_self_tapping_screw_M4x16'")
    assert (
        cell.evaluate(
            "cell => { const all = new Range(); all.selectNodeContents(cell); return all.getClientRects().length; }"
        )
        == 1
    )


def test_the_examples_report_repeats_the_warnings_and_enlarges_a_thin_example(page):
    Path("examples").mkdir()
    for name, image in {"key": BY_NAME["key"], "twin": BY_NAME["key"][::-1, ::-1], "strip": street(0)[150:180]}.items():
        Image.fromarray(image).save(f"examples/{name}.png")
    invrec("train", "examples", "-o", "key.invrec", "--report", "examples.html")
    page.goto(Path("examples.html").resolve().as_uri())
    assert "one shape" in page.locator(".warning").inner_text() and page.locator("#doubtful").inner_text() == "3"
    assert "Give the two one label" in page.locator("article", has_text="twin.png").inner_text()
    strip = page.locator("article", has_text="strip.png")
    assert "crop it, or give it a mask" in strip.inner_text()
    small = strip.locator("img").first.bounding_box()["width"]
    strip.locator("img").first.click()
    assert strip.locator("img").first.bounding_box()["width"] > 3 * small


def test_a_rejected_name_that_overlaps_another_shows_only_in_the_enlarged_scene(tmp_path):
    model = Recognizer().fit([BY_NAME["key"]], ["a key with a long name"])
    image = np.pad(BY_NAME["key"], ((0, 400), (0, 600)))
    (match,) = model.find(image)
    rejected = [moved(match, shift(x, y)) for x, y in ((0, 150), (20, 150), (500, 300))]
    Image.fromarray(image).save(file := tmp_path / "scene.png")
    html = render("", [], model, [SceneResult(file, image.shape[::-1], [match], rejected)]).decode()
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=CHROMIUM).new_page()
        page.set_content(html)
        assert [each.is_visible() for each in page.locator("text.rejected").all()].count(True) == 1
        assert page.locator("text.found").bounding_box()["x"] >= page.locator(".scene svg").bounding_box()["x"]
        page.locator("[data-key=e]").click()
        assert all(each.is_visible() for each in page.locator("text.rejected").all())
