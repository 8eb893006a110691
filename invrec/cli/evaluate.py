"""``invrec evaluate``."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from invrec.classify.recognizer import Recognizer
from invrec.cli import evaluate_scenes, terminal
from invrec.cli.inputs import check_needs_no_training, need_finder, open_model, protect
from invrec.cli.labelled import Lessons, Reader
from invrec.errors import BadInput
from invrec.geometry.groups import VIEWING_GROUPS
from invrec.io.atomic import replacing
from invrec.io.datasets import Dataset
from invrec.report import evaluation
from invrec.report.outcomes import Case, Outcomes

_MADE_VIEWS = "synthetic views"


class Request(NamedTuple):
    data: Path
    model: Path | None
    test: Path | None
    folds: int
    seed: int
    compare: bool
    report: Path | None


class _Protocol(NamedTuple):
    name: str
    description: str
    total: int
    cases: Callable[[Any], Iterator[Case]]


def run(request: Request, options: dict[str, Any], reader: Reader) -> None:
    models = _models(request, options)
    protect([request.data, request.model, request.test], request.report)
    lessons = None if request.model else reader.lessons(request.data, models[0])
    asked = request.data if request.model else request.test
    test_set = reader.dataset(asked, "test") if asked else None

    def ready(model: Any) -> Any:
        return model.fit(lessons.taken, lessons.y) if lessons else model

    if asked and test_set and test_set.annotations:
        need_finder(models[0], request.model, "searching scenes")
        evaluate_scenes.run(map(ready, models), asked, test_set.annotations.scenes, reader, request.report)
        return
    protocol = _on_test_set(test_set, lessons, ready) if test_set else _on_examples(lessons, request, options)
    results = []
    for model in models:
        outcomes, start = Outcomes(), time.perf_counter()
        cases = terminal.progress(protocol.cases(model), protocol.total, f"Testing {model.group}")
        for case in reader.sifted(asked, map(_or_fault, cases), protocol.total) if asked else cases:
            outcomes.add(case)
        results.append((model.group, outcomes, time.perf_counter() - start))
        if reader.as_json:
            terminal.say_json(_record(protocol, *results[-1]))
    group, outcomes, _ = results[evaluation.first_good_enough([outcomes.accuracy for _, outcomes, _ in results])]
    if not reader.as_json:
        terminal.say(protocol.description)
        if request.compare:
            _compare(protocol, results, group)
        _summarize(outcomes)
    if request.report:
        from invrec.report.page import render

        facts = [("Data", str(request.data)), ("Test", protocol.description), ("Group", group)]
        facts += [(f"With {g}", f"{o.accuracy:.1%} right") for g, o, _ in results if request.compare]
        with replacing(request.report) as page:
            page.write(render(outcomes, "invrec evaluation", facts))


def _models(request: Request, options: dict[str, Any]) -> list[Any]:
    if not request.model:
        groups = VIEWING_GROUPS if request.compare else [options.get("group", "affine")]
        models = [Recognizer(**options).set_params(group=group) for group in groups]
        models[0]._check_options()
        return models
    check_needs_no_training(options, *["compare"] * request.compare, *["test"] * bool(request.test))
    return [open_model(request.model, options)]


def _or_fault(case: Case) -> Case | BadInput:
    return BadInput(str(case.match.reason), case.name) if case.match._is_bad_input else case


def _on_test_set(asked: Dataset, lessons: Lessons | None, ready: Callable[[Any], Any]) -> _Protocol:
    count = len(asked.y)
    text = f"Learned from {len(lessons.y)} samples, and tested on {count} others." if lessons else None
    return _Protocol(
        "test set",
        text or f"Tested on {count} samples.",
        count,
        lambda model: evaluation.on_test_set(ready(model), asked.X, asked.y),
    )


def _on_examples(lessons: Lessons | None, request: Request, options: dict[str, Any]) -> _Protocol:
    assert lessons is not None
    X, examples, y = lessons
    count, classes = int(evaluation.testable(y).sum()), len(np.unique(y))
    if len(y) - count <= classes / 2:
        description = f"{request.folds}-fold cross-validation on {count} samples."
        description += f" {len(y) - count} classes with one example were not tested." * (count < len(y))
        return _Protocol(
            "cross-validation",
            description,
            count,
            lambda model: evaluation.by_cross_validation(model, examples, X, y, request.folds, request.seed),
        )
    group = options.get("group", "affine")
    description = (
        f"With one example a class there is nothing to hold out, so {evaluation.VIEWS} {group} views of each were made "
        "and tested. Real photographs will be harder."
    )
    return _Protocol(
        _MADE_VIEWS,
        description,
        evaluation.VIEWS * len(y),
        lambda model: evaluation.on_new_views(model, examples, X, y, group, request.seed),
    )


def _compare(protocol: _Protocol, results: list[tuple[str, Outcomes, float]], group: str) -> None:
    terminal.say_table(("group", "right", "seconds"), [(g, f"{o.accuracy:.1%}", f"{s:.1f}") for g, o, s in results])
    terminal.say(f"Use --group {group}: the smallest that does as well as any.")
    if protocol.name == _MADE_VIEWS:
        terminal.say(
            "That holds for these synthetic views. They show which classes a group confuses, not what your camera "
            "needs: for that, add --test with photographs of your own."
        )


def _record(protocol: _Protocol, group: str, outcomes: Outcomes, seconds: float) -> dict[str, Any]:
    return {
        "group": group,
        "protocol": protocol.name,
        "accuracy": outcomes.accuracy,
        "samples": outcomes.total,
        "unanswered": outcomes.unanswered,
        "suggested_min_score": outcomes.suggested_min_score(),
        "seconds": seconds,
        "classes": outcomes.per_class(),
    }


def _summarize(outcomes: Outcomes) -> None:
    classes = sorted(outcomes.per_class(), key=lambda row: row["recall"])
    rows = [
        (
            row["label"],
            row["count"],
            f"{row['recall']:.1%}",
            "-" if row["precision"] is None else f"{row['precision']:.1%}",
            f"{row['score']:.2f}",
        )
        for row in classes[:25]
    ]
    terminal.say_table(("class", "samples", "recall", "precision", "mean score"), rows)
    if len(classes) > len(rows):
        terminal.say(f"These are the weakest of {len(classes)} classes; --json gives them all.")
    for truth, answer, count in outcomes.confusions()[:5]:
        terminal.say(f"{truth} was taken for {answer}: {count}")
    if (suggestion := outcomes.suggested_min_score()) is not None:
        terminal.say(f"To turn unknown objects away, try --min-score {suggestion}")
    terminal.say(f"Accuracy: {outcomes.accuracy:.1%} ({outcomes.right.sum()} of {outcomes.total})")
