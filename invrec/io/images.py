"""Decoding image files to arrays that look as the image does to a person."""

import io
import os
import re
import struct
import warnings
from contextlib import suppress
from typing import IO, Any

import cv2
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from invrec.errors import MAX_PIXELS, BadInput, check_pixels, reading
from invrec.geometry.matrices import Array
from invrec.io.pdfs import USUAL_DPI, is_pdf, read_pdf_page
from invrec.io.pillow import heif_openers, open_picture
from invrec.io.pixels import as_shown, to_white_255
from invrec.io.sources import File, Member, Source, open_file, read_head
from invrec.io.svg.drawings import is_drawing, read_drawing
from invrec.io.tiffs import LOG_LUV, TiffPlace, is_tiff, read_tiff, tiff_pages

HEAD_BYTES = 4096
"""Enough to tell a format by: a drawing may begin with a long comment."""

_HEIC_BRANDS = (b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1")
_SIGNATURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8|RIFF....WEBP|BM....\0\0\0\0|P[1-6f]\s+[#\d]|....ftyp(hei|hev|mif1|msf1|avi)",
    re.DOTALL,
)
_EXTENSION = re.compile(
    r".\.(png|jpe?g|jpe|jfif|tiff?|bmp|dib|gif|webp|p[bgpnf]m|hei[cf]|avif|svgz?|pdf)$", re.IGNORECASE
)
_COLOUR_PNM_WHITE = re.compile(rb"P[36](?:(?:\s|#.*\n)+(\d+)){3}")
_METADATA = (b"tEXt", b"zTXt", b"iTXt", b"iCCP")
_PHOTOMETRIC = ExifTags.Base.PhotometricInterpretation


def has_image_signature(head: bytes) -> bool:
    return bool(_SIGNATURE.match(head)) or is_drawing(head) or is_pdf(head)


def looks_like_image_name(name: str) -> bool:
    return bool(_EXTENSION.search(name))


def load_image(source: Any) -> Array:
    """Read an image, upright, whatever its format, depth or colour model.

    Parameters
    ----------
    source : path, binary file or PIL image
        Of a file with several pages or frames, the first is read, with a warning. An SVG drawing is rendered with its
        longer side at 512 pixels, and a PDF at 200 dots an inch.

    Returns
    -------
    image : array of shape (h, w), (h, w, 3) or (h, w, 4)
        Grey, RGB, or RGBA where something is transparent. White is 255. The type is uint8, or float32 for files
        of more than 8 bits, which keep their precision.

    Examples
    --------
    >>> from invrec import load_image
    >>> Image.new("CMYK", (4, 3)).save("white.tif")
    >>> load_image("white.tif").shape
    (3, 4, 3)
    """
    name = str(source) if isinstance(source, str | os.PathLike | Source) else ""
    with reading(name):
        if isinstance(source, Image.Image):
            return _read_open(source)
        if isinstance(source, Source) and (pixels := source.pixels()) is not None:
            return pixels
        if not name and hasattr(source, "read"):
            return _read(io.BytesIO(source.read()), name)
        with open_file(source) as file:
            return _read(file, name)


def load_page(file: File, place: int | TiffPlace, dpi: float) -> Array:
    """Of a PDF, counted from 0; or of a TIFF."""
    with open_file(file) as stream:
        return _read(stream, str(file), place, dpi)


def image_size(file: File) -> tuple[int, int]:
    """The width and the height of what `load_image` gives, from the header where that tells."""
    with suppress(Exception), open_file(file) as stream:
        picture = open_picture(stream)
        if picture.format in ("JPEG", "MPO") or (picture.format == "PNG" and b"eXIf" not in read_head(file, -1)):
            is_sideways = picture.format != "PNG" and picture.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
            return (picture.height, picture.width) if is_sideways else picture.size
    height, width = load_image(file).shape[:2]
    return width, height


def is_vector(item: Any) -> bool:
    """Whether a sample is a drawing or a PDF, which may have hairlines."""
    if not isinstance(item, str | os.PathLike | Member):
        return False
    head = read_head(item if isinstance(item, Member) else os.fspath(item), HEAD_BYTES)
    return is_drawing(head) or is_pdf(head) or str(item).lower().endswith(".svgz")


def is_image(file: File) -> bool:
    """By name or by content: a damaged image must be reported, not passed over."""
    return looks_like_image_name(str(file)) or has_image_signature(read_head(file, HEAD_BYTES))


def _read_open(picture: Image.Image) -> Array:
    check_pixels(picture.height, picture.width)
    try:
        return _decode(picture)
    except Exception as error:
        raise _damaged(error) from error


def _damaged(error: Exception) -> BadInput:
    return BadInput(f"the image is damaged or cut off ({error})")


def _read(file: IO[bytes], name: str, page: Any = None, dpi: float = USUAL_DPI) -> Array:
    head = file.read(HEAD_BYTES)
    file.seek(0)
    try:
        is_packed = name.lower().endswith(".svgz") and head[:2] == b"\x1f\x8b"
        if is_packed or is_drawing(head) or (name.lower().endswith(".svg") and head.lstrip()[:1] == b"<"):
            return read_drawing(file, name, packed=is_packed)
        if is_tiff(head):
            first, *others = [page] if page else tiff_pages(file)
            image, has_more = _read_tiff(file, head, first), bool(others)
        elif is_pdf(head) and not _SIGNATURE.match(head):
            image, has_more = read_pdf_page(file, page or 0, dpi)
        else:
            image, has_more = _read_by_pillow(file, head)
    except (BadInput, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise BadInput(f"more pixels than the limit of {MAX_PIXELS:,}; reduce the image") from error
    except UnidentifiedImageError as error:
        raise BadInput(_why_no_image(head)) from error
    except Exception as error:  # the decoders raise many types for damaged data
        raise _damaged(error) from error
    if has_more and page is None:
        warnings.warn(f"{name or 'The file'} has several pages or frames; only the first is used.", stacklevel=3)
    return image


def _read_tiff(file: IO[bytes], head: bytes, place: TiffPlace) -> Array:
    if isinstance(image := read_tiff(file, place), np.ndarray):
        return image
    if image == LOG_LUV:  # OpenCV saved floating colour so up to version 4.10, and only it unpacks that.
        file.seek(0)
        return to_white_255(cv2.imdecode(np.frombuffer(file.read(), np.uint8), cv2.IMREAD_UNCHANGED)[..., ::-1].clip(0))
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):  # Our own limit applies.
        return _read_by_pillow(file, head, place.directory)[0]


def _read_by_pillow(file: IO[bytes], head: bytes, frame: int = 0) -> tuple[Array, bool]:
    file.seek(0)
    try:
        picture = open_picture(file)
        if frame:
            picture.seek(frame)
        check_pixels(picture.height, picture.width)
        # The further frames of a phone's JPEG are previews and depth maps, not pages.
        has_more = picture.format != "MPO" and getattr(picture, "is_animated", False)
        return _decode(picture, _deep_colour(file, head)), has_more
    except ValueError as error:
        if "MAX_TEXT" in str(error) or "text chunks" in str(error):  # Pillow's bounds on a PNG's metadata
            return _read_by_pillow(_without_metadata(file), head)
        raise


def _without_metadata(png: IO[bytes]) -> IO[bytes]:
    png.seek(0)
    kept = [png.read(8)]
    while len(header := png.read(8)) == 8:
        body = png.read(struct.unpack(">I", header[:4])[0] + 4)
        kept += [] if header[4:] in _METADATA else [header, body]
    return io.BytesIO(b"".join(kept))


def _why_no_image(head: bytes) -> str:
    if not head:
        return "the file is empty"
    if head[4:8] == b"ftyp" and head[8:12] in _HEIC_BRANDS and not heif_openers():
        return 'HEIC needs the "heic" extra: pip install "invrec[heic]"'
    if has_image_signature(head):
        return "the image is damaged or cut off, or a variant that cannot be decoded"
    return "not an image (PNG, JPEG, TIFF, BMP, GIF, WebP, PNM, AVIF, HEIC, SVG or PDF)"


def _deep_colour(file: IO[bytes], head: bytes) -> Array | None:
    """The pixels of a PNG or PNM file whose colour Pillow would cut to 8 bits."""
    stated = _COLOUR_PNM_WHITE.match(head)
    white = int(stated[1]) if stated else 2**16 - 1 if head[1:4] == b"PNG" and head[24] == 16 and head[25] else 255
    if white <= 255:
        return None
    file.seek(0)
    image = cv2.imdecode(np.frombuffer(file.read(), np.uint8), cv2.IMREAD_UNCHANGED)
    return None if image is None else to_white_255(image[..., [2, 1, 0, 3][: image.shape[2]]], white)


def _decode(picture: Image.Image, deep: Array | None = None) -> Array:
    if deep is None or picture.format == "PNG":  # for its checks, and any orientation after the pixels
        picture.load()
    if deep is not None:
        image = deep
    elif picture.mode == "F" or picture.mode.startswith("I"):
        raw = np.asarray(picture)
        image = to_white_255(raw, 2**16 - 1 if picture.format in ("PNG", "PPM") and picture.mode != "F" else None)
        if "transparency" in picture.info:
            image = np.dstack([image, image, image, np.float32(255) * (raw != picture.info["transparency"])])
        elif picture.mode.startswith("I;16") and getattr(picture, "tag_v2", {}).get(_PHOTOMETRIC) == 0:
            image = 255 - image  # Pillow undoes "white is zero" only up to 8 bits
    else:
        mode = "RGBA" if picture.has_transparency_data else "L" if picture.mode in ("1", "L") else "RGB"
        image = np.array(picture if picture.mode == mode else picture.convert(mode))
    orientation = None
    with suppress(Exception):  # a viewer ignores damaged metadata too
        orientation = picture.getexif().get(ExifTags.Base.Orientation)
    return as_shown(image, orientation)
