"""The arguments and flags that several commands share."""

from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand


class WithPoints(TyperCommand):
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
        help="Add to each result where this point of the class's example lies. It may be repeated, also for one class.",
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
    str | None, typer.Option(help="The code page of a CSV or of class names that are not Unicode, such as cp1251.")
]
CameraFile = Annotated[
    Path | None,
    typer.Option("--camera", metavar="FILE.json", help="From 'invrec camera': see through the lens, onto the plane."),
]
Bgr = Annotated[bool | None, typer.Option("--bgr", help="The model takes arrays as BGR, as OpenCV gives them.")]
Seed = Annotated[int, typer.Option(min=0, help="For everything random.")]


def given(**options: Any) -> dict[str, Any]:
    """The estimator's options among the flags that were typed."""
    return {
        name: str(value) if isinstance(value, StrEnum) else value
        for name, value in options.items()
        if value is not None
    }
