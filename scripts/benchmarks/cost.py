"""Time and memory, as ratios within one run where there is something to compare with."""

import os
import pickle
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

import invrec
from invrec import Recognizer, load_dataset, make_views

from benchmarks.common import best_time, percent, silhouettes, table, timed
from benchmarks.recipes import match_template
from benchmarks.sets import FIXED_CAMERA, SETS

_ONE_PHOTOGRAPH = """
import re, sys, time, invrec
model = invrec.load_model(sys.argv[1])
start = time.perf_counter()
model.predict([sys.argv[2]]) if sys.argv[3] == "predict" else model.find(sys.argv[2])
peak = re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]
print(f"{time.perf_counter() - start:.2f} s, {int(peak) // 1000} MB")
"""
_IMPORT = """
import time, sklearn.base, sklearn.pipeline
start = time.perf_counter()
from invrec import *
print(time.perf_counter() - start)
"""


def scale(options):
    gallery = make_views(*silhouettes(options.data, 1), 5, group="flexible", size=160, random_state=options.seed)[0]
    gallery = [gallery[number] for number in np.random.default_rng(options.seed).permutation(len(gallery))]
    views, truth, _ = make_views(gallery[:200], range(200), random_state=options.seed)
    small, large = (Recognizer().fit(gallery[:count], range(count)) for count in (700, 7000))
    few, many = (best_time(partial(model.predict, views)) for model in (small, large))

    def peak(queries):
        tracemalloc.start()
        small.predict(queries)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    rows = [
        ("Right among 7,000 objects, %", percent(large.predict(views) == truth)),
        ("Query time for 7,000 objects against 700", f"{many / few:.1f}"),
        ("kB an object", f"{len(pickle.dumps(large)) / 7e6:.1f}"),
        ("Peak memory for 2,000 queries against 200", f"{peak(views * 10) / peak(views):.2f}"),
        *_crowds(),
    ]
    table(("Measure", "Value"), rows)


def _seconds_to_run(*arguments):
    return best_time(lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=True))


def _opencv_loop(digits):
    for digit in digits:
        m = cv2.moments(digit)
        linear = np.linalg.cholesky(np.array([[m["mu20"], m["mu11"]], [m["mu11"], m["mu02"]]]) / m["m00"]) * 5.6 / 32
        offset = np.array([m["m10"], m["m01"]]) / m["m00"] - linear @ (15.5, 15.5)
        cv2.warpAffine(digit, np.c_[linear, offset], (32, 32), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)


def machine(options):
    """This one needs two idle cores."""
    digits = load_dataset(options.data / "mnist")[0][:20_000]
    normalize = invrec.AffineNormalizer(rotation=None).fit_transform
    ours, loop = (best_time(partial(work, digits)) for work in (normalize, _opencv_loop))
    leaves, species = load_dataset(options.data / "leafsnap")
    model = Recognizer("similarity", method="template").fit(leaves[::60], species[::60])
    one, two = (timed(model.set_params(n_jobs=jobs).predict, leaves)[1] for jobs in (1, 2))
    extra = min(
        float(subprocess.run([sys.executable, "-c", _IMPORT], capture_output=True, check=True).stdout) for _ in range(5)
    )
    rows = [
        ("Upright normalization of digits: times as fast as an OpenCV loop", f"{loop / ours:.1f}"),
        ("Two jobs on 1,150 photographs: times as fast", f"{one / two:.2f}"),
        *_on_threads(options.data),
        ("Importing every public name, after scikit-learn", f"{extra:.2f} s"),
        ("`invrec --help`", f"{_seconds_to_run('-m', 'invrec', '--help'):.2f} s"),
    ]
    table(("Measure", "Value"), [*rows, *_in_scenes(options.data / "cards", model, leaves[60], leaves[90])])


def _starts(model, scene, cache):
    """Whole processes, against one that only imports the libraries."""
    command, variables = [sys.executable, "-m", "invrec", "find", model, scene], {"NUMBA_CACHE_DIR": str(cache)}
    unit = _seconds_to_run("-c", "import numpy, cv2, sklearn.svm")
    for which in ("The first `invrec find` on a new machine", "A later one"):
        took = timed(partial(subprocess.run, command, env=os.environ | variables, capture_output=True, check=True))[1]
        yield f"{which}, against importing its libraries", f"{took / unit:.1f}"


def _on_threads(data):
    for name in ("signs", "screws"):
        task = next(SETS[name](data))
        model, images, seconds = task.fitted(), [image for image, _ in task.scenes[:4]], []
        for jobs in (1, 2):
            cv2.setNumThreads(jobs)
            seconds.append(
                best_time(
                    partial(lambda find, images: list(map(find, images)), model.set_params(n_jobs=jobs).find, images)
                )
            )
        yield f"`find` on one image of {name} with two jobs: times as fast", f"{seconds[0] / seconds[1]:.2f}"
    cv2.setNumThreads(1)


def _crowds():
    """Keys in a grid, beside one upright pass of `matchTemplate` over the same image."""
    shapes, names = invrec.make_shapes()
    tile = 220 - np.pad(cv2.resize(shapes[list(names).index("key")], (56, 56), interpolation=cv2.INTER_AREA), 4) // 2
    model = Recognizer(**FIXED_CAMERA).fit([tile], ["key"])
    few, many = (np.pad(np.tile(tile, (side, side)), 20, constant_values=220) for side in (11, 35))
    for name, find in (("`find`", model.find), ("`matchTemplate`", partial(match_template, [tile]))):
        growth = best_time(partial(find, many)) / best_time(partial(find, few))
        yield f"Time of {name} for 1,225 copies against 121", f"{growth:.1f}"


def _in_scenes(cards, leaf_model, known_leaf, other_leaf):
    examples, scenes = sorted((cards / "examples").iterdir()), sorted((cards / "scenes").iterdir())
    model = Recognizer("projective").fit(examples, range(len(examples)))
    with tempfile.TemporaryDirectory() as folder:
        saved, large = Path(folder, "model"), Path(folder, "large.jpg")
        invrec.save_model(model, saved)
        command = [sys.executable, "-m", "invrec", "find", saved, *scenes, "--n-jobs"]
        one, two = (timed(lambda n=n: subprocess.run([*command, n], capture_output=True, check=True))[1] for n in "12")
        yield f"Throughput of two jobs against one, on {len(scenes)} scenes", f"{one / two:.2f}"
        yield from _starts(saved, scenes[0], Path(folder, "cache"))
        jobs = (
            ("find", "clutter", model, scenes[0]),
            ("predict", "a known leaf on paper", leaf_model, known_leaf),
            ("predict", "a leaf that fits no example", leaf_model, other_leaf),
        )
        for method, kind, each, source in jobs if sys.platform == "linux" else ():
            invrec.save_model(each, saved)
            with Image.open(source) as small:
                times = np.sqrt(12e6 / (small.width * small.height))
                small.resize([round(side * times) for side in small.size]).save(large, quality=92)
            used = subprocess.check_output([sys.executable, "-c", _ONE_PHOTOGRAPH, saved, large, method], text=True)
            yield f"`{method}` on 12 megapixels of {kind}: time, peak memory", used.strip()
