"""What the commands read, and the names of what they write."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from invrec.classify.base import BaseMatcher
from invrec.classify.finder import Finder
from invrec.classify.recognizer import Recognizer
from invrec.errors import BadInput
from invrec.io.images import is_image
from invrec.io.sources import composed, list_folder, natural_order
from invrec.storage.models import load_model

_FIXED_BY_TRAINING = ("group", "mirror", "max_rotation", "scale_range", "method", "whole_examples")


def image_files(paths: Iterable[Path]) -> list[str]:
    """The files as given, with each folder replaced by the images in it."""
    files: list[str] = []
    for path in paths:
        found = (
            sorted((str(file) for file in list_folder(path).values() if is_image(file)), key=natural_order)
            if path.is_dir()
            else [str(path)]
        )
        if not found:
            raise BadInput("no images were found", str(path))
        files += found
    return files


def open_model(path: Path, options: dict[str, Any]) -> Any:
    """A saved model, with those options changed that need no new training."""
    model = load_model(path)
    if not isinstance(model, BaseMatcher):
        raise BadInput(
            f"this is a {type(model).__name__}; the command line needs a Recognizer or one of its classifiers",
            str(path),
        )
    images = {"input": "images"} if "input" in model.get_params() else {}
    model.set_params(**{"n_jobs": None} | images | options)._check_options()
    return model


def check_needs_no_training(options: dict[str, Any], *others: str) -> None:
    """For the flags that come with a saved model."""
    for name in (*(name for name in _FIXED_BY_TRAINING if name in options), *others):
        raise ValueError(f"--{name.replace('_', '-')} needs training anew; leave out the model, or leave out the flag.")


def need_recognizer(model: Any, path: Path | None, purpose: str) -> None:
    if not isinstance(model, Recognizer):
        raise BadInput(f"this is a {type(model).__name__}; {purpose} needs a Recognizer", str(path))


def need_finder(model: Any, path: Path | None, purpose: str) -> None:
    if not isinstance(model, Finder):
        raise BadInput(
            f"this is a {type(model).__name__}; {purpose} needs a Recognizer or a MatchClassifier", str(path)
        )


def protect(inputs: Iterable[Any], *outputs: Path | None) -> None:
    """Refuse to write over an input, or two outputs to one file."""
    named = [output for output in outputs if output is not None]
    if len({output.resolve() for output in named}) < len(named):
        raise BadInput("two outputs have this name", str(named[-1]))
    existing = [output for output in named if output.exists()]
    for output in existing:
        if output.is_dir():
            raise BadInput("this is a folder; give the name of a file", str(output))
        if any(isinstance(item, str | Path) and os.path.exists(item) and output.samefile(item) for item in inputs):
            raise BadInput("this is an input too, and would be overwritten", str(output))


class FreshNames:
    """Names for PNG files in a folder that take the place of no file, neither old nor new."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._taken = folder, {composed(name).casefold() for name in os.listdir(folder)}

    def for_input(self, file: str, ending: str = "") -> Path:
        stem, number = Path(file).stem + ending, 1
        name = f"{stem}.png"
        while composed(name).casefold() in self._taken:
            number += 1
            name = f"{stem}-{number}.png"
        self._taken.add(composed(name).casefold())
        return self._folder / name
