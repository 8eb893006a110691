import multiprocessing
import os
import threading
from pathlib import Path

import cv2
import numpy as np
import pytest
from joblib import parallel_config
from PIL import Image
from threadpoolctl import threadpool_info
from typer.testing import CliRunner

import invrec
from invrec import Recognizer
from invrec.base.parallel import map_chunks
from invrec.base.threads import shares, threads
from invrec.cli.app import app
from invrec.foreground.printed import LARGE_CATALOGUE
from invrec.search.scene.fit import edge_search

from helpers import BY_NAME, NAMES, SHAPES, card, glyphs, laid, part_at, shot, street

MODEL = invrec.Recognizer().fit(SHAPES, NAMES)
VIEWS = invrec.make_views(SHAPES, NAMES, 4, random_state=0)[0]


def poses(n_jobs=None):
    try:
        return np.array([match.pose for match in MODEL.set_params(n_jobs=n_jobs).recognize(VIEWS)])
    finally:
        MODEL.set_params(n_jobs=None)


def test_two_jobs_give_the_same_answers_and_leave_thread_settings_alone():
    before = cv2.getNumThreads(), {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    np.testing.assert_array_equal(poses(2), poses())
    np.testing.assert_array_equal(*(invrec.AffineNormalizer(n_jobs=n).fit_transform(VIEWS) for n in (2, 1)))
    X, y = glyphs("24T", 25, 0, turn=180)
    np.testing.assert_allclose(*(invrec.Recognizer(n_jobs=n).fit(X, y).predict_proba(X[:6]) for n in (2, 1)), atol=1e-6)
    assert before == (cv2.getNumThreads(), {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()})
    assert set(map_chunks(lambda _: cv2.getNumThreads(), range(4), 2)) == {1}


def test_an_error_in_a_worker_names_its_sample():
    with pytest.raises(ValueError, match="sample 48: the image is blank"):
        invrec.AffineNormalizer(n_jobs=2).fit_transform([*VIEWS, 0 * VIEWS[0]])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_no_hang_after_a_fork():
    expected = poses(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(poses, [2]).get(120), expected)


def test_files_are_read_only_as_results_are_taken():
    Image.fromarray(SHAPES[0]).save("first.png")
    matches = MODEL.iter_recognize(["first.png"] * 200 + ["late.png"])
    assert next(matches).label == NAMES[0]
    Image.fromarray(SHAPES[1]).save("late.png")
    assert list(matches)[-1].label == NAMES[1]


class Watched(invrec.Recognizer):
    """Notes each process that it arrives in, and ends the first worker to meet the fuse."""

    def __setstate__(self, state):
        super().__setstate__(state)
        with (self.folder / "arrivals").open("a") as file:
            print(os.getpid(), file=file)

    def _matches(self, samples):
        if samples.first >= 16 and (self.folder / "fuse").exists():
            try:
                (self.folder / "fuse").unlink()
                os._exit(1)
            except FileNotFoundError:
                pass
        return super()._matches(samples)


def test_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    model = Watched().fit(SHAPES, NAMES)
    model.folder = tmp_path
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        for killing in (False, True):
            if killing:
                (tmp_path / "fuse").touch()
            with parallel_config(backend="dask"):
                found = [match.pose for match in model.recognize(VIEWS)]
            np.testing.assert_allclose(found, poses(1), atol=1e-9)
            arrivals = (tmp_path / "arrivals").read_text().split()
            assert killing or (len(arrivals) == len(set(arrivals)) and str(os.getpid()) not in arrivals)
        assert not (tmp_path / "fuse").exists() and not client.list_datasets()

        invrec.save_model(MODEL, "model.invrec")
        Path("views").mkdir()
        for number, view in enumerate(VIEWS):
            Image.fromarray(view).save(f"views/{number}.png")
        client.wait_for_workers(2, timeout=60)  # with one left, joblib would work locally
        for name in ("predict", "find"):
            command, tasks_before = [name, "model.invrec", "views", "--json"], cluster.scheduler.n_tasks
            remote = CliRunner().invoke(app, [*command, "--scheduler", cluster.scheduler_address])
            assert remote.exit_code == 0 and cluster.scheduler.n_tasks > tasks_before
            assert remote.stdout == CliRunner().invoke(app, command).stdout

        Path("cards").mkdir()
        for number in range(LARGE_CATALOGUE + 1):
            Image.fromarray(card(number)).save(f"cards/{number}.jpg")
        command, tasks_before = ["train", "cards", "-o", "cards.invrec"], cluster.scheduler.n_tasks
        assert CliRunner().invoke(app, [*command, "--scheduler", cluster.scheduler_address]).exit_code == 0
        assert cluster.scheduler.n_tasks > tasks_before
        assert invrec.load_model("cards.invrec").predict([card(123)]).tolist() == ["123"]


def test_workers_follow_the_folder_and_a_damaged_pil_image_stops_nothing(monkeypatch):
    model = invrec.Recognizer(n_jobs=2).fit(SHAPES[:2], NAMES[:2])
    for shape, name in zip(SHAPES, NAMES[:2].tolist(), strict=False):
        Path(name).mkdir()
        monkeypatch.chdir(name)
        Image.fromarray(shape).save("a.png")
        assert set(model.predict(["a.png"] * 20)) == {name}
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:200])
    bad, *rest = model.recognize([Image.open("cut.png"), *[Image.open("a.png")] * 20])
    assert "damaged" in bad.reason and {match.label for match in rest} == {name}


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_joblibs_multiprocessing_backend():
    with parallel_config(backend="multiprocessing"):
        np.testing.assert_array_equal(poses(2), poses(1))


@pytest.mark.parametrize("options", [{}, {"group": "similarity", "scale_range": (0.9, 1.1)}])
def test_threads_give_the_same_answers_on_one_image(options, monkeypatch):
    scene = shot(laid(laid(street(1), BY_NAME["key"], part_at((130, 150))), BY_NAME["saw"], part_at((350, 170), 80)))
    names, align = set(), edge_search.normal_equations
    monkeypatch.setattr(
        edge_search, "normal_equations", lambda *given: names.add(threading.get_ident()) or align(*given)
    )
    one, three = (Recognizer(**options, n_jobs=jobs).fit(SHAPES, NAMES).find(scene) for jobs in (1, 3))
    assert [each.to_dict() for each in one] == [each.to_dict() for each in three] != [] and len(names) > 1


def test_the_workers_of_a_batch_stay_on_one_thread():
    def parts_of_a_large_job(_):
        with threads(4):
            return len(shares(1000, 1))

    with parallel_config(backend="threading"):
        assert list(map_chunks(parts_of_a_large_job, range(3), 2)) == [1, 1, 1]
    assert list(map_chunks(parts_of_a_large_job, range(1), 2)) == [4]
