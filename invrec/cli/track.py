"""``invrec track``."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import typer

from invrec.base.camera import Camera
from invrec.base.samples import read_image
from invrec.cli import terminal
from invrec.cli.inputs import need_recognizer, open_model, protect
from invrec.cli.results import Outputs, results
from invrec.errors import BadInput
from invrec.io.frames import Frames
from invrec.io.videos import VideoFrame, video_writer
from invrec.report.drawing import printable
from invrec.report.overlay import annotated
from invrec.search.result import Match


def run(path: Path, source: str, output: Path | None, every: bool, options: dict[str, Any], outputs: Outputs) -> None:
    model = open_model(path, options)
    need_recognizer(model, path, "track")
    model.set_params(bgr=False)  # The frames are read as RGB.
    frames, labels = Frames(source), defaultdict[int, dict[Any, float]](lambda: defaultdict(float))
    protect([path, source, outputs.camera, *frames.files], outputs.csv, output)
    with results(outputs, None, model, ("time", "track")) as written, ExitStack() as stack:
        video = output and stack.enter_context(video_writer(output, frames.rate))
        with _told() as reading:  # the results until then are kept
            for frame, matches in _tracked(model, frames, every, written.camera):
                file = frames.files[frame.number] if frames.files else source
                for match in matches:
                    written.add(file, match, frame=frame.number, time=frame.time, track=match.track)
                    if match.track is not None:
                        labels[match.track][match.label] += match.score
                if video and not isinstance(frame.image, BadInput):
                    video.write(annotated(frame.image, matches, model), frame.time)
    if every:
        _say_counts(Counter(max(each, key=each.__getitem__) for each in labels.values()), outputs.as_json)
    raise typer.Exit(reading.code or int(written.failed))


@contextmanager
def _told() -> Iterator[SimpleNamespace]:
    """Bad input and an interrupt, which is how a camera's video ends, only set the exit ``code``."""
    outcome = SimpleNamespace(code=0)
    try:
        yield outcome
    except BadInput as error:
        terminal.complain(str(error))
        outcome.code = 1
    except KeyboardInterrupt as interrupt:
        outcome.code = terminal.exit_code_of(interrupt)


def _tracked(
    model: Any, frames: Frames, every: bool, camera: Camera | None
) -> Iterator[tuple[VideoFrame, list[Match]]]:
    """Each frame, with its pixels or its error, and its results."""
    frame: VideoFrame

    def images() -> Iterator[Any]:
        nonlocal frame
        for frame in frames:
            try:
                frame = frame._replace(image=read_image(frame.image))
            except BadInput as error:
                frame = frame._replace(image=error)
            yield frame.image

    found = (
        model.track_all(images(), camera=camera)
        if every
        else ([match] for match in model.track(images(), camera=camera))
    )
    for matches in terminal.progress(found, frames.stated_length, "Tracking"):
        if isinstance(frame.image, BadInput):
            yield frame, [Match(model.unknown_label, reason=frame.image.cause, doubtful=True, _is_bad_input=True)]
        else:  # a frame that is blank is a result here; only one that cannot be read is a fault
            yield frame, [replace(match, _is_bad_input=False) for match in matches]


def _say_counts(counts: Counter[Any], as_json: bool) -> None:
    total = counts.total()
    each = ", ".join(f"{number} {printable(label)}" for label, number in counts.most_common())
    text = f"{total} distinct object{'s' * (total != 1)}" + (f": {each}" if each else "")
    (terminal.note if as_json else terminal.say)(text)
