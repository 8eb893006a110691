"""``invrec calibrate``."""

from pathlib import Path
from typing import Any

from invrec.base.scenes import MarkedScene, label_text
from invrec.classify import calibrating
from invrec.classify.calibrating import LEAST_TO_LEAVE_OUT, Lesson
from invrec.cli import terminal
from invrec.cli.inputs import need_finder, open_model, protect
from invrec.cli.labelled import Reader
from invrec.errors import BadInput, some_of
from invrec.io.annotations.formats import FORMATS
from invrec.search.calibration import Calibration
from invrec.storage.models import save_model

_MOST_NAMED = 20


def run(path: Path, data: Path, output: Path, reset: bool, n_jobs: int | None, reader: Reader) -> None:
    model = open_model(path, {"n_jobs": n_jobs})
    need_finder(model, path, "calibrate")
    earlier = calibrating.earlier_scenes(model._calibration, reset)
    annotations = reader.dataset(data, "calibrate").annotations
    if annotations is None:
        raise BadInput(f"it has no boxes; give scenes with {FORMATS} annotations", str(data))
    scenes = [MarkedScene(str(scene.picture), scene.picture, scene.things) for scene in annotations.scenes]
    protect([data, *(scene.picture for scene in scenes)], output)
    if unknown := calibrating.check_labels(scenes, list(map(label_text, model.classes_))):
        terminal.complain(f"the model does not know {some_of(unknown)}; those are objects to leave out", "note")
    searched = terminal.progress(model._lessons(scenes), len(scenes), "Searching")
    lessons = list(reader.sifted(data, searched, len(scenes)))
    figures = calibrating.left_out_figures(lessons, model._calibration or Calibration.none(), earlier)
    model._calibration = calibrating.fitted(lessons, earlier)
    save_model(model.set_params(n_jobs=None), output)
    if model.min_score:
        terminal.complain(
            f"the figures leave out the model's min_score of {model.min_score}, which still applies", "note"
        )
    (_as_json if reader.as_json else _as_text)(lessons, len(model._calibration.scenes), figures, output)


def _never_proposed(lessons: list[Lesson]) -> list[dict[str, Any]]:
    return [
        {"file": lesson.name, "label": thing.label, "box": thing.box - 0.5}
        for lesson in lessons
        for thing in lesson.never_proposed
    ]


def _as_json(lessons: list[Lesson], total: int, figures: tuple[dict[str, Any], ...] | None, output: Path) -> None:
    before, after = figures or (None, None)
    record = {"model": str(output), "scenes": len(lessons), "scenes_in_all": total, "before": before, "after": after}
    terminal.say_json(record | {"never_proposed": _never_proposed(lessons)})


def _as_text(lessons: list[Lesson], total: int, figures: tuple[dict[str, Any], ...] | None, output: Path) -> None:
    if figures:
        terminal.say("Each scene was judged by a calibration on other scenes:")
        rows = [
            (name, terminal.percent(each["recall"]), terminal.percent(each["precision"]), each["found"], each["false"])
            for name, each in zip(("before", "after"), figures, strict=True)
        ]
        terminal.say_table(("", "recall", "precision", "found", "false"), rows)
        before, after = (each["f1"] or 0 for each in figures)
        if after < before:
            terminal.say("It did worse than before. Check that the scenes mark every known object, or add scenes.")
    else:
        terminal.say(f"Too few scenes to measure the gain: that takes {LEAST_TO_LEAVE_OUT} that show a known object.")
    if missed := _never_proposed(lessons):
        terminal.say(f"{len(missed)} marked objects were never candidates, so calibration cannot help them:")
        for each in missed[:_MOST_NAMED]:
            terminal.say(f"  {each['file']}: {each['label']} at {' '.join(f'{value:.0f}' for value in each['box'])}")
        more = "--json lists them all. " * (len(missed) > _MOST_NAMED)
        terminal.say(f"{more}Add an example that looks like them, or widen the model's limits.")
    earlier = f", and on {total - len(lessons)} from earlier rounds" * (total > len(lessons))
    terminal.say(f"Calibrated on {len(lessons)} scenes{earlier}. Saved {output}")
