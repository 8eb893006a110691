import os
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import invrec
from invrec.report.outcomes import Case, Outcomes
from invrec.report.page import render
from invrec.search.result import moved

from helpers import CHROMIUM, NAMES, SHAPES

MODEL = invrec.Recognizer(occlusion=True).fit(SHAPES, NAMES)


def axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def many():
    """10,000 results in 70 classes, of which every tenth is wrong."""
    rng, outcomes, (match,) = np.random.default_rng(0), Outcomes(), MODEL.recognize(SHAPES[:1])
    for number in range(10_000):
        truth, wrong = rng.integers(70), number % 10 == 0
        label = f"class {(truth + wrong * rng.integers(1, 6)) % 70}"
        result = replace(match, label=label, score=rng.uniform(0.1, 0.4) + 0.5 * (not wrong))
        outcomes.add(Case(f"{'long' * 30}{number}.png", SHAPES[0], result, f"class {truth}", MODEL))
    return outcomes


def test_the_summary_and_the_size_of_its_page(many):
    assert many.accuracy == 0.9 and 0.4 <= many.suggested_min_score() <= 0.6
    assert all(case.truth != case.answer and case.match.score > 0.38 for case in many.worst())
    page = render(many, "title", []).decode()
    assert len(page) < 700_000 and not re.search(r"(src|href)=\"(?!data:)", page)
    assert page.count('alt="overlay"') == page.count('alt="foreground"') == 12


@pytest.mark.skipif(not CHROMIUM, reason="no Chromium")
def test_the_page_fits_a_desktop_and_a_phone(many, tmp_path):
    Path("report.html").write_bytes(render(many, "title", [("Data", "x" * 300)]))
    probe = """<iframe src="report.html" width="1280"></iframe>
    <iframe src="report.html" width="375"></iframe><script>
    const views = [...document.querySelectorAll("iframe")];
    onload = () => document.title = views.map(({contentDocument: page}) => [
        page.documentElement.scrollWidth <= page.documentElement.clientWidth,
        [...page.images].filter(image => image.naturalWidth).length,
        page.getElementById("accuracy").textContent].join()).join(" ")</script>"""
    Path("probe.html").write_text(probe)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    flags += " allow-file-access-from-files dump-dom" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        CHROMIUM,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "probe.html").as_uri(),
    ]
    assert (
        "<title>true,48,90.0% true,48,90.0%</title>"
        in subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    )


def test_visible_and_hidden_arcs_are_drawn_apart():
    view = invrec.make_views(SHAPES[10:11], [0], hidden=0.35, random_state=1)[0][0]
    display = invrec.MatchDisplay.from_estimator(MODEL, view, ax=(ax := axes()))
    drawn = {
        style: sum(np.isfinite(line.get_xdata()).sum() for line in ax.lines if line.get_linestyle() == style)
        for style in ("-", "--")
    }
    assert display.ax_ is ax and drawn["-"] / sum(drawn.values()) == pytest.approx(display.match.visible, abs=0.1)
    assert drawn["--"] > 0


def test_a_warp_grid_lies_over_the_object():
    view = np.pad(SHAPES[8], ((50, 0), (20, 0)))
    lines = invrec.WarpDisplay.from_estimator(MODEL, view, ax=axes()).ax_.lines[:18]
    corner = np.concatenate([line.get_xydata() for line in lines]).min(0)
    np.testing.assert_allclose(corner, np.argwhere(view > 127).min(0)[::-1], atol=1)


@pytest.mark.parametrize(("copies", "pitch", "captions"), [(6, 30, 6), (36, 30, 0), (36, 200, 36)])
def test_captions_are_left_out_only_where_they_would_hide_a_tray(copies, pitch, captions):
    model = invrec.Recognizer().fit(SHAPES[:1], ["part"])
    (match,) = model.find(SHAPES[0])
    shifts = [[[1, 0, pitch * (n % 6)], [0, 1, 50 + pitch * (n // 6)], [0, 0, 1]] for n in range(copies)]
    matches = [moved(match, np.array(shift, float)) for shift in shifts]
    display = invrec.SceneDisplay(np.zeros((1200, 1200), np.uint8), matches, [model.outline(0)] * copies)
    assert len(display.plot(Figure().subplots()).ax_.texts) == captions


def test_labels_in_plots_are_not_formulas():
    model = invrec.Recognizer().fit(SHAPES[:2], [r"$\nonsense$", "b"])
    for display in (invrec.MatchDisplay, invrec.SceneDisplay):
        ax = display.from_estimator(model, SHAPES[0], ax=axes()).ax_
        ax.figure.savefig("plot.png")
        assert any(text.get_text().startswith(r"$\nonsense$") for text in [ax.title, *ax.texts])
