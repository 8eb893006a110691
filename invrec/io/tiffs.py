"""TIFF files, through tifffile. Pillow misreads those that are deep, signed or in separate planes."""

from copy import copy
from math import prod
from typing import IO, Any, NamedTuple

import numpy as np

from invrec.errors import BadInput, check_pixels, check_unpacked
from invrec.geometry.matrices import Array
from invrec.io.pixels import as_shown, to_white_255

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
_COLOUR_CHANNELS = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4}
_PREMULTIPLIED, _STRAIGHT_ALPHA = 1, 2
LOG_LUV = 32845


class TiffPlace(NamedTuple):
    """Where a page lies in its file, so that it is read without a walk through those before it."""

    offset: int
    directory: int
    frame: int = 0
    """ImageJ describes only the first page of a large stack, and lets the others follow its pixels."""


def is_tiff(head: bytes) -> bool:
    return head[:4] in (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")


def tiff_pages(file: IO[bytes]) -> list[TiffPlace]:
    """Those that are not previews or masks. A preview may hold the real image as a directory of its own."""
    import tifffile

    try:
        with tifffile.TiffFile(file, offset=0) as tiff:
            top: list[Any] = [each.aspage() for each in tiff.pages]
            pages = [
                (n, each) for n, page in enumerate(top) for each in (page, *((page.is_reduced and page.pages) or ()))
            ]
            pages = [(n, page) for n, page in pages if not (page.is_reduced or page.is_mask)] or pages[:1]
            is_stack = tiff.is_imagej and len(top) == 1 and top[0].is_contiguous
            frames = max(prod(tiff.series[0].shape) // top[0].size, 1) if is_stack else 1
    except Exception as error:  # damage can surface as anything
        raise BadInput(f"the image is damaged or cut off ({error})") from error
    return [TiffPlace(page.offset, n, frame) for n, page in pages for frame in range(frames)]


def read_tiff(file: IO[bytes], place: TiffPlace) -> Array | int:
    """A page's pixels; or its photometric interpretation, if that or its compression needs another decoder."""
    import tifffile

    with tifffile.TiffFile(file, offset=0) as tiff:
        tiff.filehandle.seek(place.offset)
        page: Any = tifffile.TiffPage(tiff, index=place.directory)
        check_pixels(page.imagelength, page.imagewidth)
        if page.photometric not in _COLOUR_CHANNELS or page.compression not in tifffile.TIFF.DECOMPRESSORS:
            return int(page.photometric)
        if page.dtype is None or page.dtype.kind == "c":
            raise BadInput("this TIFF holds no grey, RGB or CMYK image; save it as RGB")
        check_unpacked(page.nbytes, "")
        if place.frame:
            page = copy(page)
            page.dataoffsets = tuple(each + place.frame * page.nbytes for each in page.dataoffsets)
        planes = page.asarray().reshape(page.shaped)[:, 0]
        samples = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        return as_shown(_picture(page, samples), page.tags.valueof("Orientation"))


def _picture(page: Any, samples: Array) -> Array:
    count, depth = _COLOUR_CHANNELS[page.photometric], int(np.max(page.bitspersample))
    white = 2**depth - 1 if samples.dtype.kind in "ub" and samples.itemsize <= 2 else None
    if page.photometric == _PALETTE:
        colour = (page.colormap.T >> 8).astype(np.uint8)[samples[..., 0].astype(np.uint16)]
    elif white and depth < 8:
        colour = samples[..., :count].view(np.uint8) * np.uint8(255 // white)
    else:
        colour = to_white_255(samples[..., :count], white)
    kinds = [int(kind) for kind in page.extrasamples]
    alpha_at = next((at for at, kind in enumerate(kinds) if kind in (_PREMULTIPLIED, _STRAIGHT_ALPHA)), None)
    alpha = None if alpha_at is None else to_white_255(samples[..., count + alpha_at, None], white)
    if alpha is not None and _PREMULTIPLIED in kinds:
        colour = colour * (np.float32(255) / np.maximum(alpha, np.float32(1e-3)))
    if page.photometric == _WHITE_IS_ZERO:
        colour = 255 - colour
    elif page.photometric == _CMYK:
        colour = (255 - colour[..., :3]) * (1 - colour[..., 3:] / np.float32(255))
    if white and depth <= 8 and colour.dtype != np.uint8:
        colour = np.rint(colour).clip(0, 255).astype(np.uint8)
    if alpha is None:
        return colour[..., 0] if colour.shape[2] == 1 else colour
    return np.dstack([np.broadcast_to(colour, (*colour.shape[:2], 3)), alpha])
