import io
import struct
import subprocess
import sys
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from invrec import Recognizer, load_image

from helpers import SHAPES, SHARED, lopsided, needs_data, pose_error, pose_of, seen

POSE = pose_of(25, 1.2, 1.1)
GREY = seen(lopsided(), POSE)
AS_LOG_LUV = (cv2.IMWRITE_TIFF_COMPRESSION, cv2.IMWRITE_TIFF_COMPRESSION_SGILOG)
INK = Image.fromarray(255 - GREY)


def with_alpha(mode, colour):
    picture = Image.new(mode, INK.size, colour)
    picture.putalpha(Image.fromarray(GREY))
    return picture


def keyed_palette():
    picture = Image.fromarray((GREY > 127).astype(np.uint8))
    picture.putpalette([0, 0, 0, 0, 0, 0])
    return picture


def saved(picture, kind, **options):
    file = io.BytesIO()
    picture.save(file, kind, **options)
    return file.getvalue()


def encoded(extension, array):
    return cv2.imencode(extension, array)[1].tobytes()


NARROW = 30_000 + (GREY // 2).astype(np.uint16)
FILES = {
    **{
        kind: lambda kind=kind: saved(INK.convert("RGB"), kind)
        for kind in ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
    },
    "light on dark JPEG": lambda: saved(Image.fromarray(GREY), "JPEG"),
    "one bit": lambda: saved(Image.fromarray(GREY < 128), "PNG"),
    "fax": lambda: saved(Image.fromarray(GREY < 128), "TIFF", compression="group4"),
    "palette": lambda: saved(INK.convert("RGB").quantize(16), "PNG"),
    "CMYK JPEG": lambda: saved(INK.convert("CMYK"), "JPEG"),
    "CMYK TIFF": lambda: saved(INK.convert("CMYK"), "TIFF"),
    "16 bits": lambda: encoded(".png", GREY * np.uint16(257)),
    "16 bits PGM": lambda: encoded(".pgm", GREY * np.uint16(257)),
    "narrow 16 bits": lambda: encoded(".png", NARROW),
    "narrow 16 bits, noisy": lambda: encoded(
        ".tif", NARROW + np.random.default_rng(0).integers(0, 6, GREY.shape, np.uint16)
    ),
    "narrow 16 bits RGB": lambda: encoded(".png", np.dstack([NARROW] * 3)),
    "narrow 16 bits RGB TIFF": lambda: encoded(".tif", np.dstack([NARROW] * 3)),
    "float": lambda: saved(Image.fromarray(GREY / np.float32(255)), "TIFF"),
    "float below zero": lambda: saved(Image.fromarray(GREY / np.float32(100) - 1), "TIFF"),
    "float RGB": lambda: encoded(".tif", np.dstack([GREY / np.float32(255)] * 3)),
    "LogLuv": lambda: cv2.imencode(".tif", np.dstack([GREY / np.float32(255)] * 3), AS_LOG_LUV)[1].tobytes(),
    "black in alpha": lambda: saved(with_alpha("RGB", "black"), "PNG"),
    "white in alpha": lambda: saved(with_alpha("L", 255), "PNG"),
    "opaque alpha": lambda: saved(INK.convert("RGBA"), "PNG"),
    "palette transparency": lambda: saved(keyed_palette(), "PNG", transparency=0),
}


@pytest.fixture(scope="module")
def model():
    return Recognizer().fit([lopsided(), *SHAPES], range(13))


def assert_recognized(model, path):
    (match,) = model.recognize([path])
    assert match.label == 0 and match.score > 0.8 and pose_error(lopsided(), match.pose, POSE) < 0.3


@pytest.mark.parametrize("kind", FILES)
def test_what_looks_the_same_gets_the_same_answer_whatever_its_name(model, kind, tmp_path):
    (path := tmp_path / "фото 1.JPG").write_bytes(FILES[kind]())
    assert_recognized(model, path)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", range(2, 9))
def test_exif_orientations(model, kind, orientation, tmp_path):
    stored = {
        2: "FLIP_LEFT_RIGHT",
        3: "ROTATE_180",
        4: "FLIP_TOP_BOTTOM",
        5: "TRANSPOSE",
        6: "ROTATE_90",
        7: "TRANSVERSE",
        8: "ROTATE_270",
    }
    exif = Image.Exif()
    exif[274] = orientation
    INK.convert("RGB").transpose(Image.Transpose[stored[orientation]]).save(tmp_path / "turned", kind, exif=exif)
    assert_recognized(model, tmp_path / "turned")


def test_heic_with_and_without_its_extra(model):
    pytest.importorskip("pillow_heif").from_pillow(INK.convert("RGB")).save("phone.heic", quality=90)
    assert_recognized(model, "phone.heic")
    program = "import sys; sys.modules['pillow_heif'] = None; import invrec; invrec.load_image('phone.heic')"
    assert "invrec[heic]" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr


@pytest.mark.parametrize("kind", ["TIFF", "GIF"])
def test_the_first_of_several_pages_is_read_with_a_warning(model, kind):
    INK.save("pages", kind, save_all=True, append_images=[INK.rotate(90)])
    with pytest.warns(UserWarning, match="only the first"):
        assert_recognized(model, "pages")


@given(st.sampled_from(["PNG", "JPEG", "BMP", "PPM", "WEBP", "narrow 16 bits RGB"]), st.floats(0.01, 0.9))
def test_a_cut_off_file_is_never_half_read(kind, share):
    data = FILES[kind]()
    with pytest.raises(ValueError, match="cut off"):
        load_image(io.BytesIO(data[: max(16, int(share * len(data)))]))


@pytest.mark.parametrize(
    ("data", "cause"), [(b"", "the file is empty"), (b"<html>", "not an image"), (None, "no such file")]
)
def test_other_failures_name_the_file(data, cause, tmp_path):
    if data is not None:
        (tmp_path / "x.png").write_bytes(data)
    with pytest.raises(ValueError, match=f"x.png: {cause}"):
        load_image("x.png")


@pytest.mark.parametrize("side", [13_000, 100_000])
def test_too_many_pixels_are_refused_from_the_header(side):
    data = FILES["PNG"]()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    with pytest.raises(ValueError, match="limit of 150,000,000"):
        load_image(io.BytesIO(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]))


@needs_data
def test_pngsuite_loads_and_interlacing_changes_nothing():
    images = {path.stem: load_image(path) for path in (SHARED / "pngsuite").glob("*.png")}
    assert len(images) > 100 and all(image.min() >= 0 and image.max() <= 255 for image in images.values())
    for name in (name for name in images if name.startswith("basi")):
        np.testing.assert_array_equal(images[name], images[name.replace("basi", "basn")])


@needs_data
@pytest.mark.parametrize("name", ["Landscape", "Portrait"])
def test_the_exif_sets_load_alike(name):
    first, *others = (load_image(path).astype(float) for path in sorted((SHARED / "exif_orientation").glob(f"{name}*")))
    assert len(others) == 8 and all(np.abs(first - other).mean() < 6 for other in others)


@needs_data
def test_polarity_may_differ_within_a_folder():
    folder = SHARED / "mpeg7"
    model = Recognizer().fit([folder / "rat-09.png", folder / "apple-1.png"], ["rat", "apple"])
    images = [load_image(folder / name) for name in ("rat-09.png", "apple-1.png")]
    as_saved, inverted = model.recognize(images), model.recognize([255 - image for image in images])
    assert [match.label for match in inverted] == ["rat", "apple"]
    np.testing.assert_allclose([match.pose for match in inverted], [match.pose for match in as_saved], atol=1e-6)
