"""``invrec train``."""

from pathlib import Path
from typing import Any

from invrec.classify.recognizer import Recognizer
from invrec.cli import terminal
from invrec.cli.inputs import protect
from invrec.cli.labelled import Reader
from invrec.io.atomic import replacing
from invrec.storage.models import save_model


def run(data: Path, output: Path | None, report: Path | None, options: dict[str, Any], reader: Reader) -> None:
    model = Recognizer(**options)
    model._check_options()
    output = output or Path("models", f"{data.resolve().stem}.invrec")
    lessons = reader.lessons(data, model)
    protect([data, *lessons.files()], output, report)
    with terminal.working("Learning"):
        model.fit(lessons.taken, lessons.y)
    is_replacing = output.is_file()
    with terminal.working("Saving"):
        save_model(model.set_params(n_jobs=None), output)
    if is_replacing:
        terminal.complain(f"{output} has replaced an earlier file of that name", "note")
    if report:
        from invrec.report.example_page import render

        with terminal.working("Drawing the examples"), replacing(report) as page:
            page.write(render([("Data", str(data)), ("Model", str(output))], model, lessons.items, terminal.WARNINGS))
    if reader.as_json:
        record = {"model": str(output), "classes": model.classes_, "examples": len(lessons.y), "method": model.method_}
        terminal.say_json(record | {"taken": lessons.ways()})
    else:
        how = f"{model.group} group, {model.method_} method"
        terminal.say(f"Learned {len(model.classes_)} classes from {len(lessons.y)} examples ({how}). Saved {output}")
