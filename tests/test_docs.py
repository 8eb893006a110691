import ast
import re
import runpy
import shlex
import shutil
import sys

import pytest
from typer.testing import CliRunner

import invrec
from invrec.cli.app import app

from helpers import ROOT

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "datasets/README.md",
    ROOT / "models/README.md",
]
SAMPLE = ROOT / "datasets/sample"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_examples_run_and_its_links_lead_somewhere(page):
    shutil.copytree(SAMPLE, "datasets/sample")
    namespace = {}
    for code in blocks(page, "python"):
        exec(code, namespace)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith(("invrec ", "scripts/run ")):
            result = CliRunner().invoke(app, shlex.split(line, comments=True)[1:], catch_exceptions=False)
            assert result.exit_code == 0, (line, result.output)
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists() and (not heading or heading in anchors(path)), (target, heading)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_commands_on_a_readers_own_files_have_flags_that_exist(page):
    for line in "".join(blocks(page, "shell")).splitlines():
        result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 1 and "no such file" in result.stderr.lower(), (line, result.output)


@pytest.mark.parametrize(
    ("script", "arguments", "expected"),
    [
        ("train", [SAMPLE / "examples", "model.invrec"], "Saved"),
        ("evaluate", [SAMPLE / "examples", SAMPLE / "photos"], "Accuracy"),
        ("grid_search", [SAMPLE / "photos"], "Best"),
        ("track", [], "lost"),
    ],
)
def test_scripts(script, arguments, expected, monkeypatch, capsys):
    assert expected in run_script(script, arguments, monkeypatch, capsys)


def run_script(script, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    try:
        runpy.run_path(str(ROOT / f"scripts/{script}.py"), run_name="__main__")
    except SystemExit as stop:
        assert stop.code == 0
    return capsys.readouterr().out


def test_the_scripts_test_on_the_test_set_and_take_a_saved_model(monkeypatch, capsys):
    shutil.copytree(SAMPLE / "photos", "data/test")
    for example in (SAMPLE / "examples").iterdir():
        shutil.copytree(
            SAMPLE / "examples",
            f"data/train/{example.stem}",
            ignore=lambda _, names, own=example.name: set(names) - {own},
        )
    assert "tested on 18 others" in run_script("evaluate", ["data", "data"], monkeypatch, capsys)
    run_script("train", ["data", "model.invrec"], monkeypatch, capsys)
    assert "Tested on 18 samples" in run_script("evaluate", ["model.invrec", "data"], monkeypatch, capsys)


@pytest.mark.parametrize("name", invrec.__all__)
def test_every_public_name_has_an_example(name):
    assert ">>>" in getattr(invrec, name).__doc__


def test_no_private_module_of_scikit_learn_is_imported():
    for path in ROOT.glob("invrec/**/*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        assert not any(module.startswith("sklearn") and "._" in module for module in modules), path
