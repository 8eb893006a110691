"""``invrec demo``."""

import time
from pathlib import Path

import numpy as np
from sklearn.datasets import load_sample_images

from invrec.classify.recognizer import Recognizer
from invrec.cli import terminal
from invrec.cli.inputs import protect
from invrec.geometry.matrices import Array, project
from invrec.geometry.moments import mass_points
from invrec.io.atomic import replacing
from invrec.report.evaluation import on_test_set
from invrec.report.figures import demo_picture
from invrec.report.outcomes import Outcomes
from invrec.report.page import render
from invrec.synthetic import lay_on, make_shapes, make_views, tilt_onto

_VIEWS, _PARTS = 8, 6
_PATCH = np.s_[60:260, 90:330]


def run(group: str, seed: int, output: Path, report: Path | None, as_json: bool) -> None:
    protect([], output, report)
    rng, (shapes, names) = np.random.default_rng(seed), make_shapes()
    model = Recognizer(group).fit(shapes, names)
    queries, truth, poses = make_views(shapes, names, _VIEWS, group=group, photograph=True, random_state=rng)
    outcomes, start = Outcomes(), time.perf_counter()
    cases = list(terminal.progress(on_test_set(model, queries, truth), len(queries), "Recognizing"))
    milliseconds, errors = 1000 * (time.perf_counter() - start) / len(queries), []
    for index, (case, pose) in enumerate(zip(cases, poses, strict=True)):
        outcomes.add(case)
        # A symmetric object has several true poses, and a bent one no true matrix.
        if case.answer == case.truth and case.match.symmetry == 1 and group != "flexible":
            errors.append(_pose_error(shapes[index // _VIEWS], case.match.pose, pose))
    temple, flower = load_sample_images().images
    placed, patch = rng.permutation(len(shapes))[:_PARTS], temple[_PATCH]
    scene = lay_on(temple, [shapes[n] for n in placed], "similarity" if group == "similarity" else "affine", rng)
    tilted, patch_pose = tilt_onto(flower, patch, rng)
    patch_model = Recognizer("projective").fit([patch], ["temple"])
    found, patches = model.find(scene), patch_model.find(tilted)
    picture = demo_picture(
        [*shapes, patch],
        [
            ("Parts, composed onto a photograph", model, scene, found),
            ("A patch of that photograph, tilted and composed onto another", patch_model, tilted, patches),
        ],
    )
    with replacing(output) as file:
        file.write(picture)
    error = float(np.median(errors)) if errors else None
    in_scene = len(set(names[placed].tolist()) & {match.label for match in found})
    patch_error = _pose_error(np.ones(patch.shape[:2]), patches[0].pose, patch_pose) if patches else None
    facts = [
        ("Learned", f"{len(shapes)} objects, from one image each"),
        ("Asked", f"{len(queries)} simulated photographs of new {group} views"),
        ("Accuracy", f"{outcomes.accuracy:.1%}"),
        *([("Median pose error", f"{error:.2f} px")] if error is not None else []),
        ("Time", f"{milliseconds:.1f} ms a photograph, with foreground extraction and pose"),
        ("Scenes", "composed, on scikit-learn's two sample photographs"),
        ("Parts", f"{in_scene} of {len(placed)} found, and {len(found) - in_scene} false"),
        ("Tilted patch", "missed" if patch_error is None else f"found, with a pose error of {patch_error:.2f} px"),
    ]
    if report:
        with replacing(report) as file:
            file.write(render(outcomes, "invrec demo", facts, picture))
    if as_json:
        figures = {
            "accuracy": outcomes.accuracy,
            "pose_error": error,
            "samples": len(queries),
            "found_in_scene": in_scene,
            "patch_pose_error": patch_error,
        }
        terminal.say_json(figures | {"picture": str(output)})
        return
    for name, value in [*facts, ("Saved", ", ".join(str(path) for path in (output, report) if path))]:
        terminal.say(f"{name + ':':<19}{value}")


def _pose_error(example: Array, found: Array | None, true: Array) -> float:
    assert found is not None
    points = mass_points(example)[0].T
    return float(np.linalg.norm(project(found, points) - project(true, points), axis=1).mean())
