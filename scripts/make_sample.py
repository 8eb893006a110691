"""Draw datasets/sample anew: python scripts/make_sample.py"""

from pathlib import Path

import numpy as np
from PIL import Image

from invrec import make_shapes, make_views
from invrec.synthetic import make_scene

folder, rng = Path(__file__).resolve().parents[1] / "datasets" / "sample", np.random.default_rng(0)
shapes, names = make_shapes()
shapes, names = [shapes[number] for number in (3, 5, 6, 9, 10, 11)], names[[3, 5, 6, 9, 10, 11]]
(folder / "examples").mkdir(parents=True, exist_ok=True)
for shape, name in zip(shapes, names, strict=True):
    Image.fromarray(shape).save(folder / "examples" / f"{name}.png")
    (folder / "photos" / name).mkdir(parents=True, exist_ok=True)
    for number, photograph in enumerate(make_views([shape], [name], 3, photograph=True, random_state=rng)[0], 1):
        Image.fromarray(photograph).save(folder / "photos" / name / f"{number}.jpg", quality=85)
Image.fromarray(make_scene(shapes, "affine", rng)).save(folder / "table.jpg", quality=85)
