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

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "datasets/README.md", ROOT / "models/README.md"]
SAMPLE = ROOT / "datasets/sample"
LAYERS = ["geometry", "io", "normalize", "features", "match", "recognizer", "report", "cli", "__main__"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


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
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    ("script", "arguments", "expected"),
    [
        ("train", [SAMPLE / "examples", "model.invrec"], "Saved"),
        ("evaluate", [SAMPLE / "examples", SAMPLE / "photos"], "accuracy"),
        ("grid_search", [SAMPLE / "photos"], "Best"),
        ("track", [], "lost"),
    ],
)
def test_scripts(script, arguments, expected, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    runpy.run_path(str(ROOT / f"scripts/{script}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize("name", invrec.__all__)
def test_every_public_name_has_an_example(name):
    assert ">>>" in getattr(invrec, name).__doc__


def test_imports_go_one_way():
    for path in ROOT.glob("invrec/**/*.py"):
        part = path.relative_to(ROOT / "invrec").parts[0].removesuffix(".py")
        modules = [
            node.module for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        if part in LAYERS:
            assert all(
                LAYERS.index(m.split(".")[1]) <= LAYERS.index(part) for m in modules if m.startswith("invrec.")
            ), path
        assert not any(m.startswith("sklearn") and (part == "geometry" or "._" in m) for m in modules), path
