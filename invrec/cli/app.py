"""The commands and their flags. Each imports its work only when it runs, so that ``--help`` is quick."""

from pathlib import Path
from typing import Annotated

import typer

from invrec import __version__
from invrec.cli.flags import (
    Background,
    Bgr,
    CameraFile,
    Colour,
    Csv,
    Data,
    Encoding,
    Files,
    Group,
    Jobs,
    Json,
    MaxRotation,
    Method,
    MinScore,
    Mirror,
    Model,
    Occlusion,
    Points,
    Polarity,
    Report,
    ScaleRange,
    Scheduler,
    Seed,
    SkipBad,
    UnknownLabel,
    WholeExamples,
    WithPoints,
    given,
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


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
    bgr: Bgr = None,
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

    options = given(group=group, mirror=mirror, max_rotation=max_rotation, occlusion=occlusion, method=method)
    options |= given(scale_range=scale_range, background=background, whole_examples=whole_examples)
    options |= given(colour=colour, polarity=polarity, min_score=min_score, unknown_label=unknown_label, n_jobs=n_jobs)
    options |= given(bgr=bgr)
    with terminal.session(scheduler):
        train.run(data, output, report, options, labelled.Reader(encoding, skip_bad, json))


@app.command()
def add(
    model: Model,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="An image, or a data set as for 'invrec train'.")],
    skip_bad: SkipBad = False,
    encoding: Encoding = None,
    n_jobs: Jobs = None,
    json: Json = False,
) -> None:
    """Add examples to a model, of new classes or of known ones."""
    from invrec.cli import labelled, terminal, upkeep

    with terminal.session():
        upkeep.add(model, data, n_jobs, labelled.Reader(encoding, skip_bad, json))


@app.command()
def remove(model: Model, classes: Annotated[list[str], typer.Argument(metavar="CLASS...")], json: Json = False) -> None:
    """Remove classes from a model."""
    from invrec.cli import terminal, upkeep

    with terminal.session():
        upkeep.remove(model, classes, json)


@app.command()
def info(model: Model, json: Json = False) -> None:
    """Show a model's classes, options, search plan, calibration and size."""
    from invrec.cli import terminal, upkeep

    with terminal.session():
        upkeep.info(model, json)


@app.command(cls=WithPoints)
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

    options = given(
        occlusion=occlusion,
        background=background,
        colour=colour,
        polarity=polarity,
        min_score=min_score,
        unknown_label=unknown_label,
    )
    with terminal.session(scheduler):
        predict.run(model, files, options | given(n_jobs=n_jobs), results.Outputs(json, csv, report, point or ()))


@app.command(cls=WithPoints)
def find(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A file from 'invrec train'; or an example, or a folder of them.")
    ],
    files: Annotated[
        list[Path], typer.Argument(metavar="FILES...", help="Images, or folders of them; - for standard input.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Save annotated images here.")
    ] = None,
    crops: Annotated[Path | None, typer.Option(metavar="DIR", help="Save each object here, straightened.")] = None,
    require: Annotated[bool, typer.Option("--require", help="Exit with 3 if some image holds no object.")] = False,
    group: Group = None,
    mirror: Mirror = None,
    max_rotation: MaxRotation = None,
    scale_range: ScaleRange = None,
    method: Method = None,
    whole_examples: WholeExamples = None,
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
    inspect: Annotated[bool, typer.Option("--inspect", help="List the defects of each object.")] = False,
    min_area: Annotated[
        float | None, typer.Option(help="With --inspect, the pixels that a defect has at least.")
    ] = None,
    sensitivity: Annotated[float | None, typer.Option(help="With --inspect, 2 finds defects half as clear.")] = None,
    camera: CameraFile = None,
    dpi: Annotated[float, typer.Option(help="The resolution at which the pages of a PDF are searched.")] = 200,
    coco: Annotated[Path | None, typer.Option(metavar="FILE.json", help="Write COCO detections too.")] = None,
    report: Report = None,
    skip_bad: SkipBad = False,
    encoding: Encoding = None,
    n_jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Find every known object in each image, and on every page of a PDF or a TIFF."""
    strictness = given(min_area=min_area, sensitivity=sensitivity)
    if strictness and not inspect:
        raise typer.BadParameter("--min-area and --sensitivity need --inspect")
    from invrec.cli import find, labelled, results, terminal
    from invrec.search.base import Request

    options = given(group=group, mirror=mirror, max_rotation=max_rotation, occlusion=occlusion, method=method)
    options |= given(scale_range=scale_range, background=background, whole_examples=whole_examples)
    options |= given(colour=colour, polarity=polarity, min_score=min_score, n_jobs=n_jobs)
    with terminal.session(scheduler):
        job = find.Job(
            files, Request.checked(region, count), dpi, output, crops, coco, require, strictness if inspect else None
        )
        outputs = results.Outputs(json, csv, report, point or (), camera)
        find.run(model, job, options, outputs, labelled.Reader(encoding, skip_bad, as_json=True))


@app.command(cls=WithPoints)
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
    camera: CameraFile = None,
) -> None:
    """Follow a known object through a video, with one result a frame; or with --all, every one."""
    from invrec.cli import results, terminal, track

    options = given(
        occlusion=occlusion,
        background=background,
        colour=colour,
        polarity=polarity,
        min_score=min_score,
        unknown_label=unknown_label,
    )
    with terminal.session():
        track.run(model, video, output, every, options, results.Outputs(json, csv, None, point or (), camera))


@app.command()
def calibrate(
    model: Model,
    scenes: Annotated[Path, typer.Argument(metavar="SCENES", help="Images with boxes round every known object.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="MODEL", help="It may be the same file.")],
    reset: Annotated[bool, typer.Option("--reset", help="Forget the scenes of earlier rounds.")] = False,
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
        calibrate.run(model, scenes, output, reset, n_jobs, labelled.Reader(encoding, skip_bad, json))


@app.command()
def learn_variation(
    model: Model,
    files: Annotated[list[Path], typer.Argument(metavar="FILES...", help="Images of good parts, or folders of them.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="MODEL", help="It may be the same file.")],
    camera: CameraFile = None,
    json: Json = False,
) -> None:
    """Learn how much each place varies on good parts, so that 'find --inspect' allows for it."""
    from invrec.cli import terminal, upkeep

    with terminal.session():
        upkeep.learn_variation(model, files, output, camera, json)


@app.command()
def camera(
    files: Annotated[
        list[Path], typer.Argument(metavar="IMAGES...", help="Of a chessboard, which lies in the plane in the first.")
    ],
    corners: Annotated[tuple[int, int], typer.Option(metavar="ACROSS DOWN", help="The board's inner corners.")],
    square: Annotated[float, typer.Option(help="The side of a square, in the unit that results shall have.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.json")] = Path("camera.json"),
    json: Json = False,
) -> None:
    """Measure a camera's lens and its working plane, for 'find --camera'."""
    from invrec.cli import camera, terminal

    with terminal.session():
        camera.run(files, corners, square, output, json)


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

    options = given(group=group, mirror=mirror, max_rotation=max_rotation, occlusion=occlusion, method=method)
    options |= given(scale_range=scale_range, background=background, whole_examples=whole_examples)
    options |= given(colour=colour, polarity=polarity, min_score=min_score, n_jobs=n_jobs)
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


@app.command()
def warmup(n_jobs: Jobs = None) -> None:
    """Compile every search now, on all cores, as when a container is built."""
    from invrec.cli import terminal, warmup

    with terminal.session():
        warmup.run(n_jobs)
