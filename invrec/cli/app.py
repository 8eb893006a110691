"""The commands and their flags. Each imports its work only when it runs, so that ``--help`` is quick."""

from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from invrec import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


class _WithPoints(TyperCommand):
    """Typer has no repeated option of several values, so those of ``--point`` become one, joined by NUL."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        joined, rest = [], iter(args)
        for word in rest:
            joined.append(word)
            if word == "--point":
                joined.append("\0".join(islice(rest, 3)))
            elif word == "--":
                joined += rest
        return super().parse_args(ctx, joined)


class GroupName(StrEnum):
    similarity = "similarity"
    affine = "affine"
    projective = "projective"
    flexible = "flexible"


class MethodName(StrEnum):
    auto = "auto"
    template = "template"
    learned = "learned"


class BackgroundName(StrEnum):
    auto = "auto"
    plain = "plain"
    any = "any"


class ColourName(StrEnum):
    same = "same"
    any = "any"


class PolarityName(StrEnum):
    auto = "auto"
    any = "any"
    same = "same"


Data = Annotated[
    Path, typer.Argument(metavar="DATA", help="A folder of examples or annotations, a CSV, an .npz, IDX or a zip.")
]
Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A file from 'invrec train'.")]
Files = Annotated[list[Path], typer.Argument(metavar="FILES...", help="Images, or folders of them.")]
Group = Annotated[GroupName | None, typer.Option(help="The changes of view to see through.  [default: affine]")]
Mirror = Annotated[bool | None, typer.Option("--mirror", help="Take a mirror image for the same object.")]
MaxRotation = Annotated[float | None, typer.Option(help="The largest turn, in degrees.  [default: 180]")]
Occlusion = Annotated[bool | None, typer.Option("--occlusion", help="Recognize partly hidden objects too.")]
Method = Annotated[MethodName | None, typer.Option(help="Templates, or a learned classifier.  [default: auto]")]
Background = Annotated[
    BackgroundName | None,
    typer.Option(help="'plain' takes only the quick way; 'any' always searches.  [default: auto]"),
]
WholeExamples = Annotated[
    bool | None,
    typer.Option(
        "--whole-examples/--no-whole-examples",
        help="Take each example's whole image for the object, or never.  [default: where it cannot be cut out]",
    ),
]
ScaleRange = Annotated[
    tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Bounds on the scale, for a fixed camera.")
]
Colour = Annotated[
    ColourName | None, typer.Option(help="'same' refuses a match with a clearly different hue.  [default: same]")
]
Polarity = Annotated[
    PolarityName | None, typer.Option(help="'same' refuses a match with light and dark exchanged.  [default: auto]")
]
Points = Annotated[
    list[str] | None,
    typer.Option(
        "--point",
        metavar="CLASS X Y",
        help="Add to each result where this point of the class's example lies. It may be given for several classes.",
    ),
]
MinScore = Annotated[float | None, typer.Option(help="Below this score, from 0 to 1, the answer is 'unknown'.")]
UnknownLabel = Annotated[str | None, typer.Option(help="The label for that answer.")]
Jobs = Annotated[int | None, typer.Option(help="Processes to use; -1 for one a core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask cluster.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a report with images.")]
Csv = Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the results as a table too.")]
SkipBad = Annotated[bool, typer.Option("--skip-bad", help="Leave out files that cannot be used, instead of stopping.")]
Encoding = Annotated[
    str | None, typer.Option(help="The code page of a CSV or of class names, such as cp1251, if it cannot be told.")
]
Seed = Annotated[int, typer.Option(min=0, help="For everything random.")]


def _given(**options: Any) -> dict[str, Any]:
    return {
        name: str(value) if isinstance(value, StrEnum) else value
        for name, value in options.items()
        if value is not None
    }


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"invrec {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Recognize flat objects from any viewpoint, from one image of each."""


@app.command()
def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The image to save.")] = Path("invrec-demo.png"),
    group: Group = None,
    seed: Seed = 0,
    report: Report = None,
    json: Json = False,
) -> None:
    """Draw some objects, learn one image of each, and find them in new views and scenes."""
    from invrec.cli import demo, terminal

    with terminal.session():
        demo.run(str(group or "affine"), seed, output, report, json)


@app.command()
def train(
    data: Data,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="MODEL", help="[default: models/NAME.invrec]")
    ] = None,
    group: Group = None,
    mirror: Mirror = None,
    max_rotation: MaxRotation = None,
    scale_range: ScaleRange = None,
    occlusion: Occlusion = None,
    method: Method = None,
    background: Background = None,
    colour: Colour = None,
    polarity: Polarity = None,
    whole_examples: WholeExamples = None,
    min_score: MinScore = None,
    unknown_label: UnknownLabel = None,
    skip_bad: SkipBad = False,
    encoding: Encoding = None,
    n_jobs: Jobs = None,
    scheduler: Scheduler = None,
    json: Json = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Show each example as the model sees it.")
    ] = None,
) -> None:
    """Learn the objects in DATA, and save the model."""
    from invrec.cli import labelled, terminal, train

    options = _given(group=group, mirror=mirror, max_rotation=max_rotation, occlusion=occlusion, method=method)
    options |= _given(scale_range=scale_range, background=background, whole_examples=whole_examples)
    options |= _given(colour=colour, polarity=polarity, min_score=min_score, unknown_label=unknown_label, n_jobs=n_jobs)
    with terminal.session(scheduler):
        train.run(data, output, report, options, labelled.Reader(encoding, skip_bad, json))


@app.command(cls=_WithPoints)
def predict(
    model: Model,
    files: Files,
    occlusion: Occlusion = None,
    background: Background = None,
    colour: Colour = None,
    polarity: Polarity = None,
    min_score: MinScore = None,
    unknown_label: UnknownLabel = None,
    json: Json = False,
    csv: Csv = None,
    point: Points = None,
    report: Report = None,
    n_jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Name the object in each image, and give its pose."""
    from invrec.cli import predict, results, terminal

    options = _given(
        occlusion=occlusion,
        background=background,
        colour=colour,
        polarity=polarity,
        min_score=min_score,
        unknown_label=unknown_label,
    )
    with terminal.session(scheduler):
        predict.run(model, files, options | _given(n_jobs=n_jobs), results.Outputs(json, csv, report, point or ()))


@app.command(cls=_WithPoints)
def find(
    model: Model,
    files: Files,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Save annotated images here.")
    ] = None,
    occlusion: Occlusion = None,
    background: Background = None,
    colour: Colour = None,
    polarity: Polarity = None,
    min_score: MinScore = None,
    json: Json = False,
    csv: Csv = None,
    point: Points = None,
    region: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(metavar="X0 Y0 X1 Y1", help="Only objects whose centre lies in this box."),
    ] = None,
    count: Annotated[int | None, typer.Option(help="Only the best so many in each image.")] = None,
    dpi: Annotated[float, typer.Option(help="The resolution at which the pages of a PDF are searched.")] = 200,
    coco: Annotated[Path | None, typer.Option(metavar="FILE.json", help="Write COCO detections too.")] = None,
    report: Report = None,
    n_jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Find every known object in each image, and on every page of a PDF or a TIFF."""
    from invrec.cli import find, results, terminal
    from invrec.search.base import Request

    options = _given(
        occlusion=occlusion, background=background, colour=colour, polarity=polarity, min_score=min_score, n_jobs=n_jobs
    )
    with terminal.session(scheduler):
        find.run(
            model,
            find.Job(files, Request.checked(region, count), dpi, output, coco),
            options,
            results.Outputs(json, csv, report, point or ()),
        )


@app.command(cls=_WithPoints)
def track(
    model: Model,
    video: Annotated[str, typer.Argument(metavar="VIDEO", help="A video, a folder of frames, or a camera's number.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="VIDEO", help="Save an annotated video, such as out.mp4.")
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="Follow every known object, each with a number.")] = False,
    occlusion: Occlusion = None,
    background: Background = None,
    colour: Colour = None,
    polarity: Polarity = None,
    min_score: MinScore = None,
    unknown_label: UnknownLabel = None,
    json: Json = False,
    csv: Csv = None,
    point: Points = None,
) -> None:
    """Follow a known object through a video, with one result a frame; or with --all, every one."""
    from invrec.cli import results, terminal, track

    options = _given(
        occlusion=occlusion,
        background=background,
        colour=colour,
        polarity=polarity,
        min_score=min_score,
        unknown_label=unknown_label,
    )
    with terminal.session():
        track.run(model, video, output, every, options, results.Outputs(json, csv, None, point or ()))


@app.command()
def calibrate(
    model: Model,
    scenes: Annotated[Path, typer.Argument(metavar="SCENES", help="Images with boxes round every known object.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="MODEL", help="It may be the same file.")],
    skip_bad: SkipBad = False,
    encoding: Encoding = None,
    json: Json = False,
    n_jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Learn from a few of your own scenes what counts as a match.

    The page of 'find --report' saves such scenes, once you have corrected it.
    """
    from invrec.cli import calibrate, labelled, terminal

    with terminal.session(scheduler):
        calibrate.run(model, scenes, output, n_jobs, labelled.Reader(encoding, skip_bad, json))


@app.command()
def evaluate(
    paths: Annotated[list[Path], typer.Argument(metavar="[MODEL] DATA")],
    test: Annotated[Path | None, typer.Option(metavar="DATA", help="Learn from DATA, and test on this.")] = None,
    compare: Annotated[bool, typer.Option("--compare", help="Try each group on the same queries.")] = False,
    folds: Annotated[int, typer.Option(min=2, help="For cross-validation.")] = 3,
    group: Group = None,
    mirror: Mirror = None,
    max_rotation: MaxRotation = None,
    scale_range: ScaleRange = None,
    occlusion: Occlusion = None,
    method: Method = None,
    background: Background = None,
    colour: Colour = None,
    polarity: Polarity = None,
    whole_examples: WholeExamples = None,
    min_score: MinScore = None,
    skip_bad: SkipBad = False,
    encoding: Encoding = None,
    seed: Seed = 0,
    json: Json = False,
    report: Report = None,
    n_jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Measure a model on DATA. Without a model, cross-validate on DATA.

    Annotated scenes are searched as 'find' does. With one example a class, it makes new views of the examples
    and tests on those.
    """
    if len(paths) > 2:
        raise typer.BadParameter("give DATA, or MODEL and DATA")
    from invrec.cli import evaluate, labelled, terminal

    options = _given(group=group, mirror=mirror, max_rotation=max_rotation, occlusion=occlusion, method=method)
    options |= _given(scale_range=scale_range, background=background, whole_examples=whole_examples)
    options |= _given(colour=colour, polarity=polarity, min_score=min_score, n_jobs=n_jobs)
    request = evaluate.Request(paths[-1], paths[0] if len(paths) == 2 else None, test, folds, seed, compare, report)
    with terminal.session(scheduler):
        evaluate.run(request, options, labelled.Reader(encoding, skip_bad, json))


@app.command()
def normalize(
    files: Files,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Where the PNG files go.")],
    group: Annotated[str, typer.Option(metavar="similarity|affine|projective")] = "affine",
    size: Annotated[int, typer.Option(help="The side of the results, in pixels.")] = 128,
    rotation: Annotated[str, typer.Option(metavar="profile|harmonic|ring|none")] = "profile",
    mirror: Mirror = None,
    json: Json = False,
) -> None:
    """Save each image's object in its canonical view."""
    from invrec.cli import normalize, terminal

    options = {"size": size, "rotation": None if rotation.lower() == "none" else rotation, "mirror": bool(mirror)}
    with terminal.session():
        normalize.run(files, output, group, options, json)
