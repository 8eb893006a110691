"""The HTML report: one file, with its pictures inside it."""

import base64
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cv2
import numpy as np
from jinja2 import Environment, PackageLoader

from invrec.base.samples import read_image
from invrec.errors import BadInput
from invrec.foreground.cutout import Cutout
from invrec.foreground.extraction import extract_scene
from invrec.geometry.matrices import Array, project
from invrec.geometry.sampling import shrink
from invrec.report.drawing import displayable, printable
from invrec.report.outcomes import NO_ANSWER, Case, Outcomes

_THUMBNAIL = 200
_MOST_IN_MATRIX = 100
_MOST_IN_TABLE = 300


def render(outcomes: Outcomes, title: str, facts: Sequence[tuple[str, str]], picture: bytes | None = None) -> bytes:
    """``facts`` are shown as they are, under the title; ``picture`` is a PNG to show after them."""
    environment = Environment(
        loader=PackageLoader("invrec.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"text": printable, "percent": lambda share: "none" if share is None else f"{share:.1%}"}
    classes = sorted(outcomes.per_class(), key=lambda row: row["recall"] if outcomes.has_truth else -row["count"])
    page = environment.get_template("page.html").render(
        title=title,
        facts=facts,
        picture=picture and _address(picture, "png"),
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
    return page.encode("utf-8", "backslashreplace")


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


def _address(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _jpeg(image: Array) -> str:
    small = shrink(image, _THUMBNAIL)[0]
    return _address(
        cv2.imencode(".jpg", small[..., ::-1] if small.ndim == 3 else small, [cv2.IMWRITE_JPEG_QUALITY, 85])[
            1
        ].tobytes(),
        "jpeg",
    )


def _shown(cutout: Cutout) -> Array:
    return (200 * cutout.layers()[0] + 150 * cutout.shading()).clip(0, 255).astype(np.uint8)


def _pictures(case: Case) -> list[tuple[str, str]]:
    """As many of the four as exist: a file may be unreadable, or hold no object."""
    pictures = []
    with suppress(BadInput):
        query = displayable(case.item)
        pictures.append(("query", _jpeg(query)))
        if case.in_scene:
            found = extract_scene(read_image(case.item), 4 * _THUMBNAIL).contrast
            pictures.append(("foreground", _jpeg(displayable(found))))
        else:
            pictures.append(("foreground", _jpeg(_shown(Cutout.of(case.item)))))
        if case.match.example is not None:
            pictures.append(("chosen example", _jpeg(_shown(case.model.examples_.cutout(case.match.example)))))
            small, to_query = shrink(query, _THUMBNAIL)
            curves = [
                project(np.linalg.inv(to_query), case.match.map(curve))
                for curve in case.model.outline(case.match.example)
            ]
            fixed_point = [np.rint(16 * curve.clip(-1e4, 1e4)).astype(np.int32) for curve in curves]
            pictures.append(
                ("overlay", _jpeg(cv2.polylines(small.copy(), fixed_point, False, (255, 90, 31), 2, cv2.LINE_AA, 4)))
            )
    return pictures
