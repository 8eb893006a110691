"""``invrec predict``."""

from pathlib import Path
from typing import Any

from invrec.cli import terminal
from invrec.cli.inputs import image_files, open_model, protect
from invrec.cli.results import Outputs, results
from invrec.io.atomic import replacing
from invrec.report.outcomes import Case, Outcomes
from invrec.search.result import MAX_UNKNOWN_SCORE


def run(path: Path, paths: list[Path], options: dict[str, Any], outputs: Outputs) -> None:
    model, files, outcomes = open_model(path, options), image_files(paths), Outcomes()
    protect([path, *files], outputs.csv, outputs.report)
    with results(outputs, files, model) as written:
        matches = terminal.progress(model.iter_recognize(files), len(files), "Recognizing")
        for file, match in zip(files, matches, strict=True):
            written.add(file, match, is_guess=match.doubtful and match.score <= MAX_UNKNOWN_SCORE)
            outcomes.add(Case(file, file, match, model=model))
    if outputs.report:
        from invrec.report.page import render

        with replacing(outputs.report) as page:
            page.write(render(outcomes, "invrec results", [("Model", str(path)), ("Files", str(len(files)))]))
    written.exit_if_failed()
