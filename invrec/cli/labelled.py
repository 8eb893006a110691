"""Labelled data for ``train`` and ``evaluate``: saying what was read, and naming what cannot be used."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from invrec.base.parallel import map_samples
from invrec.base.samples import Samples
from invrec.classify.base import Taken, masked
from invrec.classify.recognizer import Recognizer
from invrec.cli import terminal
from invrec.errors import BadInput, out_of_memory, some_of
from invrec.foreground.cutout import how_taken
from invrec.geometry.matrices import Array
from invrec.io.datasets import Dataset, one_example, read_dataset
from invrec.io.images import is_image
from invrec.report.evaluation import name_of

_CHUNK = 16
_WAYS = {"mask": "by their masks", "cut_out": "cut out of plain backgrounds", "whole": "taken whole"}


class Lessons(NamedTuple):
    """The samples of a data set that can serve as examples."""

    items: list[Any]
    taken: list[Taken]
    y: Array

    def files(self) -> list[Any]:
        """The items without their ignore masks."""
        return [getattr(item, "sample", item) for item in self.items]

    def ways(self) -> dict[str, int]:
        counts = Counter(how_taken(each.packed) for each in self.taken)
        return {way: counts[way] for way in _WAYS}


@dataclass(frozen=True)
class Reader:
    encoding: str | None
    skip_bad: bool
    as_json: bool
    takes_one_image: bool = False
    is_quiet: bool = False
    """Whether only faults and warnings are told."""

    def dataset(self, path: Path, purpose: str) -> Dataset:
        """``purpose`` is "train" or "test"."""
        is_lone = self.takes_one_image and path.is_file() and is_image(str(path))
        dataset = one_example(path) if is_lone else read_dataset(path, self.encoding, purpose)
        for note in dataset.notes:
            terminal.complain(f"{path}: {note}", "warning")
        for fault in dataset.faults:
            self.name_fault(fault)
        scenes = dataset.annotations.scenes if dataset.annotations else None
        self._stop_if_need_be(path, len(dataset.faults), len(dataset.faults) + len(scenes or ()), "annotations")
        if not len(dataset.y) and purpose == "train":
            raise BadInput("its annotations hold no objects", str(path))
        counts = f"{len(np.unique(dataset.y))} classes, {len(dataset.y)} samples"
        self._tell(f"{path}: labels from {dataset.source}; {counts}" + (f" in {len(scenes)} images" if scenes else ""))
        return dataset

    def lessons(self, path: Path, model: Recognizer, known: int = 0) -> Lessons:
        """Each example is read and cut out here, and never again. The model keeps so many ``known`` ones."""
        dataset = self.dataset(path, "train")
        samples, total = masked(model._samples(dataset.X), dataset.ignore()), len(dataset.y) + known
        chunks = map_samples(partial(_taken, clone(model), total), samples, _CHUNK, model.n_jobs)
        results = terminal.progress(chain.from_iterable(chunks), len(samples), "Reading")
        rows, taken = zip(*self.sifted(path, _numbered(results), len(samples)), strict=True)
        lessons = Lessons([samples.items[row] for row in rows], list(taken), dataset.y[list(rows)])
        self._tell("Examples: " + ", ".join(f"{n} {_WAYS[way]}" for way, n in lessons.ways().items() if n))
        ways = [how_taken(each.packed) for each in taken]
        whole = [name_of(samples.items[row], row) for row, way in zip(rows, ways, strict=True) if way == "whole"]
        if whole and model.whole_examples == "auto" and not self.is_quiet:
            terminal.complain(
                f"with no mask and no plain background, all of the image is the object in {some_of(whole)}. That "
                "suits a cover or a tight crop. Otherwise crop it, or give it a mask.",
                "note",
            )
        if lost := sorted(set(dataset.y.tolist()) - set(lessons.y.tolist())):
            terminal.complain(f"no example is left of {some_of(lost)}", "warning")
        return lessons

    def sifted(self, path: Path, results: Iterable[Any], total: int) -> Iterator[Any]:
        """Without the errors among them, which are named as they come."""
        bad = 0
        for result in results:
            if isinstance(result, BadInput):
                self.name_fault(result)
                bad += 1
            else:
                yield result
        self._stop_if_need_be(path, bad, total, "samples")

    def name_fault(self, fault: BadInput) -> None:
        terminal.complain(str(fault), "skipped" if self.skip_bad else "error")

    def _stop_if_need_be(self, path: Path, bad: int, total: int, what: str) -> None:
        if bad and (bad == total or not self.skip_bad):
            advice = "" if bad == total else "; mend them, or add --skip-bad"
            raise BadInput(f"{bad} of {total} {what} cannot be used{advice}", str(path))

    def _tell(self, text: str) -> None:
        if self.is_quiet:
            return
        if self.as_json:
            terminal.complain(text, "note")
        else:
            terminal.say(text)


def _numbered(results: Iterable[Taken | BadInput]) -> Iterator[tuple[int, Taken] | BadInput]:
    return (each if isinstance(each, BadInput) else (row, each) for row, each in enumerate(results))


def _taken(model: Recognizer, total: int, samples: Samples) -> list[Taken | BadInput]:
    results: list[Taken | BadInput] = []
    for number, item in enumerate(samples.items, samples.first):
        try:
            with out_of_memory():
                results.append(Taken(*model._pack_among(total, item)))
        except BadInput as error:
            results.append(BadInput(error.cause, name_of(item, number)))
    return results
