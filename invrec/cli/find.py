"""``invrec find``."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from invrec.base.parallel import map_chunks
from invrec.base.samples import read_image
from invrec.base.scenes import label_text
from invrec.classify.detections import SceneResult
from invrec.classify.recognizer import Recognizer
from invrec.cli import terminal
from invrec.cli.inputs import FreshNames, image_files, need_recognizer, open_model, protect
from invrec.cli.results import Outputs, results
from invrec.errors import BadInput, some_of
from invrec.foreground.extraction import BLANK, is_blank
from invrec.io.annotations.coco_results import CocoResults
from invrec.io.atomic import replacing
from invrec.search.base import Request
from invrec.search.result import Verdict

_REJECTED_SHOWN = 3
_MOST_IN_REPORT, _MOST_COUNTED = 200, 30


def run(
    path: Path,
    paths: list[Path],
    folder: Path | None,
    coco: Path | None,
    options: dict[str, Any],
    request: Request,
    outputs: Outputs,
) -> None:
    model, files = open_model(path, options), image_files(paths)
    need_recognizer(model, path, "find")
    detections = CocoResults(files, list(map(label_text, model.classes_))) if coco else None
    protect([path, *files, detections and detections.source], outputs.csv, outputs.report, coco)
    names, shown = FreshNames(folder) if folder else None, list[SceneResult]()
    counts: Counter[str] = Counter()
    with results(outputs, files, model) as written:
        for file, searched in zip(files, scene_results(model, files, bool(outputs.report), request), strict=True):
            if isinstance(searched, BadInput):
                written.add(file, Verdict.of_bad_input(searched).match)
                continue
            if not searched.found:
                terminal.complain(f"{file}: no known object" + f"; {BLANK}" * searched.is_blank, "note")
            for match, box in zip(searched.found, searched.boxes(), strict=True):
                written.add(file, match)
                counts[label_text(match.label)] += 1
                if detections:
                    detections.add(file, label_text(match.label), box, match.score)
            if names:
                from invrec.report.figures import scene_picture

                with replacing(names.for_input(file)) as picture:
                    picture.write(scene_picture(model, file, searched.found))
            if outputs.report and len(shown) < _MOST_IN_REPORT:
                shown.append(searched)
    if counts:
        each = some_of([f"{label} ({count})" for label, count in counts.most_common()], _MOST_COUNTED)
        terminal.complain(f"{counts.total()} found in all: {each}", "note")
    if coco and detections:
        detections.write(coco)
        terminal.complain(f"{coco}: {detections.numbering}", "note")
    if outputs.report:
        from invrec.report.scene_page import render

        facts = [("Model", str(path)), ("Pictures", f"{len(files)}, of which {len(shown)} are shown")]
        with replacing(outputs.report) as page:
            page.write(render("invrec results", facts, model, shown))
    written.exit_if_failed()


def scene_results(
    model: Recognizer, pictures: Sequence[Any], with_rejected: bool, request: Request
) -> Iterator[SceneResult | BadInput]:
    model._index_ahead()
    work = partial(_scene_result, model, replace(request, most_rejected=_REJECTED_SHOWN * with_rejected))
    return terminal.progress(map_chunks(work, pictures, model.n_jobs), len(pictures), "Searching")


def _scene_result(model: Recognizer, request: Request, picture: Any) -> SceneResult | BadInput:
    try:
        image = read_image(picture)
        found, rejected = model._survey(image, request)
    except BadInput as error:
        return BadInput(error.cause, str(picture))
    return SceneResult(picture, (image.shape[1], image.shape[0]), found, rejected, not found and is_blank(image))
