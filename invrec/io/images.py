"""Decoding image files to arrays that look as the picture does to a person."""

import io
import os
import re
import warnings
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import IO, Any

import cv2
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from invrec.errors import MAX_PIXELS, BadInput, check_pixels, unreadable
from invrec.geometry.matrices import Array

# Pillow knows more formats, but opens some of them by starting other programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "AVIF", "HEIF")
_HEIC_BRANDS = (b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1")
_SIGNATURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8|RIFF....WEBP|BM....\0\0\0\0|P[1-6f]\s+[#\d]|....ftyp(hei|hev|mif1|msf1|avi)",
    re.DOTALL,
)
_EXTENSION = re.compile(r".\.(png|jpe?g|jpe|jfif|tiff?|bmp|dib|gif|webp|p[bgpnf]m|hei[cf]|avif)$", re.IGNORECASE)
_UPRIGHT = {
    2: lambda image: image[:, ::-1],
    3: lambda image: image[::-1, ::-1],
    4: lambda image: image[::-1],
    5: lambda image: image.swapaxes(0, 1),
    6: lambda image: image.swapaxes(0, 1)[:, ::-1],
    7: lambda image: image.swapaxes(0, 1)[::-1, ::-1],
    8: lambda image: image.swapaxes(0, 1)[::-1],
}


@dataclass(frozen=True)
class Member:
    """A file inside a zip archive. It is read only when it is needed."""

    archive: str
    name: str

    def __str__(self) -> str:
        return f"{self.archive}/{self.name}"

    def read_bytes(self, count: int = -1) -> bytes:
        try:
            with _open_archive(self.archive, os.stat(self.archive).st_mtime_ns, os.getpid()).open(self.name) as file:
                return file.read(count)
        except KeyError as error:
            raise BadInput("no such file", str(self)) from error
        except Exception as error:  # each compression method has errors of its own
            raise BadInput(f"cannot be unpacked ({error})", str(self)) from error


@lru_cache(maxsize=2)
def _open_archive(path: str, modified: int, process: int) -> zipfile.ZipFile:
    """Listing an archive is slow, so keep it open; but anew after a change or a fork."""
    return zipfile.ZipFile(path)


def has_image_signature(head: bytes) -> bool:
    return bool(_SIGNATURE.match(head))


def looks_like_image_name(name: str) -> bool:
    return bool(_EXTENSION.search(name))


def load_image(source: Any) -> Array:
    """Read a picture, upright, whatever its format, depth or colour model.

    Parameters
    ----------
    source : path, binary file or PIL image
        Of a file with several pages or frames, the first is read, with a warning.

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
    name = str(source) if isinstance(source, str | os.PathLike | Member) else ""
    try:
        if isinstance(source, Image.Image):
            return _decode(source, None)
        if not name and hasattr(source, "read"):
            return _read(io.BytesIO(source.read()), name)
        with io.BytesIO(source.read_bytes()) if isinstance(source, Member) else open(os.fspath(source), "rb") as file:
            return _read(file, name)
    except BadInput as error:
        raise BadInput(error.cause, name) from error.__cause__
    except OSError as error:
        raise unreadable(error, name) from error


@cache
def _formats() -> list[str]:
    with suppress(ImportError):
        import pillow_heif

        pillow_heif.register_heif_opener()
    Image.init()
    return [name for name in _FORMATS if name in Image.OPEN]


def _read(file: IO[bytes], name: str) -> Array:
    head = file.read(32)
    file.seek(0)
    try:
        with warnings.catch_warnings():
            # Our own limit applies, and damaged metadata does not spoil the pixels.
            warnings.filterwarnings("ignore", module="PIL")
            picture = Image.open(file, formats=_formats())
            check_pixels(picture.height, picture.width)
            # The further frames of a phone's JPEG are previews and depth maps, not pages.
            has_more = picture.format != "MPO" and getattr(picture, "is_animated", False)
            deep = picture.format == "PNG" and head[24] == 16 and head[25] != 0
            deep |= picture.format == "TIFF" and picture.mode in ("RGB", "RGBA") and 16 in _tiff_tag(picture, 258)
            image = _decode(picture, file if deep else None)
    except BadInput:
        raise
    except Image.DecompressionBombError as error:
        raise BadInput(f"more pixels than the limit of {MAX_PIXELS:,}; reduce the image") from error
    except UnidentifiedImageError as error:
        return _read_unusual(file, head, error)
    except Exception as error:  # Pillow's decoders raise many types for damaged data
        raise BadInput(f"the image is damaged or cut off ({error})") from error
    if has_more:
        warnings.warn(f"{name or 'The file'} has several pages or frames; only the first is used.", stacklevel=3)
    return image


def _tiff_tag(picture: Any, tag: int) -> Array:
    return np.atleast_1d(getattr(picture, "tag_v2", {}).get(tag, -1))


def _read_unusual(file: IO[bytes], head: bytes, error: Exception) -> Array:
    """Read a TIFF that Pillow has no mode for, such as float RGB, or say why the file is no image."""
    if head[:2] in (b"II", b"MM"):
        from PIL.TiffImagePlugin import ImageFileDirectory_v2

        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            tags = ImageFileDirectory_v2(head[:8])
            file.seek(tags.next)
            tags.load(file)
            if tags[256] * tags[257] <= MAX_PIXELS and (image := _opencv_decode(file)) is not None:
                return _without_opaque_alpha(_to_white_255(image))
    if not head:
        raise BadInput("the file is empty") from error
    if head[4:8] == b"ftyp" and head[8:12] in _HEIC_BRANDS and "HEIF" not in _formats():
        raise BadInput('HEIC needs the "heic" extra: pip install "invrec[heic]"') from error
    if has_image_signature(head):
        raise BadInput("the image is damaged or cut off, or a variant that cannot be decoded") from error
    raise BadInput("not an image (PNG, JPEG, TIFF, BMP, GIF, WebP, PNM or HEIC)") from error


def _opencv_decode(file: IO[bytes]) -> Array | None:
    file.seek(0)
    image = cv2.imdecode(np.frombuffer(file.read(), np.uint8), cv2.IMREAD_UNCHANGED)
    return image if image is None or image.ndim == 2 else image[..., [2, 1, 0, 3][: image.shape[2]]]


def _decode(picture: Image.Image, deep_file: IO[bytes] | None) -> Array:
    picture.load()
    # Pillow would cut 16-bit colour to 8 bits.
    deep = _opencv_decode(deep_file) if deep_file else None
    if deep is not None:
        image = _to_white_255(deep)
    elif picture.mode == "F" or picture.mode.startswith("I"):
        raw = np.asarray(picture)
        image = _to_white_255(raw)
        if picture.mode.startswith("I;16") and 0 in _tiff_tag(picture, 262):
            image = 255 - image  # Pillow undoes "white is zero" only up to 8 bits
        if "transparency" in picture.info:
            image = np.dstack([image, image, image, np.float32(255) * (raw != picture.info["transparency"])])
    else:
        mode = "RGBA" if picture.has_transparency_data else "L" if picture.mode in ("1", "L") else "RGB"
        image = np.array(picture if picture.mode == mode else picture.convert(mode))
    orientation = None
    with suppress(Exception):  # a viewer ignores damaged metadata too
        orientation = picture.getexif().get(ExifTags.Base.Orientation)
    if orientation in _UPRIGHT:
        image = _UPRIGHT[orientation](image)
    return np.ascontiguousarray(_without_opaque_alpha(image))


def _to_white_255(image: Array) -> Array:
    if image.dtype == np.uint8:
        return image
    if image.dtype.kind == "f":
        return image.astype(np.float32) * (255 if np.nanmax(image) <= 1.5 else 1)
    return image.astype(np.float32) / 257


def _without_opaque_alpha(image: Array) -> Array:
    return image[..., :3] if image.shape[2:] == (4,) and image[..., 3].min() >= 255 else image
