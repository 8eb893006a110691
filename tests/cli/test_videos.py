import csv
import os
import struct
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from invrec import save_model
from invrec.io import videos

from commands import invrec, records
from helpers import BY_NAME, laid, part_at, parts, sheet, shot

SIZE = (320, 200)


@pytest.fixture(autouse=True)
def model(in_scratch_folder):
    save_model(parts(), "m")


def frames(count=6, names=("key",)):
    for n in range(count):
        scene = sheet(size=SIZE)
        for place, name in enumerate(names):
            scene = laid(scene, BY_NAME[name], part_at((70 + 150 * place + 4 * n, 100), 8 * n), (40, 40, 60))
        yield shot(scene)


def write(name, images, codec="mjpeg", rate=25, aspect=None):
    with av.open(name, "w") as container:
        pixels = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        stream = container.add_stream(codec, rate, pix_fmt=pixels, bit_rate=4_000_000)
        for image in images:
            if not stream.codec_context.is_open:
                stream.height, stream.width = image.shape[:2]
                stream.codec_context.sample_aspect_ratio = aspect or Fraction(1)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24")))
        container.mux(stream.encode())


def angles(rows):
    return [row["angle"] if row["angle"] is None else round(row["angle"] / 8) for row in rows]


def test_a_video_gives_a_row_a_frame_and_an_annotated_video():
    write("a.avi", [*frames(3), np.zeros((200, 320, 3), np.uint8), *frames(1)], rate=10)
    rows = records(invrec("track", "m", "a.avi", "--json", "--csv", "out.csv", "-o", "out.mp4"))
    assert [(row["frame"], row["label"]) for row in rows] == list(enumerate(["key", "key", "key", None, "key"]))
    assert angles(rows) == [0, 1, 2, None, 0] and [row["time"] for row in rows] == pytest.approx(np.arange(5) / 10)
    table = list(csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines()))
    assert [row["frame"] for row in table] == list("01234") and float(table[1]["box_x0"]) == rows[1]["box"][0]
    copy = list(videos.Video("out.mp4"))
    red, _, blue = copy[0].image.T.astype(int)
    assert len(copy) == 5 and (red - blue > 120).sum() > 200


def test_all_objects_get_numbers_and_are_counted():
    write("a.avi", frames(5, ("key", "key")))
    result = invrec("track", "m", "a.avi", "--all", "--json", "--csv", "out.csv", "-o", "out.avi")
    assert [(row["frame"], row["track"]) for row in records(result)] == [(n, k) for n in range(5) for k in (1, 2)]
    assert "2 distinct objects: 2 key" in result.stderr
    assert {row["track"] for row in csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())} == {"1", "2"}
    assert invrec("track", "m", "a.avi", "--all").stdout.endswith("track 2\n2 distinct objects: 2 key\n")


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mpg", "mpeg1video"), ("a.ts", "mpeg2video"), ("a.flv", "flv"), ("a.nut", "ffv1")]
)
def test_other_containers(name, codec):
    write(name, frames(4), codec)
    rows = records(invrec("track", "m", name, "--json"))
    assert angles(rows) == [row["frame"] for row in rows] == [0, 1, 2, 3]


@pytest.mark.parametrize(("matrix", "turns"), [((0, 1, -1, 0), 1), ((-1, 0, 0, 1), None)], ids=["turned", "mirrored"])
def test_the_display_matrix_is_applied(matrix, turns):
    write("a.mp4", (np.rot90(each, turns) if turns else each[:, ::-1] for each in frames(2)), "mpeg4")
    data = bytearray(Path("a.mp4").read_bytes())
    at, (a, b, c, d) = data.index(b"tkhd") + 44, (each << 16 for each in matrix)
    data[at : at + 20] = struct.pack(">5i", a, b, 0, c, d)
    Path("a.mp4").write_bytes(data)
    rows = records(invrec("track", "m", "a.mp4", "--json"))
    assert angles(rows) == [0, 1] and rows[0]["score"] > 0.9 and rows[0]["x"] < 100


def test_wide_pixels_are_stretched():
    write(
        "a.mp4",
        (np.array(Image.fromarray(each).resize((240, 200))) for each in frames(2)),
        "mpeg4",
        aspect=Fraction(4, 3),
    )
    row = records(invrec("track", "m", "a.mp4", "--json"))[0]
    assert row["tilt"] < 10 and row["scale"] == pytest.approx(1, abs=0.02)


def test_a_damaged_frame_is_skipped_and_the_clock_goes_on():
    write("a.avi", frames())
    data = bytearray(Path("a.avi").read_bytes())
    third = [at for at in range(len(data)) if data[at : at + 3] == b"\xff\xd8\xff"][2]
    data[third : third + 1000] = bytes(1000)
    Path("a.avi").write_bytes(data)
    result = invrec("track", "m", "a.avi", "--json")
    assert angles(records(result)) == [row["frame"] for row in records(result)] == [0, 1, 3, 4, 5]
    assert "a.avi: 1 damaged or missing frames were skipped" in result.stderr


def test_a_cut_off_video_keeps_its_results():
    write("a.avi", frames())
    Path("a.avi").write_bytes((data := Path("a.avi").read_bytes())[: len(data) * 3 // 4])
    result = invrec("track", "m", "a.avi", "--json", "--csv", "out.csv", code=1)
    assert "a.avi: the video is damaged or cut off" in result.stderr
    assert 2 <= len(records(result)) == len(Path("out.csv").read_text().splitlines()) - 1 < 6


@pytest.mark.parametrize("flags", [(), ("--all",)])
def test_frames_go_in_natural_order_and_a_bad_one_is_named(flags):
    Path("video").mkdir()
    for number, frame in zip((2, 10, 100), frames(3), strict=True):
        Image.fromarray(frame).save(f"video/{number}.png")
    Path("video/11.png").write_bytes(Path("video/2.png").read_bytes()[:300])
    result = invrec("track", "m", "video", "--json", *flags, code=1)
    assert angles(records(result)) == [0, 1, None, 2] and result.stderr.count("the image is damaged") == 1


@pytest.mark.parametrize("text", ["ffconcat version 1.0\nfile a.avi\n", "#EXTM3U\n#EXTINF:1,\na.avi\n#EXT-X-ENDLIST\n"])
def test_a_playlist_is_no_video(text):
    write("a.avi", frames(1))
    Path("list.mp4").write_text(text)
    assert "list.mp4: not a video" in invrec("track", "m", "list.mp4", code=1).stderr


@pytest.mark.parametrize("name", ["a:b %d é.mkv", os.fsdecode(b"caf\xe9.mp4")])
def test_any_frame_rate_and_any_name_can_be_written(name):
    write("a.nut", frames(3), "ffv1", Fraction(119_947, 1000))
    invrec("track", "m", "a.nut", "-o", name)
    copy = videos.Video(name)
    assert len(list(copy)) == 3 and float(copy.rate) == pytest.approx(119.947, rel=0.05)


def test_a_full_disk_is_told_and_leaves_the_old_video_whole():
    resource = pytest.importorskip("resource")
    write("a.avi", frames(2))
    Path("out.mp4").write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(ValueError, match=r"out\.mp4: the video cannot be written \(File too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            with videos.video_writer(Path("out.mp4"), Fraction(25)) as writer:
                for frame in frames():
                    writer.write(frame, None)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path("out.mp4").read_bytes() == b"old" and sorted(os.listdir()) == ["a.avi", "m", "out.mp4"]


def at_ticks(name, ticks, codec="mpeg4"):
    """A frame at each of these thirtieths of a second."""
    (picture,) = frames(1)
    with av.open(name, "w") as container:
        stream = container.add_stream(codec, 30, width=SIZE[0], height=SIZE[1], pix_fmt="yuv420p", options={"g": "1"})
        for tick in ticks:
            frame = av.VideoFrame.from_ndarray(picture, "rgb24")
            frame.pts, frame.time_base = tick, Fraction(1, 30)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


@pytest.mark.parametrize("copy", ["out.mp4", "out.mkv", "out.avi"])
def test_a_recording_that_pauses_is_sound_and_its_copy_keeps_the_clock(copy):
    ticks = [*range(6), *range(120, 126)]
    at_ticks("a.mp4", ticks)
    assert "damaged" not in invrec("track", "m", "a.mp4", "-o", copy).stderr
    with av.open(copy) as container:
        assert [frame.time for frame in container.decode(video=0)] == pytest.approx(np.divide(ticks, 30), abs=0.02)


def test_a_stretch_that_the_demuxer_skips_is_told():
    at_ticks("a.mkv", range(90))
    data = bytearray(Path("a.mkv").read_bytes())
    data[len(data) // 2 : len(data) // 2 + 20_000] = bytes(20_000)
    Path("a.mkv").write_bytes(data)
    with pytest.warns(UserWarning, match="damaged or missing frames"):
        assert len(list(videos.Video("a.mkv"))) < 90


@pytest.mark.parametrize(("name", "codec"), [("a.flv", "flv"), ("a.wmv", "wmv2")])
def test_a_cut_off_stream_ends_with_an_error(name, codec):
    at_ticks(name, range(20), codec)
    assert len(list(videos.Video(name))) == 20
    Path(name).write_bytes((data := Path(name).read_bytes())[: len(data) // 2])
    with pytest.raises(ValueError, match="cut off"):
        list(videos.Video(name))
