"""Searching the sets with fitted poses that are saved once, so that a change to what follows them is tried quickly."""

import pickle
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from invrec.base.samples import read_image
from invrec.foreground.outliers import without_outliers
from invrec.search.base import Request
from invrec.search.scene import search
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.search import SceneSearch
from invrec.search.scene.verify.measure import measured

from benchmarks.sets import SETS


def _recorded(model, image):
    """The poses that reach the judge, their whole shapes, and the evidence of chance."""
    records, propose = [], SceneSearch._candidates

    def record(*arguments):
        for candidates, chance, are_all in propose(*arguments):
            fits = Candidates.of([each.template for each in candidates], np.array([each.pose for each in candidates]))
            fits.appearance[:] = [each.appearance for each in candidates]
            records.append((fits, [each.matched_on_plain_background for each in candidates], chance))
            yield candidates, chance, are_all

    with patch.object(SceneSearch, "_candidates", record):
        model.set_params(background="any").find(image)
    return records[-1]


def replay(model, image, record, most_rejected):
    """The candidates that the scene search finds, and then those that it rejects, each with its match."""
    (fits, shapes, chance), decided, decide = record, [], search._judged

    def candidates(_, scene, *__):
        pairs = zip(measured(scene, fits), shapes, strict=True)
        yield [replace(each, matched_on_plain_background=shape) for each, shape in pairs], chance, True

    def judged(*arguments):
        decided[:] = decide(*arguments)
        return decided

    with patch.object(SceneSearch, "_candidates", candidates), patch.object(search, "_judged", judged):
        pixels, request = without_outliers(read_image(image)), Request(most_rejected)
        found, rejected = model._indexes.scenes.search(pixels, model._plan.conditions, request)
    return list(zip(decided[0] + decided[1], map(model._named, found + rejected), strict=True))


def saved(name, data, cache):
    """For each task of a set: the task, its fitted model, and a record for each scene."""
    path = cache / f"{name}.pickle"
    if not path.exists():
        models = ((task, task.fitted()) for task in SETS[name](data))
        work = [(task, model, [_recorded(model, image) for image, _ in task.scenes]) for task, model in models]
        cache.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(work))
    return pickle.loads(path.read_bytes())
