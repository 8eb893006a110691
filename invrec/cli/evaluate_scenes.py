"""``invrec evaluate``, on annotated scenes."""

import time
from collections.abc import Iterable
from pathlib import Path

from invrec.base.scenes import label_text
from invrec.classify.detections import LEAST_OVERLAP, Detections
from invrec.classify.finder import Finder
from invrec.cli import terminal
from invrec.cli.labelled import Reader
from invrec.cli.searching import Search
from invrec.errors import BadInput, some_of
from invrec.io.annotations.scenes import Scene
from invrec.io.atomic import replacing
from invrec.report.evaluation import first_good_enough
from invrec.search.base import Request

_RULE = f"A report is right if its box overlaps one of its class by {LEAST_OVERLAP} or more."
_MOST_ROWS = 25


def run(models: Iterable[Finder], path: Path, scenes: list[Scene], reader: Reader, report: Path | None) -> None:
    results = []
    for model in models:
        start = time.perf_counter()
        detections = _detections(model, path, scenes, reader, bool(report))
        results.append((model, detections))
        if reader.as_json:
            record = {"group": model.group, "protocol": "scenes", "scenes": detections.scenes} | detections.overall()
            record |= {"suggested_min_score": detections.suggested_min_score(), "seconds": time.perf_counter() - start}
            terminal.say_json(record | {"classes": detections.per_class()})
    figures = [detections.overall()["average_precision"] or 0 for _, detections in results]
    model, detections = results[first_good_enough(figures)]
    if not reader.as_json:
        terminal.say(f"Searched {detections.scenes} scenes. {_RULE}")
        if len(results) > 1:
            rows = [(each.group, terminal.percent(figure)) for (each, _), figure in zip(results, figures, strict=True)]
            terminal.say_table(("group", "average precision"), rows)
            terminal.say(f"Use --group {model.group}: the smallest that does as well as any.")
        _summarize(detections)
    if report:
        from invrec.report.scene_page import render

        facts = [("Data", str(path)), ("Test", f"{detections.scenes} scenes. {_RULE}"), ("Group", model.group)]
        with replacing(report) as page:
            page.write(render("invrec evaluation", facts, model, detections.worst(), detections))


def _detections(model: Finder, path: Path, scenes: list[Scene], reader: Reader, with_rejected: bool) -> Detections:
    labels = {thing.label for scene in scenes for thing in scene.things if thing.label is not None}
    if unknown := sorted(labels - set(map(label_text, model.classes_))):
        terminal.complain(f"the model does not know {some_of(unknown)}; those count as missed", "warning")
    detections, seen = (
        Detections(),
        Search(model, Request(), with_rejected).results([scene.picture for scene in scenes]),
    )
    pairs = (each if isinstance(each, BadInput) else (scene, each) for scene, each in zip(scenes, seen, strict=True))
    for scene, searched in reader.sifted(path, pairs, len(scenes)):
        detections.add(scene, searched)
    return detections


def _summarize(detections: Detections) -> None:
    classes = sorted(detections.per_class(), key=lambda row: row["average_precision"] or 0)
    shares = ("recall", "precision", "average_precision")
    rows = [
        (row["label"], row["count"], row["false"], *(terminal.percent(row[key]) for key in shares)) for row in classes
    ]
    terminal.say_table(("class", "present", "false", "recall", "precision", "average precision"), rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        terminal.say(f"These are the weakest of {len(rows)} classes; --json gives them all.")
    if (suggestion := detections.suggested_min_score()) is not None:
        terminal.say(f"For the best balance of recall and precision, try --min-score {suggestion}")
    overall = detections.overall()
    recall, precision, average = (terminal.percent(overall[key]) for key in shares)
    terminal.say(
        f"Recall: {recall} ({overall['found']} of {overall['count']}). Precision: {precision} ({overall['false']} "
        f"false). Average precision: {average}"
    )
