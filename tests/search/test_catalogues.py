import pickle
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

from invrec import Recognizer, load_model, save_model
from invrec.base.sharing import dumps
from invrec.foreground.printed import LARGE_CATALOGUE
from invrec.geometry.matrices import affine, rotation_matrix, scale_of
from invrec.search.scene.library import Library
from invrec.search.scene.propose import catalogue as cataloguing
from invrec.search.scene.propose import thumbnails
from invrec.search.scene.propose.shortlist import Shortlist
from invrec.search.scene.pyramid import Pyramid

from commands import invrec, records
from helpers import BY_NAME, card, laid, names_in, part_at, pose_error, pose_of, shot, street

COUNT = LARGE_CATALOGUE + 20
SOLID = np.full(card(0).shape[:2], 255, np.uint8)


def dealt(*numbers):
    scene = np.float32(street(1, (520, 320))) * 0.6
    for place, number in enumerate(numbers):
        scene = laid(scene, SOLID, at(place), card(number))
    return shot(scene)


def at(place):
    return pose_of(20 + 150 * place, 1.15, p=(0.0005, 0), centre=(70, 100), to=(140 + 240 * place, 160))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    examples, labels = [*map(card, range(COUNT)), BY_NAME["key"]], [*map(str, range(COUNT)), "key"]
    path = tmp_path_factory.mktemp("catalogue") / "cards.invrec"
    save_model(Recognizer("projective", n_jobs=2).fit(examples, labels).set_params(n_jobs=None), path)
    return path


def test_cards_are_found_and_only_the_shortlisted_ones_are_described(file, monkeypatch):
    model, described, describe = load_model(file), set(), Library.describe
    monkeypatch.setattr(Library, "describe", lambda self, key: described.add(key[0]) or describe(self, key))
    found = sorted(model.find(dealt(7, 201)), key=lambda match: match.centre[0])
    assert [match.label for match in found] == ["7", "201"] and 2 <= len(described) < 30
    assert max(pose_error(SOLID, match.pose, at(place)) for place, match in enumerate(found)) < 0.5
    assert file.stat().st_size < 25_000 * COUNT


def test_a_scan_a_partly_hidden_card_and_a_plain_part_are_found_too(file):
    model, hidden = load_model(file), dealt(33)
    hidden[:120] = (200, 160, 130)
    assert model.predict([card(5), np.rot90(card(250), 2)]).tolist() == ["5", "250"]
    assert names_in(model, hidden) == ["33"]
    assert names_in(model, shot(laid(street(), BY_NAME["key"], part_at((200, 160))))) == ["key"]
    assert [[m.label for m in each] for each in model.track_all([dealt(7)] * 3)] == [["7"]] * 3


@pytest.mark.parametrize("quarter", range(4))
@pytest.mark.parametrize("side", [1, -1])
def test_a_thumbnail_gives_the_card_and_its_pose_at_every_turn_and_face_down(file, quarter, side):
    indexes = load_model(file)._indexes
    shortlist = Shortlist(indexes.catalogued(), replace(indexes.allowed, mirror=True))
    image = np.ascontiguousarray(np.rot90(card(9)[:, ::side], quarter))
    size = np.array(image.shape[1::-1])
    whole = affine(np.diag(size / 2), (size - 1) / 2)
    found = shortlist._looked_up(Pyramid.of(image), whole[None], range(4), 1)
    best = found.quick_score.argmax()
    linear = found.pose[best, :2, :2]
    assert found.template[best] == 9 and found.quick_score[best] > 0.9
    assert np.allclose(linear / scale_of(linear), rotation_matrix(-np.pi / 2 * quarter)[:2, :2] * (side, 1), atol=0.02)


@pytest.mark.parametrize(("known", "count"), [(5000, 1), (4098, 5), (3, 5)])
def test_the_most_similar_thumbnails_are_those_of_a_full_comparison(known, count):
    rng = np.random.default_rng(0)
    descriptors = thumbnails.descriptors_of(rng.random((20, thumbnails.SIDE, thumbnails.SIDE, 3)))
    stored = rng.integers(-40, 40, (known, thumbnails.LENGTH), np.int8)
    stored[-1] = thumbnails.stored(descriptors[0])
    rows, similarities = thumbnails.most_similar(descriptors, stored, count)
    assert rows.tolist() == np.argsort(-descriptors @ stored.T)[:, :count].tolist()
    assert similarities[0, 0] == pytest.approx(1, abs=0.01)


def test_unknown_cards_of_the_family_get_no_name(file):
    model = load_model(file)
    assert [names_in(model, dealt(number, number + 1)) for number in range(1000, 1008, 2)] == [[]] * 4


def test_partial_fit_describes_only_the_new_cards(file, monkeypatch):
    model, described, keypoints = load_model(file), [], cataloguing._keypoints
    monkeypatch.setattr(cataloguing, "_keypoints", lambda cutout: described.append(1) or keypoints(cutout))
    save_model(model.partial_fit([card(1000), card(1001)], ["new", "newer"]), "m")
    assert names_in(load_model("m"), dealt(1001, 12)) == ["12", "newer"] and len(described) == 2


def test_a_small_model_grows_into_a_catalogue():
    model = Recognizer("projective").fit([card(0), card(1)], ["0", "1"])
    assert names_in(model, dealt(1)) == ["1"] and not model._plan.is_catalogue
    model.partial_fit(list(map(card, range(2, COUNT))), list(map(str, range(2, COUNT))))
    assert names_in(model, dealt(1, 99)) == ["1", "99"] and model._plan.is_catalogue


def test_examples_stay_in_the_file_and_workers_share_them(tmp_path, file, monkeypatch):
    for module in ("io.arrays", "base.sharing", "storage.tree"):
        monkeypatch.setattr(f"invrec.{module}.LEAST_MAPPED", 100_000, raising=False)
    save_model(load_model(file), "m")
    model = load_model("m")
    sent = dumps(model, tmp_path)
    assert len(sent) < Path("m").stat().st_size / 5
    assert names_in(pickle.loads(sent), dealt(7)) == names_in(pickle.loads(pickle.dumps(model)), dealt(7)) == ["7"]
    save_model(model, "m")  # over the file that it is reading from
    assert names_in(model, dealt(8)) == names_in(load_model("m"), dealt(8)) == ["8"]


def test_one_broken_file_is_named_and_an_interrupted_run_keeps_the_old_model(monkeypatch):
    Path("cards").mkdir()
    for number in range(COUNT):
        Image.fromarray(card(number)).save(f"cards/card{number}.jpg", quality=90)
    Path("cards/card77.jpg").write_bytes(b"\xff\xd8\xff")
    cv2.imwrite("scene.png", dealt(76, 78)[..., ::-1])
    train = "train", "cards", "-o", "m", "--group", "projective", "--whole-examples"
    assert "card77.jpg" in invrec(*train, code=1).stderr and not Path("m").exists()
    assert f"{COUNT - 1} examples" in invrec(*train, "--skip-bad").stdout
    before = Path("m").read_bytes()

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("invrec.storage.tree.Writer.encode", interrupt)
        Path("few").mkdir()
        Path("cards/card1.jpg").rename("few/card1.jpg")
        invrec("train", "few", "-o", "m", code=130)
    assert Path("m").read_bytes() == before
    assert sorted(row["label"] for row in records(invrec("find", "m", "scene.png", "--json"))) == ["card76", "card78"]


def test_a_loaded_model_outlives_its_file(file, monkeypatch):
    for module in ("io.arrays", "storage.tree"):
        monkeypatch.setattr(f"invrec.{module}.LEAST_MAPPED", 100_000)
    save_model(load_model(file), "m")
    model = load_model("m")
    assert isinstance(model.examples_.packed.data, np.memmap)
    Path("m").write_bytes(b"")
    assert names_in(pickle.loads(dumps(model, Path())), dealt(7)) == names_in(model, dealt(7)) == ["7"]
