"""The report on images of one object each."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from invrec.errors import BadInput
from invrec.foreground.cutout import Cutout
from invrec.foreground.query import Query
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import shrink
from invrec.report.drawing import displayable
from invrec.report.html import address, filled, jpeg_address
from invrec.report.outcomes import NO_ANSWER, Case, Outcomes
from invrec.report.overlay import with_outline

_THUMBNAIL = 200
_MOST_IN_MATRIX = 100
_MOST_IN_TABLE = 300


def render(outcomes: Outcomes, title: str, facts: Sequence[tuple[str, str]], picture: bytes | None = None) -> bytes:
    """``facts`` are shown as they are, under the title; ``picture`` is a PNG to show after them."""
    classes = sorted(outcomes.per_class(), key=lambda row: row["recall"] if outcomes.has_truth else -row["count"])
    return filled(
        "page.html",
        title=title,
        facts=facts,
        picture=picture and address(picture, "png"),
        suggestion=outcomes.suggested_min_score(),
        outcomes=outcomes,
        classes=classes[:_MOST_IN_TABLE],
        more_classes=len(classes[_MOST_IN_TABLE:]),
        matrix=_matrix(outcomes, [row["label"] for row in classes[:_MOST_IN_MATRIX]]) if outcomes.has_truth else None,
        bars=[
            (kind, (counts / counts.max()).tolist(), counts.tolist())
            for kind, counts in (("right", outcomes.right), ("wrong", outcomes.wrong), ("rivals", outcomes.rivals))
            if counts.any()
        ],
        cases=[(case, _pictures(case)) for case in outcomes.worst()],
    )


def _matrix(outcomes: Outcomes, labels: list[str]) -> dict[str, Any]:
    """Only the cells that are not zero, so that the page stays small."""
    rows = sorted(labels)
    others = sorted({answer for truth, answer in outcomes.pairs if truth in labels} - {*rows, NO_ANSWER})
    columns = [*rows, *others[:_MOST_IN_MATRIX], *[NO_ANSWER] * (outcomes.unanswered > 0)]
    totals = {row["label"]: row["count"] for row in outcomes.per_class()}
    cells = [
        {"row": rows.index(truth), "column": columns.index(answer), "count": count, "share": count / totals[truth]}
        for (truth, answer), count in outcomes.pairs.items()
        if truth is not None and truth in rows and answer in columns
    ]
    return {"rows": rows, "columns": columns, "cells": cells, "margin": 14 + 7 * min(max(map(len, columns)), 22)}


def _shown(cutout: Cutout) -> Array:
    if cutout.colour is not None:
        return (cutout.colour * (cutout.cover[..., None] / 255)).astype(np.uint8)
    return (200 * cutout.layers()[0] + 150 * cutout.shading()).clip(0, 255).astype(np.uint8)


def _pictures(case: Case) -> list[tuple[str, str]]:
    """As many of the four as exist: a file may be unreadable, or have no plain background to cut its object from."""
    pictures = {}
    with suppress(BadInput):
        pictures["query"], to_query = shrink(displayable(case.item), _THUMBNAIL)
        query = Query(case.item).checked(must_stand_out=False)
        if query.cutout and (query.has_plain_background or not case.match._seen):
            pictures["foreground"] = _shown(query.cutout)
        if case.match.example is not None:
            pictures["chosen example"] = _shown(case.model.examples_.cutout(case.match.example, with_colour=True))
            pictures["overlay"] = with_outline(pictures["query"], case.match, case.model, np.linalg.inv(to_query))
    return [(caption, jpeg_address(shrink(picture, _THUMBNAIL)[0])) for caption, picture in pictures.items()]
