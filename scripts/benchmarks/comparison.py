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


def examples(options):
    """Natural classes from few examples and from many, beside a pretrained network."""

    def rows(name, read, X, y, counts, queries, **model_options):
        for count in counts:
            parts = split(y, count, queries, options.seed)
            known, asked = (([read(X[i]) for i in part], y[part]) for part in parts)
            models = [Recognizer(method=method, **model_options) for method in ("template", "learned", "auto")]
            models.append(peers.network() if peers.has_network() else None)
            yield name, count, *("" if model is None else percent(model.fit(*known).score(*asked)) for model in models)

    leaves = load_dataset(options.data / "leafsnap")
    digits = load_dataset(options.data / "mnist" / "t10k-images-idx3-ubyte.gz")
    table(
        ("Right, %", "Examples a class", "Templates", "Learned", '`"auto"`', "DINOv2"),
        chain(
            rows("Leafsnap", load_image, *leaves, (1, 3, 5, 15), 10, group="similarity", mirror=True),
            rows("MNIST", np.asarray, *digits, (1, 3, 5, 15, 50), 30, max_rotation=30),
        ),
    )
