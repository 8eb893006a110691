"""``invrec find``."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from invrec.base.parallel import map_chunks
from invrec.base.samples import read_image
from invrec.base.scenes import label_text
from invrec.classify.detections import SceneResult
from invrec.classify.finder import Finder
from invrec.cli import terminal
from invrec.cli.inputs import FreshNames, image_files, need_finder, open_model, protect
from invrec.cli.results import Outputs, results
from invrec.errors import BadInput, check_number, out_of_memory, some_of
from invrec.foreground.extraction import BLANK, is_blank
from invrec.io.annotations.coco_results import CocoResults
from invrec.io.atomic import replacing
from invrec.io.documents import Page, pages_of
from invrec.search.base import Request
from invrec.search.result import Verdict

_REJECTED_SHOWN = 10
_MOST_IN_REPORT, _MOST_COUNTED = 200, 30


class Job(NamedTuple):
    files: list[Path]
    request: Request
    dpi: float
    folder: Path | None
    """For annotated images."""
    coco: Path | None


def run(path: Path, job: Job, options: dict[str, Any], outputs: Outputs) -> None:
    check_number("dpi", job.dpi, 1)
    model, files = open_model(path, options), image_files(job.files)
    need_finder(model, path, "find")
    detections = CocoResults(files, list(map(label_text, model.classes_))) if job.coco else None
    protect([path, *files, detections and detections.source], outputs.csv, outputs.report, job.coco)
    names, shown = FreshNames(job.folder) if job.folder else None, list[SceneResult]()
    pictures, counts = [(file, each) for file in files for each in _pictures_in(file, job.dpi)], Counter[str]()
    searches = scene_results(model, [each for _, each in pictures], bool(outputs.report), job.request)
    titles = [str(each) if isinstance(each, Page) else file for file, each in pictures]
    with results(outputs, titles, model, ("page",)) as written:
        for (file, picture), searched in zip(pictures, searches, strict=True):
            page = picture.number if isinstance(picture, Page) else None
            if isinstance(searched, BadInput):
                written.add(file, Verdict.of_bad_input(searched).match, page=page)
                continue
            if not searched.found:
                terminal.complain(f"{picture}: no known object" + f"; {BLANK}" * searched.is_blank, "note")
            for match, box in zip(searched.found, searched.boxes(), strict=True):
                written.add(file, match, page=page)
                counts[label_text(match.label)] += 1
                if detections:
                    detections.add(file, page, label_text(match.label), box, match.score)
            if names:
                from invrec.report.figures import scene_picture

                with replacing(names.for_input(file, f"-page-{page}" * (page not in (None, 1)))) as output:
                    output.write(scene_picture(model, picture, searched.found))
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
        facts = [("Model", str(path)), ("Images", f"{len(pictures)}{some}")]
        with replacing(outputs.report) as report:
            report.write(render("invrec results", facts, model, shown))
    written.exit_if_failed()


def _pictures_in(file: str, dpi: float) -> Sequence[Any]:
    """Its pages, or itself, or what is wrong with it."""
    try:
        return pages_of(file, dpi) or [file]
    except BadInput as error:
        return [error]


def scene_results(
    model: Finder, pictures: Sequence[Any], with_rejected: bool, request: Request
) -> Iterator[SceneResult | BadInput]:
    model._index_ahead()
    work = partial(_scene_result, model, replace(request, most_rejected=_REJECTED_SHOWN * with_rejected))
    return terminal.progress(map_chunks(work, pictures, model.n_jobs), len(pictures), "Searching")


def _scene_result(model: Finder, request: Request, picture: Any) -> SceneResult | BadInput:
    try:
        with out_of_memory():
            image = read_image(picture)
            found, rejected = model._survey(image, request)
    except BadInput as error:
        return BadInput(error.cause, str(picture))
    return SceneResult(picture, (image.shape[1], image.shape[0]), found, rejected, not found and is_blank(image))
