"""Drawings and documents."""

import base64
import io
import struct
import zlib
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

from invrec import Recognizer, load_image, save_model
from invrec.io.documents import pages_of

from commands import invrec, records
from helpers import BY_NAME, laid, part_at, parts, sheet, shot, street

SQUARE = '<rect x="20" y="20" width="60" height="60" {}/>'


def drawn(body, attributes='viewBox="0 0 100 100"'):
    Path("a.svg").write_text(f'<svg xmlns="http://www.w3.org/2000/svg" {attributes}>{body}</svg>')
    return load_image("a.svg")


@pytest.mark.parametrize(
    "body",
    [
        SQUARE.format('fill="rgb(200 30 60 / 100%)"'),
        SQUARE.format('fill="hwb(349.4 11.8% 21.6%)"'),
        SQUARE.format('style="fill: light-dark(#c81e3c, white)"'),
        SQUARE.format('style="fill: var(--missing, #c81e3c)"'),
        "<style>:root { --ink: #c81e3c } rect { fill: var(--ink) }</style>" + SQUARE.format(""),
        "<style>rect:not(.a) { fill: #c81e3c }"
        "@media (prefers-color-scheme: dark) { rect { fill: blue !important } }</style>" + SQUARE.format(""),
    ],
)
def test_modern_css(body):
    np.testing.assert_allclose(drawn(body)[256, 256], (200, 30, 60, 255), atol=1)


def test_a_stroke_that_does_not_scale():
    outline = '<rect x=".2" y=".2" width=".6" height=".6" fill="none" stroke="red" vector-effect="non-scaling-stroke"/>'
    alpha = drawn(outline, 'width="2in" height="2in" viewBox="0 0 1 1"')[..., 3]
    assert alpha[256, :256].sum() / 255 == pytest.approx(512 / 192, abs=0.3)


def test_a_small_view_box_is_drawn_whole():
    alpha = drawn('<rect x=".1" y=".05" width="1.2" height=".5"/>', 'viewBox="0 0 1.4 .6"')[..., 3]
    rows, columns = np.nonzero(alpha > 127)
    np.testing.assert_allclose(
        [columns.min(), columns.max(), rows.max()], np.array([0.1, 1.3, 0.55]) * 512 / 1.4, atol=2
    )


@pytest.mark.parametrize(
    ("body", "what"),
    [
        (
            '<foreignObject width="50" height="50"><p xmlns="http://www.w3.org/1999/xhtml">Stop</p></foreignObject>',
            "HTML",
        ),
        ('<use href="icons.svg#star"/>', "outside itself"),
    ],
)
def test_what_is_left_out_is_told(body, what):
    with pytest.warns(UserWarning, match=f"a.svg is drawn without .*{what}"):
        drawn(SQUARE.format("") + body)


def test_an_embedded_picture_is_held_to_the_limit_before_it_is_decoded():
    Image.new("L", (1, 1)).save(file := io.BytesIO(), "PNG")
    png = bytearray(file.getvalue())
    png[16:24] = struct.pack(">2I", 40_000, 40_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    with pytest.raises(ValueError, match="an image within it is too large"):
        drawn(f'<image width="9" height="9" href="data:image/png;base64,{base64.b64encode(png).decode()}"/>')


def test_a_white_page_is_not_the_object():
    drawn('<rect x=".5" y=".5" width="100" height="100" fill="white"/><path d="M20 20H80V40H40V80H20Z"/>')
    outline = np.concatenate(Recognizer().fit(["a.svg"], ["bracket"]).outline(0))
    np.testing.assert_allclose([outline.min(), outline.max()], [102, 409], atol=3)


def test_a_cad_outline_finds_the_solid_part():
    shape = '<path d="M10 10H90V35H40V90H10ZM20 20H30V30H20Z" fill-rule="evenodd" {}/>'
    solid = np.array(Image.fromarray(drawn(shape.format(""))[..., 3]).resize((136, 136), Image.LANCZOS))
    drawn(shape.format('fill="none" stroke="black" stroke-width=".2"'))
    (match,) = Recognizer().fit(["a.svg"], ["bracket"]).find(shot(laid(street(), solid, part_at((240, 160)))))
    assert match.score > 0.8 and np.abs(match.map([255.5, 255.5]) - (240, 160)).max() < 1.5


def pages(name, **options):
    images = [shot(laid(sheet(), BY_NAME[part], part_at((240, 160)), (30, 30, 30))) for part in ("key", "saw")]
    first, *others = map(Image.fromarray, [images[0], shot(sheet()), images[1]])
    first.save(name, save_all=True, append_images=others, **options)


@pytest.mark.parametrize(
    ("name", "flags", "x"), [("a.tif", (), 240), ("a.pdf", (), 480), ("a.pdf", ("--dpi", 100), 240)]
)
def test_every_page_is_searched(name, flags, x):
    save_model(parts(), "m")
    pages(name, **{"resolution": 100} if name.endswith("pdf") else {})
    rows = records(invrec("find", "m", name, *flags, "--json"))
    assert [(row["page"], row["label"]) for row in rows] == [(1, "key"), (3, "saw")]
    assert all(row["box"][0] < x < row["box"][2] for row in rows)


def test_a_pdf_serves_as_an_example():
    Image.fromarray(255 - BY_NAME["key"]).save("key.pdf", resolution=100, quality=95)
    assert Recognizer().fit(["key.pdf", BY_NAME["saw"]], ["key", "saw"]).predict([BY_NAME["key"]])[0] == "key"


def test_bad_documents_are_named_and_the_batch_goes_on():
    save_model(parts(), "m")
    pages("good.pdf", resolution=200)
    data = Path("good.pdf").read_bytes()
    Path("cut.pdf").write_bytes(data[:300])
    lock = b"/Encrypt << /Filter /Standard /V 1 /R 2 /P -4 /O <" + b"ab" * 32 + b"> /U <" + b"cd" * 32 + b"> >> /Root"
    Path("locked.pdf").write_bytes(data.replace(b"/Root", lock))
    Image.new("L", (200, 200)).save("poster.pdf", resolution=2)
    result = invrec("find", "m", "cut.pdf", "locked.pdf", "poster.pdf", "good.pdf", "--json", code=1)
    assert [row["label"] for row in records(result)] == [None, None, None, "key", "saw"]
    for words in ("cut.pdf: the PDF is damaged", "locked.pdf: the PDF is encrypted", "poster.pdf, page 1: at 200 dots"):
        assert words in result.stderr


@pytest.mark.parametrize("compression", ["jpeg2000", "zstd", "lzma", "png"])
def test_an_eight_bit_tiff_opens_in_every_compression(compression):
    tifffile.imwrite("a.tif", street(), compression=compression)
    np.testing.assert_array_equal(load_image("a.tif"), street())


def one_page(entries="", before=b""):
    page = f"3 0 obj<</Type/Page/Parent 2 0 R/MediaBox[0 0 36 18]{entries}>>endobj"
    tree = "1 0 obj<</Type/Catalog/Pages 2 0 R>>endobj\n2 0 obj<</Type/Pages/Count 1/Kids[3 0 R]>>endobj"
    return io.BytesIO(before + f"%PDF-1.6\n{tree}\n{page}\ntrailer<</Root 1 0 R>>".encode())


def test_a_pdfs_user_unit_and_lines_before_its_header():
    assert load_image(one_page("/UserUnit 2.5")).shape[:2] == (125, 250)
    assert load_image(one_page(before=b"From: a scanner\n")).shape[:2] == (50, 100)


def rendered(shape, root=""):
    return load_image(
        io.BytesIO(f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 64 64" {root}>{shape}</svg>'.encode())
    )


@pytest.mark.parametrize(
    "paint",
    [
        'fill="RebeccaPurple"',
        'color="#663399" fill="CURRENTCOLOR"',
        'fill="#663399 icc-color(press, 0, 1, 1, 0)"',
        'fill="#663399" style="fill:no-such-colour"',
    ],
)
def test_ordinary_paints_keep_their_colour(paint):
    assert rendered(f'<rect width="32" height="32" {paint}/>')[50, 50, :3].tolist() == [0x66, 0x33, 0x99]


def test_a_background_and_lengths_in_rem():
    image = rendered('<rect width="2rem" style="height:1rem" fill="white"/>', 'style="background: navy no-repeat"')
    assert image[-1, -1].tolist() == [0, 0, 128] and cv2.boundingRect(image[..., 0]) == (0, 0, 256, 128)


@pytest.mark.parametrize("subifds", [None, 1])
def test_a_tiffs_preview_is_passed_over(subifds):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(np.zeros((6, 9), np.uint8), subfiletype=1, subifds=subifds)
        file.write(np.full((30, 45), 7, np.uint8))
    assert load_image("a.tif").shape == (30, 45) and len(pages_of("a.tif")) == 1


def test_every_frame_of_an_imagej_stack_is_a_page():
    stack = np.arange(5, dtype=np.uint8).reshape(5, 1, 1) * np.ones((8, 12), np.uint8)
    tifffile.imwrite("a.tif", stack, imagej=True, truncate=True)
    np.testing.assert_array_equal([load_image(page) for page in pages_of("a.tif")], stack)


def test_a_page_is_read_without_those_before_it(monkeypatch):
    tifffile.imwrite(
        "a.tif", np.arange(200, dtype=np.uint8).reshape(200, 1, 1) * np.ones((8, 12), np.uint8), metadata=None
    )
    pages, parsed, parse = pages_of("a.tif"), [], tifffile.TiffPage.__init__
    monkeypatch.setattr(tifffile.TiffPage, "__init__", lambda *each, **named: parsed.append(1) or parse(*each, **named))
    assert load_image(pages[-1]).max() == 199 and len(parsed) <= 2


def test_big_endian_bigtiff_and_cmyk_with_alpha():
    inks = np.tile(np.uint8([255, 0, 0, 0, 128]), (4, 6, 1))
    tifffile.imwrite(
        "a.tif", inks, photometric="separated", planarconfig="contig", extrasamples=[2], bigtiff=True, byteorder=">"
    )
    assert load_image("a.tif")[0, 0].tolist() == [0, 255, 255, 128]
