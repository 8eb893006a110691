"""``invrec track``."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from invrec.base.samples import read_image
from invrec.cli import terminal
from invrec.cli.inputs import need_recognizer, open_model, protect
from invrec.cli.results import Outputs, results
from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.io.films import Film, FilmWriter
from invrec.report.overlay import annotated

_INTERRUPTED = 130


def run(path: Path, source: str, output: Path | None, options: dict[str, Any], outputs: Outputs) -> None:
    model = open_model(path, options)
    need_recognizer(model, path, "track")
    film, code = Film(source), 0
    protect([path, source, *film.files], outputs.csv, output)
    frame: Array | BadInput

    def frames() -> Iterator[Array | BadInput]:
        nonlocal frame
        for item in film:
            try:
                frame = read_image(item)
            except BadInput as error:
                frame = error
            yield frame

    with ExitStack() as stack:
        video = output and stack.enter_context(FilmWriter(output, film.rate))
        written = stack.enter_context(results(outputs, None, model))
        try:
            for number, match in enumerate(terminal.progress(model.track(frames()), film.stated_length, "Tracking")):
                # A frame that is blank is a result here; only one that cannot be read is a fault.
                match = replace(match, _is_bad_input=isinstance(frame, BadInput))
                written.add(film.files[number] if film.files else source, match, number)
                if video and not isinstance(frame, BadInput):
                    video.write(annotated(frame, match, model))
        except BadInput as error:  # what was written so far is kept
            terminal.complain(str(error))
            code = 1
        except KeyboardInterrupt:  # which is how a camera's film ends
            code = _INTERRUPTED
    raise typer.Exit(code or int(written.failed))
