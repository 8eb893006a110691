"""Try other settings of the scene search's measuring and judging, on candidates that are saved once.

    python scripts/replay.py --data DIR                 switch off each special case and gain in turn
    python scripts/replay.py --data DIR fit.evidence.size_power=0.4 judge.identity.most_moved=0.02

It prints how many right and false reports each change adds to each set. Settings that Numba has compiled into a kernel
stay as they are, and so do those of the proposers and of refinement: for those, edit them and delete the cache.
"""

import argparse
import pickle
import warnings
from ast import literal_eval
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np

from invrec import Recognizer, load_image, make_shapes
from invrec.search.scene import search
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit.measure import measured
from invrec.search.scene.judge.naming import Namer
from invrec.search.scene.judge.verdicts import verdicts_of

from benchmarks.common import table
from benchmarks.kinds import OPTIONS as KINDS
from benchmarks.photographs import NARROWEST_SIGN, annotated, judged

OPTIONS = KINDS | {name: {"group": "projective"} for name in ("cards", "shelves")} | {"signs": {"max_rotation": 20}}
SWITCHES = {
    "fit.evidence": (
        *("size_power=0", "unbroken_gain=0", "steepness_power=0", "even_gain=0", "texture_gain=0"),
        *("no_texture_gain=1", "least_unexplained=1", "own_size_gain=1", "exact_nats=0"),
        *("pliable_sizes=(0,1)", "partial_in_drawing=1", "usual_pixels=1e12"),
    ),
    "fit.measure": ("even_background=-1", "near_copy=9"),
    "judge.repetition": ("pattern_gain=1",),
    "judge.identity": (
        *("most_moved=9", "most_lost=((0,1),(9,9))", "most_outline_lost=9", "most_holes_lost=9", "most_end_lost=9"),
        *("least_of_crop=-9", "least_correlation=-9", "least_beside_exact=(-9,-9,-9)", "intact=0", "nowhere_close=0"),
    ),
    "judge.claims": ("least_further=9", "small_part=0"),
    "judge.naming": ("mismatch_noise=9",),
    "judge.overlap": ("worth_naming=((0,1),(9,9))",),
    "judge.contest": ("some_outline=0", "other_ground=99"),
}


def tasks(data, name, most):
    """Each a fitted model, and its scenes with their truth. A name that ends in -half knows half of the classes."""
    if name == "nothing":
        images = map(load_image, sorted((data / "backgrounds").glob("*.jpg"))[:most])
        yield Recognizer("projective").fit(*make_shapes()), [(each, [], np.zeros(0, bool)) for each in images]
        return
    folder = data / name.removesuffix("-half")
    for part in [folder] if (folder / "boxes.csv").exists() else sorted(folder.iterdir()):
        examples, labels, scenes, needed = annotated(part, NARROWEST_SIGN * (folder.name == "signs"))
        known = np.isin(labels, sorted(set(labels))[:: 2 if name.endswith("-half") else 1])
        model = Recognizer(**OPTIONS[folder.name]).fit(
            [examples[n] for n in np.flatnonzero(known)], np.array(labels)[known]
        )
        yield model, [(*scene, asked) for scene, asked in zip(scenes, needed, strict=True)][:: -(-len(scenes) // most)]


def candidates_in(model, image):
    """The fits that reach the judge, their whole shapes, and the evidence of chance. None if it was not asked."""
    with patch.object(search, "judged", wraps=search.judged) as judge:
        model.find(image)
    if not judge.called:
        return None
    _, candidates, chance, *_ = judge.call_args.args
    fits = Candidates.of([each.template for each in candidates], np.array([each.pose for each in candidates]))
    fits.appearance[:] = [each.appearance for each in candidates]
    return fits, [each.matched_on_plain_background for each in candidates], chance


@contextmanager
def changed(change):
    """``change`` is as on the command line, or empty."""
    name, _, value = change.partition("=")
    path, _, field = name.rpartition(".")
    module = import_module(f"invrec.search.scene.{path or 'search'}")
    with patch.object(module, "SETTINGS", module.SETTINGS._replace(**{field: literal_eval(value)} if value else {})):
        yield


def counts(model, saved, image, truth, asked, changes):
    """For each change, the numbers of right and of false reports in one scene."""
    fits, shapes, chance = saved
    scene, usual = model._indexes.scenes._scene(image, model._setup.conditions), None
    for change in changes:
        with changed(change):
            own = usual if change.startswith("judge.") else measured(scene, fits)
            usual = own if usual is None else usual
            own = [replace(each, matched_on_plain_background=shape) for each, shape in zip(own, shapes, strict=True)]
            verdicts = verdicts_of(
                scene.gallery, search.judged(scene, own, chance, Namer(scene), 0)[0], chance, np.eye(3)
            )
        matches = sorted(map(model._named, verdicts), key=lambda match: -match.score)
        marks = [is_right for _, is_right in judged([(m.label, m.box, m.score) for m in matches], truth, asked)]
        yield marks.count(True), marks.count(False)


def totals(options, name, changes):
    path, total = options.cache / f"{name}-{options.scenes}.pickle", np.zeros((len(changes), 2), int)
    if not path.exists():
        sets = tasks(options.data, name, options.scenes)
        path.write_bytes(pickle.dumps([(m, [(candidates_in(m, each[0]), *each) for each in own]) for m, own in sets]))
    for model, scenes in pickle.loads(path.read_bytes()):
        for scene in (each for each in scenes if each[0]):
            total += list(counts(model, *scene, changes))
    return total


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("changes", nargs="*", default=[f"{m}.{each}" for m, own in SWITCHES.items() for each in own])
    parser.add_argument("--data", type=Path, required=True, help="the folder that datasets/README.md describes")
    parser.add_argument("--sets", nargs="+", default=[*OPTIONS, "cards-half", "signs-half", "nothing"])
    parser.add_argument("--scenes", type=int, default=1000, help="of each set, at most")
    parser.add_argument("--cache", type=Path, default=Path("build/replay"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    options.cache.mkdir(parents=True, exist_ok=True)
    usual, *others = np.stack([totals(options, name, ["", *options.changes]) for name in options.sets], 1)
    rows = [("As it is", *(f"{right} / {false}" for right, false in usual))]
    for change, own in zip(options.changes, others, strict=True):
        rows.append((change, *(f"{right:+} / {false:+}" if right or false else "" for right, false in own - usual)))
    table(("Right / false", *options.sets), rows)
