"""Being a good guest in someone else's process."""

import io
import subprocess
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from PIL import Image

from invrec import Recognizer, load_image, load_model, save_model
from invrec.search.scene.pyramid import Pyramid

from commands import invrec, records
from helpers import BY_NAME, NAMES, SHAPES, laid, names_in, part_at, parts, shot, street

SCENES = [
    shot(laid(street(n % 2), BY_NAME[name], part_at((200, 160), 40 * n)))
    for n, name in enumerate(["key", "saw", "gear"])
]


def test_a_users_own_jitclass_still_compiles():
    parts().find(SCENES[0])

    @numba.experimental.jitclass([("value", numba.float64)])
    class Box:
        def __init__(self, value):
            self.value = value

    assert Box(2.0).value == 2


def test_threads_share_a_new_model_and_leave_the_settings_alone():
    for number, scene in enumerate(SCENES):
        Image.fromarray(scene).save(f"{number}.png")
    load_image("0.png")
    files, model = [f"{number}.png" for number in range(3)] * 3, Recognizer().fit(SHAPES, NAMES)
    alone = [[(m.label, m.score) for m in parts().find(file)] for file in files[:3]]
    before = list(warnings.filters), Image.MAX_IMAGE_PIXELS, np.geterr()
    with ThreadPoolExecutor(4) as pool:
        together = [[(m.label, m.score) for m in found] for found in pool.map(model.find, files)]
    assert together == alone * 3 and all(alone)
    assert (list(warnings.filters), Image.MAX_IMAGE_PIXELS, np.geterr()) == before


def test_a_damaged_compiler_cache_only_costs_a_compilation(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path("cache").resolve()))
    code = "import numpy; from invrec.geometry.polygons import box_of; print(box_of(numpy.eye(2)))"
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
        assert done.stdout == "(0.0, 0.0, 1.0, 1.0)\n" and "compiling" in done.stderr
        assert [path.write_bytes(b"") for path in Path("cache").rglob("*.nb?")]


@pytest.mark.parametrize(
    "change", [lambda a: a + 30_000, lambda a: -a - 1, lambda a: a[:-1]], ids=["far", "negative", "short"]
)
@pytest.mark.filterwarnings("ignore:.*index is damaged")
def test_altered_tables_are_worked_out_again(change):
    save_model(Recognizer(occlusion=True).fit(SHAPES[:3], NAMES[:3]), "m")
    expected = names_in(load_model("m"), shot(laid(street(), SHAPES[1], part_at((200, 160)))))
    with zipfile.ZipFile("m") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    arrays = {name: np.load(io.BytesIO(data)) for name, data in members.items() if name.endswith(".npy")}
    indexes = [name for name, array in arrays.items() if array.dtype.kind == "i" and array.ndim and array.size > 3]
    assert len(indexes) >= 4
    for altered in indexes:
        np.save(file := io.BytesIO(), change(arrays[altered]))
        with zipfile.ZipFile("altered", "w") as archive:
            for name, data in (members | {altered: file.getvalue()}).items():
                archive.writestr(name, data)
        assert names_in(load_model("altered"), shot(laid(street(), SHAPES[1], part_at((200, 160))))) == expected


def test_iter_recognize_reads_a_generator_as_it_goes():
    read = []
    matches = parts().iter_recognize(read.append(n) or SHAPES[n % 12] for n in range(10**9))
    assert [next(matches).label for _ in range(3)] == NAMES[:3].tolist() and len(read) <= 4


def test_an_image_too_large_for_the_memory_is_named_and_the_batch_goes_on(monkeypatch):
    build = Pyramid.of

    def limited(image, *rest):
        if image.shape[1] > 480:
            raise MemoryError
        return build(image, *rest)

    save_model(parts(), "m")
    monkeypatch.setattr(Pyramid, "of", limited)
    images = [SCENES[0], np.hstack(SCENES[:2]), SCENES[2]]
    assert [match.label or match.reason for match in parts().recognize(images)][::2] == ["key", "gear"]
    for name, image in zip("abc", images, strict=True):
        Image.fromarray(image).save(f"{name}.png")
    result = invrec("find", "m", "a.png", "b.png", "c.png", "--json", code=1)
    assert [row["label"] for row in records(result)] == ["key", None, "gear"]
    assert "b.png" in result.stderr and "memory" in result.stderr


def test_an_option_changed_after_fit_takes_effect_or_says_that_it_needs_a_new_fit():
    model = Recognizer().fit(SHAPES[:3], NAMES[:3])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model.set_params(min_score=0.9, n_jobs=1, background="plain").predict(SHAPES[5:6])[0] is None
    with pytest.warns(UserWarning, match="max_rotation changed after fit, and needs a new fit"):
        model.set_params(max_rotation=10).find(SHAPES[0])
