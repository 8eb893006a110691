"""invrec beside the alternatives."""

from itertools import chain

import numpy as np
from matplotlib.figure import Figure

from invrec import Recognizer, load_dataset, load_image, make_views

from benchmarks import peers
from benchmarks.common import percent, silhouettes, split, table, timed

TILTS, SHARES = (0, 40, 60, 75), (0, 0.2, 0.35, 0.5)


def alternatives(options):
    shapes, y = silhouettes(options.data)
    conditions = [{"tilt": (tilt, tilt)} for tilt in TILTS] + [
        {"tilt": (40, 40), "hidden": share} for share in SHARES[1:]
    ]
    tests = [make_views(shapes, y, 2, random_state=options.seed, **condition)[:2] for condition in conditions]
    ours = [("invrec", Recognizer().fit(shapes, y)), ("invrec, occlusion", Recognizer(occlusion=True).fit(shapes, y))]
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    rows, unit = [], None
    for name, model in chain(ours, peers.fitted(shapes, y, options.seed)):
        model.predict(tests[-1][0][:20])  # whatever is built on first use
        runs = [timed(model.predict, views) for views, _ in tests]
        scores = [100 * np.mean(labels == truth) for (labels, _), (_, truth) in zip(runs, tests, strict=True)]
        unit = unit or runs[1][1]
        rows.append((name, *(f"{score:.0f}" for score in scores), f"{runs[1][1] / unit:.1f}"))
        style = {"marker": "o", "linewidth": 3 if name.startswith("invrec") else 1.2}
        left.plot(TILTS, scores[:4], label=name, **style)
        right.plot(100 * np.array(SHARES), [scores[1], *scores[4:]], **style)
    left.set(xlabel="tilt, degrees", ylabel="right, %", ylim=(0, 103))
    right.set(xlabel="area hidden, %, at a tilt of 40 degrees")
    figure.legend(loc="outside right center")
    figure.savefig(options.plot, dpi=100)
    table(
        ("Right, %", *(f"{t}°" for t in TILTS), *(f"{s:.0%} hidden" for s in SHARES[1:]), "Time, against invrec"), rows
    )


def losses(options):
    """Natural classes, of which a pretrained network knows more."""
    rows = []
    leaves, species = load_dataset(options.data / "leafsnap")
    for count in (1, 15) if peers.has_network() else ():
        known, asked = (
            ([load_image(leaves[i]) for i in part], species[part]) for part in split(species, count, 10, options.seed)
        )
        ours, theirs = (
            percent(model.fit(*known).score(*asked))
            for model in (Recognizer("similarity", mirror=True), peers.network())
        )
        rows.append((f"Leafsnap, {count} a class", ours, "DINOv2", theirs))
    table(("Task", "invrec, %", "Alternative", "Its %"), rows)
