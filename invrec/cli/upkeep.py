"""Looking after a saved model: ``invrec add``, ``remove``, ``learn-variation`` and ``info``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from invrec.base.camera import Camera
from invrec.base.scenes import label_text
from invrec.classify.finder import Finder
from invrec.cli import terminal
from invrec.cli.inputs import image_files, need_recognizer, open_model, protect
from invrec.cli.labelled import Reader
from invrec.errors import BadInput, some_of
from invrec.io.sources import composed
from invrec.storage.models import save_model

_MOST_LISTED = 40  # classes


def add(path: Path, data: Path, n_jobs: int | None, reader: Reader) -> None:
    model = _recognizer(path, "add", n_jobs)
    lessons = replace(reader, takes_one_image=True).lessons(data, model, len(model.examples_))
    with terminal.working("Learning"):
        model._add(lessons.taken, _as_labels_of(model, lessons.y, data))
    _save(model, path, f"Added {len(lessons.y)} examples.", reader.as_json)


def remove(path: Path, classes: list[str], as_json: bool) -> None:
    model = _recognizer(path, "remove")
    by_text = {label_text(label): label for label in model.classes_.tolist()}
    model.forget([by_text.get(composed(typed), typed) for typed in classes])
    _save(model, path, f"Removed {some_of(classes)}.", as_json)


def learn_variation(path: Path, paths: list[Path], output: Path, camera: Path | None, as_json: bool) -> None:
    model, files = _recognizer(path, "learn-variation"), image_files(paths)
    protect([camera, *files], output)
    with terminal.working("Learning"):
        model.learn_variation(files, camera=Camera.load(camera) if camera else None)
    _save(model, output, f"Learned from {len(files)} images what varies on {some_of(_varied(model))}.", as_json)


def info(path: Path, as_json: bool) -> None:
    model = open_model(path, {})
    counts, calibration = np.bincount(model.examples_.classes), getattr(model, "_calibration", None)
    record = {
        "model": str(path),
        "kind": type(model).__name__,
        "bytes": path.stat().st_size,
        "classes": model.classes_,
        "examples": counts,
        "method": getattr(model, "method_", None),
        "options": model.get_params(deep=False),
        "plan": model._plan.steps() if isinstance(model, Finder) else [],
        "calibrated": calibration is not None,
        "calibration_scenes": len(calibration.scenes) if calibration else 0,
        "variation": _varied(model),
    }
    if as_json:
        return terminal.say_json(record)
    classes = [f"{label} ({count})" for label, count in zip(model.classes_.tolist(), counts.tolist(), strict=True)]
    terminal.say(f"{path}: a {record['kind']} of {record['bytes'] / 1e6:.2f} MB, with {counts.sum()} examples")
    terminal.say(f"Classes ({len(classes)}): {some_of(classes, _MOST_LISTED)}")
    terminal.say("Options: " + ", ".join(f"{name}={value!r}" for name, value in record["options"].items()))
    for number, step in enumerate(record["plan"], 1):
        terminal.say(f"Search, step {number}: {step}")
    terminal.say(
        f"Calibration: on {record['calibration_scenes'] or 'some'} scenes" if calibration else "Calibration: none"
    )
    terminal.say(f"Learned variation: {some_of(record['variation'], _MOST_LISTED) or 'none'}")


def _recognizer(path: Path, purpose: str, n_jobs: int | None = None) -> Any:
    model = open_model(path, {"n_jobs": n_jobs})
    need_recognizer(model, path, purpose)
    return model


def _varied(model: Any) -> list[Any]:
    """The classes whose variation has been learned."""
    return np.unique(model.classes_[model.examples_.classes[list(getattr(model, "_variations", ()))]]).tolist()


def _as_labels_of(model: Any, labels: np.ndarray, data: Path) -> np.ndarray:
    """Labels from files are text, but a model from an array may have numbers."""
    if isinstance(model.classes_[0], str):
        return np.array(list(map(label_text, labels)))
    try:
        return labels.astype(int)
    except ValueError as error:
        raise BadInput(f"the model's classes are numbers, but these labels are not ({error})", str(data)) from error


def _save(model: Any, path: Path, done: str, as_json: bool) -> None:
    with terminal.working("Saving"):
        save_model(model.set_params(n_jobs=None), path)
    if as_json:
        terminal.say_json({"model": str(path), "classes": model.classes_, "examples": len(model.examples_)})
    else:
        terminal.say(f"{done} Saved {path}, with {len(model.classes_)} classes and {len(model.examples_)} examples.")
