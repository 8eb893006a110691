"""Drawings, deep and odd images, and files past the limits."""

import struct
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import invrec
from invrec import load_curve, load_dataset, load_image

from helpers import lopsided, street

SVG = '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" viewBox="0 0 40 20">{}</svg>'


def test_a_drawing_has_a_stated_size():
    Path("a.svg").write_text(SVG.format('<rect x="10" y="5" width="20" height="5" fill="red"/>'))
    image = load_image("a.svg")
    rows, columns = np.nonzero(image[..., 3] > 127)
    assert image.shape == (256, 512, 4) and (rows.min(), rows.max(), columns.min(), columns.max()) == (
        64,
        127,
        128,
        383,
    )
    assert image[100, 200].tolist() == [255, 0, 0, 255]


@pytest.mark.parametrize(
    "link", ['<image href="{}" width="40" height="20"/>', '<image xlink:href="{}" width="9" height="9"/>']
)
def test_a_drawing_loads_nothing_from_outside(link):
    Image.new("RGB", (9, 9), "blue").save("private.png")
    Path("a.svg").write_text(SVG.format(link.format(Path("private.png").resolve()) + '<circle cx="30" cy="9" r="5"/>'))
    with pytest.warns(UserWarning, match="outside"):
        assert not load_image("a.svg")[..., 2].any()


def ink_of(lettering, font):
    Path("a.svg").write_text(SVG.format(f'<text y="15" font-size="14" {font}>{lettering}</text>'), "utf-8")
    return np.count_nonzero(load_image("a.svg")[..., 3])


@pytest.mark.parametrize(
    "font", ["", 'font-family="monospace"', 'style="font-family: &quot;No Such&quot;, sans-serif"']
)
def test_the_text_of_a_drawing_is_drawn_whatever_fonts_are_installed(font):
    with warnings.catch_warnings(action="error"):
        assert ink_of("Stop", font) > 5000


def test_a_drawing_tells_of_the_fonts_that_it_lacks():
    with pytest.warns(UserWarning, match="a.svg needs fonts .* 'No Such'"):
        assert ink_of("Stop", 'font-family="No Such"') > 5000


@pytest.mark.parametrize("dtype", ["u2", "u4", "f4", "f8"])
@pytest.mark.parametrize("layout", [{"planarconfig": "separate"}, {"byteorder": ">", "compression": "zlib"}])
def test_tiffs_are_read_as_they_look(dtype, layout):
    white = 1 if dtype[0] == "f" else np.iinfo(dtype).max
    samples = (street(0, (60, 40)) / 255 * white).astype(dtype)
    tifffile.imwrite(
        "a.tif", np.moveaxis(samples, 2, 0) if "planarconfig" in layout else samples, photometric="rgb", **layout
    )
    np.testing.assert_allclose(load_image("a.tif"), street(0, (60, 40)), atol=0.6)


def test_deep_alpha_and_deep_colour_keep_their_depth():
    tifffile.imwrite(
        "a.tif", np.dstack([0 * lopsided(), lopsided()]) * np.uint16(257), photometric="minisblack", extrasamples=[2]
    )
    np.testing.assert_allclose(load_image("a.tif")[..., 3], lopsided(), atol=0.01)
    Path("a.ppm").write_bytes(b"P6 2 1 65535\n" + struct.pack(">6H", 30000, 30010, 30020, 30030, 30040, 30050))
    assert len(np.unique(load_image("a.ppm"))) == 6


def test_large_metadata_is_no_damage():
    metadata = PngImagePlugin.PngInfo()
    metadata.add_text("history", "edit " * 10**6, zip=True)
    Image.fromarray(lopsided()).save("a.png", pnginfo=metadata)
    np.testing.assert_array_equal(load_image("a.png"), lopsided())


def test_very_long_and_very_narrow_pictures():
    tall = np.pad(lopsided(), ((33_000, 0), (0, 0)))
    (match,) = invrec.Recognizer().fit([lopsided()], [0]).recognize([tall])
    assert np.abs(match.straighten(tall, lopsided().shape).astype(float) - lopsided()).mean() < 2
    narrow = np.array([[0, 0], [9, 0], [9, 9], [0, 0]], np.uint8)
    with warnings.catch_warnings(action="ignore"):
        frame = invrec.SimilarityNormalizer(3).fit([narrow]).frames([narrow])[0]
    np.testing.assert_allclose((frame.matrix @ (1, 1, 1))[:2], (1 / 3, 5 / 3), atol=1e-6)


@pytest.mark.parametrize("header", ["# x y\n", "# x, y\n", ",x,y\n"])
def test_curve_headers_of_numpy_and_pandas(header):
    points = [[10.5, 20], [30, 25], [35, 60]]
    row = {"# x y\n": "{1} {2}\n", "# x, y\n": "{1},{2}\n", ",x,y\n": "{0},{1},{2}\n"}[header]
    Path("curve.csv").write_text(header + "".join(row.format(n, *point) for n, point in enumerate(points)))
    assert load_curve("curve.csv").tolist() == points


def test_oversize_files_are_refused_from_their_heads():
    Path("big-images-idx3-ubyte").write_bytes(struct.pack(">4I", 0x803, 10**7, 28, 28))
    Path("big-labels-idx1-ubyte").write_bytes(struct.pack(">2I", 0x801, 10**7))
    Path("curve.csv").write_text("1,2\n" * 1_200_000)
    for read, name in ((load_dataset, "big-images-idx3-ubyte"), (load_curve, "curve.csv")):
        with pytest.raises(ValueError, match=f"{name}: .*limit"):
            read(name)
    Path("film.mp4").write_bytes(b"\0\0\0\x18ftypisom" + bytes(99))
    with pytest.raises(ValueError, match=r"film\.mp4: this is a video"):
        load_dataset("film.mp4")
