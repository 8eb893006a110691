"""``invrec evaluate``."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from invrec.classify.recognizer import Recognizer
from invrec.cli import terminal
from invrec.cli.inputs import open_model, protect, usable_dataset
from invrec.geometry.groups import VIEWING_GROUPS
from invrec.io.atomic import replacing
from invrec.report import evaluation
from invrec.report.outcomes import Case, Outcomes

_FIXED_BY_TRAINING = ("group", "mirror", "max_rotation", "method")


class Request(NamedTuple):
    data: Path
    model: Path | None
    test: Path | None
    folds: int
    seed: int
    skip_bad: bool
    encoding: str | None


class _Protocol(NamedTuple):
    name: str
    description: str
    total: int
    cases: Callable[[Any], Iterator[Case]]


def run(request: Request, options: dict[str, Any], compare: bool, as_json: bool, report: Path | None) -> None:
    if request.model:
        fixed = (
            [name for name in _FIXED_BY_TRAINING if name in options]
            + ["compare"] * compare
            + ["test"] * bool(request.test)
        )
        if fixed:
            raise ValueError(
                f"--{fixed[0].replace('_', '-')} needs training anew; leave out the model, or leave out the flag."
            )
        models = [open_model(request.model, options)]
    else:
        groups = VIEWING_GROUPS if compare else [options.get("group", "affine")]
        models = [Recognizer(**options).set_params(group=group) for group in groups]
        models[0]._check_options()
    protect([request.data, request.model, request.test], report)
    protocol, results = _protocol(request, options), []
    for model in models:
        outcomes, start = Outcomes(), time.perf_counter()
        for case in terminal.progress(protocol.cases(model), protocol.total, f"Testing {model.group}"):
            outcomes.add(case)
        results.append((model.group, outcomes, time.perf_counter() - start))
        if as_json:
            terminal.say_json(_record(protocol, *results[-1]))
    # A larger group is slower and confuses more, so it must be clearly better.
    top = max(outcomes.accuracy for _, outcomes, _ in results)
    group, outcomes, _ = next(result for result in results if result[1].accuracy >= top - 0.005)
    if not as_json:
        terminal.say(protocol.description)
        if compare:
            terminal.say_table(
                ("group", "right", "seconds"), [(g, f"{o.accuracy:.1%}", f"{s:.1f}") for g, o, s in results]
            )
            terminal.say(f"Use --group {group}: the smallest that does as well as any.")
        _summarize(outcomes)
    if report:
        from invrec.report.page import render

        facts = [("Data", str(request.data)), ("Test", protocol.description), ("Group", group)]
        facts += [(f"With {g}", f"{o.accuracy:.1%} right") for g, o, _ in results if compare]
        with replacing(report) as page:
            page.write(render(outcomes, "invrec evaluation", facts))


def _protocol(request: Request, options: dict[str, Any]) -> _Protocol:
    def read(path: Path) -> tuple[Any, Any]:
        return usable_dataset(path, request.encoding, request.skip_bad, options.get("n_jobs"))

    X, y = read(request.data)
    if request.model:
        return _Protocol("test set", f"Tested on {len(y)} samples.", len(y), lambda m: evaluation.on_test_set(m, X, y))
    if request.test:
        asked, truth = read(request.test)
        description = f"Learned from {len(y)} samples, and tested on {len(truth)} others."
        return _Protocol(
            "test set", description, len(truth), lambda m: evaluation.on_test_set(m.fit(X, y), asked, truth)
        )
    count, classes = int(evaluation.testable(y).sum()), len(np.unique(y))
    if len(y) - count <= classes / 2:
        description = f"{request.folds}-fold cross-validation on {count} samples."
        description += f" {len(y) - count} classes with one example were not tested." * (count < len(y))
        return _Protocol(
            "cross-validation",
            description,
            count,
            lambda m: evaluation.by_cross_validation(m, X, y, request.folds, request.seed),
        )
    group = options.get("group", "affine")
    description = (
        f"With one example a class there is nothing to hold out, so {evaluation.VIEWS} {group} views of each were made "
        "and tested. Real photographs will be harder."
    )
    return _Protocol(
        "synthetic views",
        description,
        evaluation.VIEWS * len(y),
        lambda m: evaluation.on_new_views(m, X, y, group, request.seed),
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
