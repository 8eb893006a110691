"""Films: video files, folders of frames and cameras, read one frame at a time."""

import os
import re
import struct
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import cv2
import numpy as np

from invrec.errors import BadInput, check_pixels
from invrec.geometry.matrices import Array
from invrec.io.images import is_image
from invrec.io.sources import list_folder, natural_order, read_head

# Only containers that hold their frames: FFmpeg would follow a playlist to other files, and to the network.
_SIGNATURE = re.compile(
    rb"....(ftyp|moov|mdat|wide|free)|RIFF....AVI |\x1a\x45\xdf\xa3|FLV\1|OggS|\0\0\1[\xba\xb3]|\x30\x26\xb2\x75|GIF8"
    rb"|YUV4MPEG2|(....)?G.{187}(....)?G|\0\0\0\1[\x67\x27\x40\x09]",
    re.DOTALL,
)
_CODECS = {".avi": "MJPG", ".mp4": "mp4v", ".mov": "mp4v", ".mkv": "mp4v"}
_USUAL_RATE = 25.0  # frames a second, where the source does not say
_HEAD_BYTES = 512
_MOST_BOXES = 100_000


def is_film(head: bytes) -> bool:
    return bool(_SIGNATURE.match(head))


class Film:
    """``source`` is a video file, a folder of frames, or a camera's number."""

    def __init__(self, source: str) -> None:
        self.name, self.rate = source, _USUAL_RATE
        self.files: list[str] = []
        self.stated_length: int | None = None
        """Good only for a progress bar."""
        if os.path.isdir(source):
            self.files = sorted((str(f) for f in list_folder(Path(source)).values() if is_image(f)), key=natural_order)
            if not self.files:
                raise BadInput("no images were found", source)
            self.stated_length = len(self.files)
            return
        self._is_camera = source.isdigit() and not os.path.exists(source)
        if not self._is_camera and not is_film(read_head(source, _HEAD_BYTES)):
            raise BadInput("not a film; give a video, a folder of frames or a camera's number", source)
        os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # we say what is wrong, and name the file
        self._capture = cv2.VideoCapture(int(source) if self._is_camera else os.path.abspath(source))
        if not self._capture.isOpened():
            cause = "no such camera" if self._is_camera else "the film is damaged or cut off, or its codec is unknown"
            raise BadInput(cause, source)
        stated = self._capture.get
        try:
            check_pixels(int(stated(cv2.CAP_PROP_FRAME_HEIGHT)), int(stated(cv2.CAP_PROP_FRAME_WIDTH)))
        except BadInput as error:
            raise BadInput(error.cause, source) from None
        self._capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # its default differs between versions
        self._quarter_turns = round(max(stated(cv2.CAP_PROP_ORIENTATION_META), 0) / 90)
        self.rate = stated(cv2.CAP_PROP_FPS) if 0 < stated(cv2.CAP_PROP_FPS) < 1000 else _USUAL_RATE
        self.stated_length = int(count) if 0 < (count := stated(cv2.CAP_PROP_FRAME_COUNT)) < 1e9 else None

    def __iter__(self) -> Iterator[Array | str]:
        """Upright RGB frames, or their paths. A file that is cut off raises `BadInput` after its last frame."""
        if self.files:
            yield from self.files
            return
        count = 0
        try:
            while (frame := self._capture.read()[1]) is not None:
                yield np.ascontiguousarray(np.rot90(cv2.cvtColor(frame, cv2.COLOR_BGR2RGB), -self._quarter_turns))
                count += 1
        finally:
            self._capture.release()
        if not count or (not self._is_camera and _is_cut_off(self.name)):
            raise BadInput(f"the film is damaged or cut off after {count} frames", self.name)


def _is_cut_off(path: str) -> bool:
    """By the length that the container states. Its count of frames is often only an estimate."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
        if head[:4] == b"RIFF":
            return size < struct.unpack("<I", head[4:8])[0] + 8 < 2**32
        if (segment := head.find(b"\x18\x53\x80\x67")) > 0 and head[0] == 0x1A:  # Matroska
            width = 9 - head[segment + 4].bit_length()
            unknown, start = 2 ** (7 * width) - 1, segment + 4 + width
            length = int.from_bytes(head[segment + 4 : start]) & unknown
            return length != unknown and size < start + length
        return head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free") and _end_of_boxes(file) > size


def _end_of_boxes(file: IO[bytes]) -> int:
    end = 0
    for _ in range(_MOST_BOXES):
        file.seek(end)
        header = file.read(16).ljust(16, b"\0")
        length, kind, long_length = struct.unpack(">I4sQ", header)
        if not length or not kind.isalnum():  # the file's end, or a maker's own trailer
            break
        end += long_length if length == 1 else length
    return end


class FilmWriter:
    """The file takes its place on leaving the context, with whatever frames it has got."""

    def __init__(self, path: Path, rate: float) -> None:
        if path.suffix.lower() not in _CODECS:
            raise BadInput(f"a film's name must end in one of {', '.join(_CODECS)}", str(path))
        self._path, self._rate = path, rate
        self._draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
        self._writer: Any = None

    def __enter__(self) -> "FilmWriter":
        return self

    def write(self, frame: Array) -> None:
        """RGB. Frames are brought to the size of the first."""
        if self._writer is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._size = tuple(side + side % 2 for side in frame.shape[1::-1])  # the codecs need even sides
            codec = cv2.VideoWriter_fourcc(*_CODECS[self._path.suffix.lower()])
            self._writer = cv2.VideoWriter(os.path.abspath(self._draft), codec, self._rate, self._size)
            if not self._writer.isOpened():
                raise BadInput("the film cannot be written", str(self._path))
        self._writer.write(cv2.cvtColor(cv2.resize(frame, self._size), cv2.COLOR_RGB2BGR))

    def __exit__(self, *_: object) -> None:
        if self._writer is not None and self._writer.isOpened():
            self._writer.release()
            self._draft.replace(self._path)
