"""``invrec find``."""

import re
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer
from PIL import Image

from invrec.base.samples import read_image
from invrec.base.scenes import label_text
from invrec.classify.detections import SceneResult
from invrec.classify.inspector import check_inspection_options
from invrec.classify.recognizer import Recognizer
from invrec.cli import terminal
from invrec.cli.inputs import (
    FreshNames,
    check_needs_no_training,
    image_files,
    need_finder,
    need_recognizer,
    open_model,
    protect,
)
from invrec.cli.labelled import Reader
from invrec.cli.results import Outputs, results
from invrec.cli.searching import Search
from invrec.errors import BadInput, check_number, some_of
from invrec.foreground.extraction import BLANK
from invrec.io.annotations.coco_results import CocoResults
from invrec.io.atomic import replacing
from invrec.io.documents import Page, pages_of
from invrec.io.images import is_image
from invrec.io.sources import File, Piped
from invrec.search.base import Request
from invrec.search.result import Verdict

_MOST_IN_REPORT, _MOST_COUNTED = 200, 30
_NOT_FOUND = 3  # the exit code of --require
_LONGEST_LABEL = 40  # characters of it in a file's name


class Job(NamedTuple):
    files: list[Path]
    request: Request
    dpi: float
    folder: Path | None
    """For annotated images."""
    crops: Path | None
    coco: Path | None
    is_required: bool
    inspection: dict[str, float] | None


def run(path: Path, job: Job, options: dict[str, Any], outputs: Outputs, reader: Reader) -> None:
    check_number("dpi", job.dpi, 1)
    check_inspection_options(**job.inspection or {})
    (model, examples), files = _model(path, options, reader), image_files(job.files)
    need_finder(model, path, "find")
    if job.inspection is not None:
        need_recognizer(model, path, "--inspect")
    detections = CocoResults(files, list(map(label_text, model.classes_))) if job.coco else None
    inputs = [path, outputs.camera, *examples, *files, detections and detections.source]
    protect(inputs, outputs.csv, outputs.report, job.coco)
    names, crops = (FreshNames(folder) if folder else None for folder in (job.folder, job.crops))
    piped = Piped(sys.stdin.buffer.read()) if "-" in files else None
    pictures = [
        (file, each) for file in files for each in _pictures_in(piped if piped and file == "-" else file, job.dpi)
    ]
    titles = [str(each) if isinstance(each, Page) else file for file, each in pictures]
    columns = ("page", *["defects"] * (job.inspection is not None), *["crop"] * bool(crops))
    shown, counts, is_any_empty = list[SceneResult](), Counter[str](), False
    with results(outputs, titles, model, columns) as written:
        search = Search(model, job.request, bool(outputs.report), written.camera, job.inspection)
        for (file, picture), searched in zip(pictures, search.results([each for _, each in pictures]), strict=True):
            page = picture.number if isinstance(picture, Page) else None
            if isinstance(searched, BadInput):
                written.add(file, Verdict.of_bad_input(searched).match, page=page)
                continue
            if not searched.found:
                is_any_empty = True
                terminal.complain(f"{picture}: no known object" + f"; {BLANK}" * searched.is_blank, "note")
            name, ending = "input" if file == "-" else file, f"-page-{page}" * (page not in (None, 1))
            further = _further_keys(searched, crops, name, ending)
            for match, box, own in zip(searched.found, searched.boxes(), further, strict=True):
                written.add(file, match, page=page, **own)
                counts[label_text(match.label)] += 1
                if detections:
                    detections.add(file, page, label_text(match.label), box, match.score)
            if names:
                from invrec.report.figures import scene_picture

                with replacing(names.for_input(name, ending)) as output:
                    output.write(scene_picture(model, picture, searched.found, [*chain(*searched.defects or ())]))
            if outputs.report and len(shown) < _MOST_IN_REPORT:
                shown.append(searched)
    if counts:
        each = some_of([f"{label} ({count})" for label, count in counts.most_common()], _MOST_COUNTED)
        terminal.complain(f"{counts.total()} found in all: {each}", "note")
    if job.coco and detections:
        detections.write(job.coco)
        terminal.complain(f"{job.coco}: {detections.numbering}", "note")
    if outputs.report:
        from invrec.report.scene_page import render

        some = f", of which {len(shown)} are shown" if len(shown) < len(pictures) else ""
        facts = [("Examples" if examples else "Model", str(path)), ("Images", f"{len(pictures)}{some}")]
        with replacing(outputs.report) as report:
            report.write(render("invrec results", facts, model, shown))
    written.exit_if_failed()
    if job.is_required and is_any_empty:
        raise typer.Exit(_NOT_FOUND)


def _model(path: Path, options: dict[str, Any], reader: Reader) -> tuple[Any, list[Any]]:
    """A saved model; or one that is learned here, and its examples."""
    if not (path.is_dir() or (path.is_file() and is_image(str(path)))):
        model = open_model(path, {name: value for name, value in options.items() if name in Recognizer._free_options})
        check_needs_no_training(options)
        return model.set_params(n_jobs=options.get("n_jobs")), []
    model = Recognizer(**options)
    model._check_options()
    lessons = replace(reader, takes_one_image=True, is_quiet=True).lessons(path, model)
    return model.fit(lessons.taken, lessons.y), lessons.files()


def _pictures_in(file: File, dpi: float) -> Sequence[Any]:
    """Its pages, or itself, or what is wrong with it."""
    try:
        return pages_of(file, dpi) or [file]
    except BadInput as error:
        return [error]


def _further_keys(searched: SceneResult, crops: FreshNames | None, name: str, ending: str) -> list[dict[str, Any]]:
    """For each match, its defects and the file of its crop, which is written here."""
    records: list[dict[str, Any]] = [{} for _ in searched.found]
    for record, defects in zip(records, searched.defects or (), strict=False):
        record["defects"] = [each.to_dict() for each in defects]
    if crops and records:
        image = read_image(searched.picture)
        for record, match in zip(records, searched.found, strict=True):
            label = re.sub(r"[^\w.-]+", "_", label_text(match.label))[:_LONGEST_LABEL]
            record["crop"] = str(crops.for_input(name, f"{ending}-{label}"))
            with replacing(record["crop"]) as output:
                Image.fromarray(np.rint(match.straighten(image)).clip(0, 255).astype(np.uint8)).save(output, "PNG")
    return records
