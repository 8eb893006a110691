"""An object split into what it covers and what it looks like. Frames come from the first, matches from both."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from invrec.base.samples import luminance, read_image
from invrec.errors import BadInput
from invrec.foreground.coverage import coverage
from invrec.foreground.detail import Detail
from invrec.foreground.extraction import TOO_SMALL, Foreground, extract_object
from invrec.foreground.palette import palette_at
from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import Array, project, scale_of, zoom
from invrec.geometry.sampling import blur, derivatives, warp

LONGEST_SIDE = 384  # Pixels of an object that the search reads. A larger example keeps its `Detail` beside them.
_TEXTURED, DARK, COLOURED, _HAS_EXTRAS, _PIECE = 1, 4, 32, 64, 128
# The tags of the extras:
_UNCUT, _IGNORED, _INVERTED, _LOSSY_TEXTURE, _DETAIL, _IMAGE_SHAPE = b"U", b"I", b"N", b"T", b"D", b"S"
_MATRIX_BYTES = 72
_TAKEN_FLAGS = {"cut_out": 0, "mask": 8, "whole": 16}
_MOST_EXACT_BYTES = 24_000  # Colours stay a PNG up to this size, so icons stay exact and photographs become JPEGs.
_JPEG_OPTIONS = (cv2.IMWRITE_JPEG_QUALITY, 92, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444)
_COMPACT_JPEG = (cv2.IMWRITE_JPEG_QUALITY, 80, cv2.IMWRITE_JPEG_OPTIMIZE, 1)
_SOLID = 127  # A pixel is solid above this coverage.
_MARGIN = 2  # This many pixels of background surround the object, so that its outline has a gradient.
_LEAST_PIXELS = 3  # An object with fewer pixels has no covariance.
_TEXTURE_UNIT = 100  # Shading as strong as the object's contrast is stored as this many grey levels.
_PLAIN = 0.1  # Shading weaker than this share of the contrast is more likely light than paint.
# Inner points lie this many pixels within the outline, and there are this many of them.
_CLEAR_OF_OUTLINE, _INNER_POINTS = 3, 160
_MAIN_PART = (0.6, 0.995)  # A main part has a share of the area between these. With more, nothing would be left out.
# Edges merge below this gap in pixels. This scale is always enough, for an example that is that fine itself.
_LEAST_EDGE_GAP, _ALWAYS_ENOUGH = 1.0, 0.5
_SQUARE_5 = np.ones((5, 5), np.uint8)


@dataclass(frozen=True)
class Cutout:
    """Eight-bit planes, so that an example is the same in memory and in a model file."""

    cover: Array
    """The coverage runs from 0 to 255, and has a blank rim."""
    texture: Array | None
    """Brightness less its mean, times coverage, around 128. None where there is no shading at all."""
    to_image: Array
    dark: bool = False
    """Whether the object was darker than its background."""
    taken: str = "cut_out"
    """How it was told from its image: "cut_out", "mask" or "whole"."""
    colour: Array | None = None
    """RGB, on the same pixels. Only examples keep it, and only if they are not grey."""
    image: Array | None = None
    """The image that it was cut from, where that is still at hand."""
    uncut: "Cutout | None" = None
    """A second reading: all of an image that may be a box drawn round its object, or the lines of a CAD outline."""
    is_piece: bool = False
    """Whether the cutout may be only a piece of the object, so that ``uncut`` gives the box and the centre."""
    ignored: Array | None = None
    """This mask, from 0 to 255, marks the pixels of an example that count neither way."""
    is_inverted: bool = False
    """This has the meaning of `Foreground.is_inverted`."""
    detail: Detail | None = None
    """What the planes have lost of a large example, by being reduced."""

    @classmethod
    def of(cls, item: Any) -> "Cutout":
        """Cut the object out of one sample of ``X``."""
        image = read_image(item)
        return cls.from_foreground(extract_object(image, LONGEST_SIDE), image)

    @classmethod
    def from_foreground(cls, found: Foreground, image: Array | None = None, *, split: bool = True) -> "Cutout":
        """Without ``split``, the contrast itself counts as coverage, as mass does for the normalizers."""
        if cv2.countNonZero(found.contrast) < _LEAST_PIXELS:
            raise BadInput(TOO_SMALL)
        found = found.shrunk(LONGEST_SIDE)
        contrast = _padded(found.contrast)
        cover = coverage(contrast) if split and found.source != "alpha" else contrast / contrast.max()
        shade = contrast if found.shade is found.contrast else _padded(found.shade)
        strength = 128.0 if found.source == "alpha" else float(contrast.sum() / cover.sum())
        texture = _texture(cover, shade, strength) if split else None
        to_image, dark = found.to_image @ zoom(1, (-_MARGIN, -_MARGIN)), found.source == "paper" and shade.sum() < 0
        taken = "mask" if found.source == "alpha" else "cut_out"
        return cls(
            cv2.convertScaleAbs(cover, alpha=255),
            texture,
            to_image,
            bool(dark),
            taken,
            None,
            image,
            is_inverted=found.is_inverted,
        )

    def with_colour(self) -> "Cutout":
        """Return a copy with the object's colours, as an example is kept."""
        if self.image is None or self.image.ndim == 2:
            return self
        colour = warp(eight_bits(self.image[..., :3]), self.to_image, self.cover.shape, repeat_border=True)
        red, green, blue = cv2.split(colour)
        spread = cv2.subtract(cv2.max(cv2.max(red, green), blue), cv2.min(cv2.min(red, green), blue))
        is_grey = cv2.minMaxLoc(spread, self.cover)[1] <= 1
        return self if is_grey else replace(self, colour=colour)

    def with_detail(self) -> "Cutout":
        """A silhouette has none to keep, and neither has an example that was not reduced."""
        widest = self.uncut if self.uncut and self.uncut.taken == "whole" else self
        if self.image is None or widest.texture is None or scale_of(widest.to_image) <= 1:
            return self
        required = widest.cover if widest.ignored is None else cv2.subtract(widest.cover, widest.ignored)
        mask = cv2.compare(warp(required, np.linalg.inv(widest.to_image), self.image.shape[:2]), 0, cv2.CMP_GT)
        pixels = eight_bits(self.image[..., :3] if widest.colour is not None else luminance(self.image))
        return replace(self, detail=Detail.of(pixels, mask))

    def ignoring(self, mask: Array) -> "Cutout":
        """Return a copy that ignores a mask, which is given on the pixels of its image."""
        ignored = warp(mask * np.uint8(255), self.to_image, self.cover.shape, repeat_border=True)
        return replace(self, ignored=ignored, uncut=self.uncut and self.uncut.ignoring(mask))

    @property
    def polarity(self) -> int:
        """The polarity is 1 for an object that is lighter than its background, -1 for a darker one, and otherwise 0."""
        return 0 if self.taken != "cut_out" else -1 if self.dark or self.is_inverted else 1

    def as_query(self) -> "Cutout":
        """An example, with an image made of what it has kept."""
        grey = cv2.convertScaleAbs(self.cover * np.float32(0.5) + 128 * self.shading())
        return replace(self, to_image=np.eye(3), image=grey if self.colour is None else self.colour)

    def inner_points(self) -> Array:
        """Some pixels, (n, 2), clear of the outline where the object is wide enough."""
        depth = cv2.distanceTransform((self.cover > self.cover.max() // 2).view(np.uint8), cv2.DIST_L1, 3)
        points = cv2.findNonZero((depth >= min(depth.max(), _CLEAR_OF_OUTLINE)).view(np.uint8)).reshape(-1, 2)
        return points[np.linspace(0, len(points) - 1, _INNER_POINTS).astype(int)]

    @cached_property
    def palette(self) -> Array | None:
        if self.colour is not None:
            return palette_at(self.colour, self.inner_points())
        if self.image is None or self.image.ndim == 2:
            return None
        return palette_at(self.image, project(self.to_image, self.inner_points()))

    def least_size(self) -> float:
        """The `size_of` its hull at which its edges lie `_LEAST_EDGE_GAP` apart on average, and begin to merge."""
        cover, shading = self.cover * np.float32(1 / 255), self.shading()
        planes = cover, shading / np.float32(max(float(np.ptp(shading)), 1))
        length = sum(float(cv2.magnitude(*derivatives(blur(plane, 1))).sum()) for plane in planes)
        size = size_of(cv2.findNonZero(self.cover)) + 1
        return min(_LEAST_EDGE_GAP * length / size, _ALWAYS_ENOUGH * size * float(scale_of(self.to_image)))

    def layers(self) -> list[Array]:
        """Coverage from 0 to 1 and, unless the object is plain, its texture in standard deviations."""
        cover = self.cover * np.float32(1 / 255)
        if self.texture is None:
            return [cover]
        texture = self.shading()
        variance = float(np.vdot(texture, texture) / cover.sum())
        if variance < (_PLAIN / 2) ** 2:
            return [cover]
        # Unit variance for real texture, fading to none for noise.
        return [cover, texture * np.float32(np.sqrt(variance) / (variance + _PLAIN**2))]

    def shading(self) -> Array:
        """The texture as a share of the object's contrast, however faint it is."""
        if self.texture is None:
            return np.zeros(self.cover.shape, np.float32)
        return (self.texture - np.float32(128)) / _TEXTURE_UNIT

    def main_part(self) -> "Cutout | None":
        """The largest part alone, where there are others and it is most of the whole."""
        count, parts, stats, _ = cv2.connectedComponentsWithStats((self.cover > 32).view(np.uint8))
        areas = stats[1:, cv2.CC_STAT_AREA]
        if count <= 2 or not _MAIN_PART[0] < areas.max() / areas.sum() < _MAIN_PART[1]:
            return None
        keep = cv2.dilate((parts == 1 + areas.argmax()).view(np.uint8), _SQUARE_5)
        texture = None if self.texture is None else np.where(keep, self.texture, np.uint8(128))
        return replace(self, cover=self.cover * keep, texture=texture)

    def unsplit(self) -> "Cutout":
        """Return a copy whose coverage is its contrast. Lace that is too fine for the camera only looks paler."""
        contrast = np.abs(self.shading() + self.cover * np.float32((-1 if self.dark else 1) / 255))
        return replace(self, cover=cv2.convertScaleAbs(contrast, alpha=255 / contrast.max()), texture=None)

    def negative(self) -> "Cutout":
        """Return the cutout as the negative of its image would show it."""
        assert self.texture is not None
        return replace(self, texture=255 - np.maximum(self.texture, 1) + 1, dark=not self.dark)

    def pack(self, *, is_compact: bool = False) -> bytes:
        """A byte of flags; the planes as one PNG, one above the other; then any colour, and its length.

        After those come any extras, each as a tag, a length and its bytes; and their length in all.
        With ``is_compact``, the PNG holds only the coverage. The texture is then a JPEG among the extras, or follows
        from the colours by a gain and a bias that are kept there.
        """
        extras = {_INVERTED: b""} if self.is_inverted else {}
        if is_compact and self.texture is not None:
            extras[_LOSSY_TEXTURE] = _lossy_texture(self.texture, self.cover, self.colour)
        planes = self.cover if self.texture is None or is_compact else np.vstack([self.cover, self.texture])
        flags = _TEXTURED * (self.texture is not None) | DARK * self.dark | _TAKEN_FLAGS[self.taken]
        packed = cv2.imencode(".png", planes)[1].tobytes()
        if self.colour is not None:
            colour = _encoded(
                cv2.bitwise_and(self.colour, self.colour, mask=cv2.dilate(self.cover, _SQUARE_5)), is_compact
            )
            flags, packed = flags | COLOURED, packed + colour + len(colour).to_bytes(4, "little")
        if self.ignored is not None:
            extras[_IGNORED] = cv2.imencode(".png", self.ignored)[1].tobytes()
        if self.image is not None:
            extras[_IMAGE_SHAPE] = np.array(self.image.shape[:2], "<u4").tobytes()
        if self.detail is not None:
            extras[_DETAIL] = self.detail.pack()
        if self.uncut is not None:
            extras[_UNCUT] = self.uncut.pack() + self.uncut.to_image.astype("<f8").tobytes()
        return _with_extras(bytes([flags | _PIECE * self.is_piece]) + packed, extras)

    @classmethod
    def unpack(cls, packed: bytes, to_image: Array, *, with_colour: bool = False) -> "Cutout":
        """Unpack it without any ``uncut`` or ``detail``, which `split_uncut` and `packed_detail` give."""
        packed, extras = _split_extras(packed)
        data, colour = np.frombuffer(packed, np.uint8, offset=1), None
        if packed[0] & COLOURED:
            data, encoded = np.split(data[:-4], [-int.from_bytes(packed[-4:], "little")])
            if with_colour or _LOSSY_TEXTURE in extras:
                colour = cv2.cvtColor(_decoded(encoded, cv2.IMREAD_COLOR), cv2.COLOR_BGR2RGB)
        planes = _decoded(data)
        texture: Array | None
        if _LOSSY_TEXTURE in extras:
            cover, texture = planes, _restored_texture(extras[_LOSSY_TEXTURE], planes, colour)
        else:
            cover, texture = np.split(planes, 2) if packed[0] & _TEXTURED else (planes, None)
        colour = colour if with_colour else None
        ignored = (
            cv2.imdecode(np.frombuffer(extras[_IGNORED], np.uint8), cv2.IMREAD_GRAYSCALE)
            if _IGNORED in extras
            else None
        )
        dark, is_inverted = bool(packed[0] & DARK), _INVERTED in extras
        return cls(cover, texture, to_image, dark, how_taken(packed), colour, ignored=ignored, is_inverted=is_inverted)


def _with_extras(packed: bytes, extras: dict[bytes, bytes]) -> bytes:
    if not extras:
        return packed
    tail = b"".join(tag + len(data).to_bytes(4, "little") + data for tag, data in extras.items())
    return bytes([packed[0] | _HAS_EXTRAS]) + packed[1:] + tail + len(tail).to_bytes(4, "little")


def _split_extras(packed: bytes) -> tuple[bytes, dict[bytes, bytes]]:
    if not packed[0] & _HAS_EXTRAS:
        return packed, {}
    extras, start = {}, len(packed) - 4 - int.from_bytes(packed[-4:], "little")
    at = start
    while at < len(packed) - 4:
        end = at + 5 + int.from_bytes(packed[at + 1 : at + 5], "little")
        extras[packed[at : at + 1]], at = packed[at + 5 : end], end
    return bytes([packed[0] & ~_HAS_EXTRAS]) + packed[1:start], extras


def split_uncut(packed: bytes) -> tuple[bytes, tuple[bytes, Array] | None]:
    """A packed example without its detail and its `Cutout.uncut`; and that, packed, with its matrix to the image."""
    own, extras = _split_extras(packed)
    detail = extras.pop(_DETAIL, None)
    if (uncut := extras.pop(_UNCUT, None)) is None:
        return _with_extras(own, extras) if detail else packed, None
    matrix = np.frombuffer(uncut[-_MATRIX_BYTES:], "<f8").reshape(3, 3)
    return _with_extras(bytes([own[0] & ~_PIECE]) + own[1:], extras), (uncut[:-_MATRIX_BYTES], matrix)


def packed_detail(packed: bytes) -> bytes | None:
    return _split_extras(packed)[1].get(_DETAIL)


def image_shape(packed: bytes) -> tuple[int, ...] | None:
    """The height and the width of the image that an example was taken from. Formats 1 to 3 did not keep them."""
    data = _split_extras(packed)[1].get(_IMAGE_SHAPE)
    return tuple(np.frombuffer(data, "<u4").tolist()) if data else None


def has_whole_image(packed: bytes) -> bool:
    return how_taken(packed) == "whole" or _UNCUT in _split_extras(packed)[1]


def stored_shape(packed: bytes) -> tuple[int, int]:
    """Read an example's height and width from the header of its PNG."""
    width, height = int.from_bytes(packed[17:21]), int.from_bytes(packed[21:25])
    is_doubled = packed[0] & _TEXTURED and _LOSSY_TEXTURE not in _split_extras(packed)[1]
    return height // 2 if is_doubled else height, width


def is_piece(packed: bytes) -> bool:
    return bool(packed[0] & _PIECE)


def how_taken(packed: bytes) -> str:
    return next((name for name, flag in _TAKEN_FLAGS.items() if packed[0] & flag), "cut_out")


def has_inside(packed: bytes) -> bool:
    """Whether an example may hold more than its outline."""
    return bool(packed[0] & (_TEXTURED | COLOURED))


def is_photograph_or_crop(packed: bytes) -> bool:
    """Masks and drawings of two intensities are neither: they give a shape, and say nothing of its intensity."""
    return how_taken(packed) != "mask" and (has_inside(packed) or has_whole_image(packed))


def eight_bits(image: Array) -> Array:
    if image.dtype == np.uint8:
        return np.ascontiguousarray(image)
    lifted = image - min(float(image.min()), 0)
    return np.rint(lifted * (255 / max(float(lifted.max()), 1e-30))).astype(np.uint8)


def _decoded(data: Array, flags: int = cv2.IMREAD_GRAYSCALE) -> Array:
    if not len(data) or (image := cv2.imdecode(data, flags)) is None:
        raise ValueError("An example in the model is damaged; train it again, or restore its file.")
    return image


def _lossy_texture(texture: Array, cover: Array, colour: Array | None) -> bytes:
    if colour is None:
        return cv2.imencode(".jpg", texture, _COMPACT_JPEG)[1].tobytes()
    solid = (cover[::2, ::2] > _SOLID).ravel()
    brightness, shading = (each[::2, ::2].ravel()[solid].astype(np.float32) for each in (luminance(colour), texture))
    gain = np.mean((brightness - brightness.mean()) * shading) / (brightness.var() + 1e-6)
    return np.array([gain, shading.mean() - 128 - gain * brightness.mean()], "<f4").tobytes()


def _restored_texture(data: bytes, cover: Array, colour: Array | None) -> Array:
    if colour is None:
        return _decoded(np.frombuffer(data, np.uint8))
    gain, bias = np.frombuffer(data, "<f4")
    return cv2.convertScaleAbs(np.maximum((gain * luminance(colour) + bias) * (cover * np.float32(1 / 255)) + 128, 0))


def _encoded(colour: Array, is_compact: bool) -> bytes:
    """Drawings stay exact; a photograph would be ten times the size as a PNG."""
    bgr = cv2.cvtColor(colour, cv2.COLOR_RGB2BGR)
    if is_compact:
        return cv2.imencode(".jpg", bgr, _COMPACT_JPEG)[1].tobytes()
    exact = cv2.imencode(".png", bgr)[1].tobytes()
    return exact if len(exact) <= _MOST_EXACT_BYTES else cv2.imencode(".jpg", bgr, _JPEG_OPTIONS)[1].tobytes()


def _padded(plane: Array) -> Array:
    return cv2.copyMakeBorder(plane, *[_MARGIN] * 4, cv2.BORDER_CONSTANT, value=0).astype(np.float32, copy=False)


def _texture(cover: Array, shade: Array, strength: float) -> Array | None:
    gain, mean = _TEXTURE_UNIT / strength, float(shade.sum() / cover.sum())
    stored = cv2.addWeighted(shade, gain, cover, -gain * mean, 128, dtype=cv2.CV_8U)
    return stored if np.ptp(stored) > 2 else None
