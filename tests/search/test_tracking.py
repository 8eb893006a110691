import cv2
import numpy as np
import pytest

from invrec import Recognizer
from invrec.search.tracking.trackers import SEARCH_INTERVAL

from helpers import BY_NAME, NAMES, SHAPES, laid, mapped, part_at, parts, pose_error, pose_of, sheet, shot, street

COVER = np.ascontiguousarray(street(0)[90:250, 40:260])
SOLID = np.full(COVER.shape[:2], 255, np.uint8)
DARK = (50, 55, 65)


@pytest.fixture(scope="module")
def covers():
    return Recognizer("projective", whole_examples=True).fit([COVER], ["cover"])


def cover_at(x, y=160, angle=10, **more):
    return pose_of(angle, centre=(110, 80), to=(x, y), **more)


def with_cover(pose):
    return laid(street(1), SOLID, pose, COVER)


def belt(*placed, background=None):
    scene = sheet() if background is None else background
    for name, pose in placed:
        scene = laid(scene, BY_NAME[name], pose, DARK)
    return shot(scene)


def counting_searches(model, monkeypatch):
    searches, found_in = [], model._found_in
    monkeypatch.setattr(model, "_found_in", lambda *given: searches.append(1) or found_in(*given))
    return searches


def test_an_object_is_held_while_most_of_it_is_covered(covers):
    poses = [cover_at(200 + 3 * n, angle=10 + n, p=(0.0005, 0)) for n in range(14)]
    frames = list(map(with_cover, poses))
    for n, frame in enumerate(frames):
        frame[:, : 90 + 14 * n] = (190, 150, 130)
    for match, pose in zip(covers.track(map(shot, frames)), poses, strict=True):
        visible = np.array([(190, 20), (190, 140), (215, 80)])
        assert np.abs(match.map(visible) - mapped(pose, visible)).max() < 1.5


def test_a_blur_is_bridged_and_leaves_no_drift(covers):
    poses = [cover_at(170 + 9 * n + 0.3 * n * n, angle=2 * n) for n in range(12)]
    frames = [cv2.blur(with_cover(pose), (21, 9) if 4 <= n < 8 else (1, 1)) for n, pose in enumerate(poses)]
    seen = list(covers.track_all(map(shot, frames)))
    assert [[match.track for match in each] for each in seen] == [[1]] * 12
    errors = [pose_error(SOLID, each[0].pose, pose) for each, pose in zip(seen, poses, strict=True)]
    assert max(errors) < 4 and errors[-1] < 0.2


def test_an_object_is_held_to_the_edge_and_is_not_reported_once_it_has_left(covers):
    places = [*range(330, 640, 22), *range(638, 400, -22)]
    seen = list(covers.track_all(shot(with_cover(cover_at(x, angle=0))) for x in places))
    for x, matches in zip(places, seen, strict=True):
        if x < 530:  # a quarter is in view
            assert [(m.track, round(m.map([10, 80])[0] - x)) for m in matches] == [(1, -100)]
        elif x > 595:
            assert matches == []


def test_parts_on_a_conveyor_are_picked_up_and_numbered_once(monkeypatch):
    names, model = ["key", "spanner", "key", "leaf", "key"], parts()
    searches = counting_searches(model, monkeypatch)
    places = 14 * np.arange(72)[:, None] - 150 * np.arange(5) + 90
    frames = (
        belt(
            *(
                (name, part_at((x, 120 + 20 * n), 70 * n, 0.8))
                for n, (name, x) in enumerate(zip(names, row, strict=True))
            )
        )
        for row in places
    )
    for row, matches in zip(places, model.track_all(frames), strict=True):
        due = {n + 1 for n, x in enumerate(row) if 60 + 14 * SEARCH_INTERVAL <= x < 450}
        assert due <= {match.track for match in matches}
        for match in matches:
            assert match.label == names[match.track - 1] and -60 < row[match.track - 1] < 540
            assert row[match.track - 1] > 480 or abs(match.map([68, 68])[0] - row[match.track - 1]) < 1
    assert len(searches) < len(places) / 3


@pytest.mark.parametrize("background", [None, street(1)], ids=["plain", "clutter"])
@pytest.mark.parametrize(("gap", "turn"), [(0, 0), (12, 0), (0, 60)])
def test_two_copies_keep_their_numbers_when_they_pass(background, gap, turn):
    steps = np.arange(90, 400, 10)
    frames = (
        belt(("key", part_at((x, 160), 20)), ("key", part_at((480 - x, 160 + gap), 20 + turn)), background=background)
        for x in steps
    )
    seen = list(parts().track_all(frames))
    first, last = ({m.track: round(m.map([68, 68])[0] / 10) for m in each} for each in (seen[0], seen[-1]))
    assert sorted(first.values()) == [9, 39] and last == {number: 48 - x for number, x in first.items()}
    assert {match.track for each in seen for match in each} == {1, 2}


def test_an_object_keeps_its_number_after_it_was_hidden():
    frames = [belt(("saw", part_at((80 + 12 * n, 160), 0, 0.6))) for n in range(28)]
    for frame in frames:
        frame[:, 170:310] = (120, 160, 200)
    seen = list(parts().track_all(frames))
    assert seen[13] == [] and [m.label for m in seen[-1]] == ["saw"]
    assert {match.track for each in seen for match in each} == {1}


def test_a_still_picture_is_searched_once_and_a_newcomer_is_noticed(monkeypatch):
    model, key, saw = parts(), ("key", part_at((120, 160))), ("saw", part_at((340, 160)))
    searches = counting_searches(model, monkeypatch)
    seen = list(model.track_all([belt(key)] * 12 + [belt(key, saw)] * 12))
    assert [(m.track, m.label) for m in seen[12]] == [(1, "key"), (2, "saw")] and len(searches) == 2


def test_another_object_in_the_same_place_gets_a_new_number():
    other = np.ascontiguousarray(street(0)[150:310, 250:470])
    model = Recognizer(whole_examples=True).fit([COVER, other], ["first", "second"])
    frames = [shot(laid(street(1), SOLID, cover_at(240), face)) for face in (COVER, other) for _ in range(5)]
    seen = [[(m.track, m.label) for m in each] for each in model.track_all(frames)]
    assert seen == [[(1, "first")]] * 5 + [[(2, "second")]] * 5


@pytest.mark.parametrize("options", [{"background": "plain"}, {"method": "learned"}])
def test_a_model_that_searches_no_scenes_numbers_its_objects_too(options):
    model = Recognizer(**options).fit(SHAPES[:4], NAMES[:4])
    frames = [
        belt((NAMES[0], part_at((90 + 9 * n, 100), 0, 0.7)), (NAMES[1], part_at((380 - 9 * n, 230), 0, 0.7)))
        for n in range(9)
    ]
    seen = [sorted((m.label, m.track) for m in each) for each in model.track_all(frames)]
    assert len(seen[0]) == 2 and seen == [seen[0]] * 9


def test_a_bend_is_followed():
    model = Recognizer("flexible", whole_examples=True).fit([COVER], ["cover"])
    y, x = np.indices((320, 480), np.float32)
    points, frames, truths = np.array([(10.0, 10), (110, 80), (210, 150), (210, 10)]), [], []
    for n in range(10):
        sag = 2.2e-4 * n
        frames.append(
            shot(
                cv2.remap(np.float32(with_cover(cover_at(240, angle=0))), x, y - sag * (x - 240) ** 2, cv2.INTER_LINEAR)
            )
        )
        truths.append(points + (130, 80) + np.c_[np.zeros(4), sag * (points[:, 0] - 110) ** 2])
    assert max(np.abs(m.map(points) - true).max() for m, true in zip(model.track(frames), truths, strict=True)) < 1.5


def test_only_track_all_gives_numbers_and_a_bad_frame_stops_nothing():
    frame = belt(("key", part_at((200, 160))))
    assert [m.track for m in (*parts().track([frame] * 2), *parts().find(frame))] == [None] * 3
    with pytest.warns(UserWarning, match="Frame 1 was skipped: .*NaN"):
        seen = list(parts().track_all([frame, np.full((9, 9), np.nan), frame.astype(np.uint16) * 200, frame[:250]]))
    assert [[m.track for m in each] for each in seen] == [[1], [], [1], [1]]
