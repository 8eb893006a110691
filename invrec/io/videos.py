"""Video files, read and written by FFmpeg through PyAV."""

import os
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import cv2
import numpy as np

from invrec.errors import BadInput, check_pixels, reading
from invrec.geometry.matrices import Array
from invrec.io.atomic import replacing

USUAL_RATE = Fraction(25)
"""Frames a second, where the source does not say."""

# These name other files or addresses, or are still images, or make images out of text.
_NOT_VIDEOS = re.compile(
    r"hls|dash|imf|concat|sdp|rtp|rtsp|sap|lavfi|vobsub|.*manifest|image2.*|.*_pipe|tty|x?bin|adf|idf|ico"
)
_ENCODERS = {
    ".avi": ("avi", "mjpeg"),
    ".mp4": ("mp4", "mpeg4"),
    ".mov": ("mov", "mpeg4"),
    ".mkv": ("matroska", "mpeg4"),
}
_HEAD_BYTES = 4096
# Where FLV's metadata and ASF's file properties state the file's size:
_STATED_SIZES = ((rb"\AFLV.*?filesize\0(.{8})", ">d"), (rb"\A\x30\x26\xb2\x75.*?\xa1\xdc\xab\x8c.{36}(.{8})", "<Q"))
_FINEST_TICK = 65535  # of a second, that MPEG-4 can count in
_AVI_TICKS = 60  # a second
_QUANTIZER = "3"  # from 1, the best, to 31
_MOST_FAILURES = 1000  # packets in a row that cannot be read, before the rest is given up
_STEADY = 0.1  # of a frame's time: if most follow each other this evenly, a longer gap is frames that are missing


class VideoFrame(NamedTuple):
    """One frame of a video."""

    number: int
    time: float | None
    """In seconds from the first frame."""
    image: Any
    """RGB as a player shows it; or the path of a frame."""


class Video:
    """Only the file itself is ever read: FFmpeg is given an open file, and may open no other."""

    def __init__(self, path: str) -> None:
        self.name, self.lost, self._is_damaged = path, 0, False
        with reading(path), ExitStack() as stack:
            self._container = stack.enter_context(_container_in(stack.enter_context(open(path, "rb"))))
            streams = [
                each for each in self._container.streams.video if not each.disposition & each.disposition.attached_pic
            ]
            if not streams or streams[0].codec_context is None:
                raise BadInput("it holds no video, or its codec is unknown")
            self._stream = streams[0]
            check_pixels(self._stream.codec_context.height, self._stream.codec_context.width)
            self._stack = stack.pop_all()
        rates = (self._stream.average_rate, self._stream.guessed_rate, USUAL_RATE)
        self.rate: Fraction = next(rate for rate in rates if rate and 0 < rate < _FINEST_TICK)
        self.stated_length: int | None = self._stream.frames or None

    def __iter__(self) -> Iterator[VideoFrame]:
        """Damaged frames are skipped, with a warning. A file that is cut off raises `BadInput` after its last frame."""
        number, start, last, steady, count = -1, None, 0.0, 0, 0
        with self._stack:
            for frame, failures in self._decoded():
                self._is_damaged |= failures > 0
                if frame is None:  # the end
                    self.lost += failures
                    break
                start = frame.time if start is None and frame.time is not None and not failures else start
                counted = float((number + 1 + failures) / self.rate)
                time = counted if frame.time is None or start is None else frame.time - start
                start = frame.time - time if start is None and frame.time is not None else start
                ticks = float((time - last) * self.rate)
                is_steady = abs(ticks - round(ticks)) < _STEADY and steady >= count / 2 and count > 0
                step = max(round(ticks), 1) if is_steady else 1 + failures
                steady, count, last = steady + (abs(ticks - 1) < _STEADY or not count), count + 1, time
                number, self.lost = number + step, self.lost + step - 1
                yield VideoFrame(number, time, self._as_shown(frame))
            stated = self._stated_seconds()
        has_all = stated and round((stated - last) * self.rate) <= 1 and not failures
        if not count or (not has_all and _is_cut_off(self.name)):
            raise BadInput(f"the video is damaged or cut off after {count} frames", self.name)
        if self.lost and self._is_damaged:  # Otherwise the camera or the screen has only paused.
            warnings.warn(f"{self.name}: {self.lost} damaged or missing frames were skipped.", stacklevel=2)

    def _decoded(self) -> Iterator[tuple[Any, int]]:
        """Each frame, and how many have failed since the last; and then None."""
        import av

        failures = 0
        while failures < _MOST_FAILURES:
            try:
                for packet in iter(partial(self._next_packet, self._container.demux(self._stream)), None):
                    frames = None
                    with suppress(av.FFmpegError):
                        frames = packet.decode()
                    failures += frames is None
                    for frame in frames or ():
                        yield frame, failures
                        failures = 0
                break
            except av.FFmpegError:  # the demuxer finds its way again further on
                failures += 1
        yield None, failures % _MOST_FAILURES

    def _next_packet(self, packets: Iterator[Any]) -> Any:
        """A demuxer that skips a damaged stretch says so only in FFmpeg's log, whose errors PyAV can count."""
        from av import logging

        level, errors = logging.get_level(), logging.get_last_error()[0]
        logging.set_level(logging.PANIC if level is None else level)
        try:
            packet = next(packets, None)
        finally:
            logging.set_level(level)
        self._is_damaged |= logging.get_last_error()[0] > errors or (packet is not None and packet.is_corrupt)
        return packet

    def _stated_seconds(self) -> float | None:
        if self._stream.frames:
            return float(self._stream.frames / self.rate)
        return self._container.duration and self._container.duration / 1e6

    def _as_shown(self, frame: Any) -> Array:
        check_pixels(frame.height, frame.width)
        aspect = float(self._stream.sample_aspect_ratio or self._stream.codec_context.sample_aspect_ratio or 1)
        linear, side_data = np.eye(2), frame.side_data.get("DISPLAYMATRIX")
        if side_data is not None:
            linear = np.frombuffer(bytes(side_data), np.int32).reshape(3, 3)[:2, :2].T.astype(float)
            lengths = np.linalg.norm(linear, axis=0)  # FFmpeg has put their ratio into the aspect already
            linear = linear / lengths if lengths.all() else np.eye(2)
        # Stretched along one side and never reduced, as players do.
        width, height = round(frame.width * max(aspect, 1)), round(frame.height / min(aspect, 1))
        check_pixels(height, width)
        return _turned(frame.to_ndarray(width=width, height=height, format="rgb24"), linear)


class _Nameless:
    """A file whose name FFmpeg gets only as a hint to its format. The whole may not be UTF-8."""

    def __init__(self, file: IO[bytes]) -> None:
        self.read, self.seek, self.tell = file.read, file.seek, file.tell
        self.name = "video" + re.sub(r"[^.\w]", "", os.path.splitext(file.name)[1], flags=re.ASCII)


def _container_in(file: IO[bytes]) -> Any:
    import av

    formats = ",".join(name for name in av.formats_available if not _NOT_VIDEOS.fullmatch(name))
    options = {"format_whitelist": formats, "protocol_whitelist": "none"}
    try:
        return av.open(_Nameless(file), "r", container_options=options, metadata_errors="replace")
    except av.FFmpegError as error:
        advice = "give a video file, a folder of frames or a camera's number"
        raise BadInput(f"not a video, or damaged or cut off; {advice}") from error


def _turned(image: Array, linear: Array) -> Array:
    """Quarter turns and mirrors are exact."""
    if np.allclose(linear, np.eye(2)):
        return image
    corners = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * (np.array(image.shape[1::-1]) - 1) @ linear.T
    size = np.rint(np.ptp(corners, axis=0)).astype(int) + 1
    return cv2.warpAffine(image, np.c_[linear, -corners.min(0)], tuple(size.tolist()))


def _is_cut_off(path: str) -> bool:
    """Whether the container says that the file is longer. An edit list or a longer sound track is no fault."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
        if head[:4] == b"RIFF":
            return size < int.from_bytes(head[4:8], "little") + 8 < 2**32
        for key, layout in _STATED_SIZES:
            if (found := re.search(key, head, re.DOTALL)) and len(found[1]) == 8:
                return size < struct.unpack(layout, found[1])[0]
        if (segment := head.find(b"\x18\x53\x80\x67")) > 0 and head[0] == 0x1A:  # Matroska
            width = 9 - head[segment + 4].bit_length()
            unknown, start = 2 ** (7 * width) - 1, segment + 4 + width
            length = int.from_bytes(head[segment + 4 : start]) & unknown
            return length != unknown and size < start + length
        return head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free") and _end_of_boxes(file, size) > size


def _end_of_boxes(file: IO[bytes], size: int) -> int:
    end = 0
    while end < size:
        file.seek(end)
        header = file.read(16)
        length = int.from_bytes(header[8:] if header[:4] == b"\0\0\0\1" else header[:4])
        if length < 8 or not header[4:8].isalnum():  # the last box, or a maker's own trailer
            break
        end += length
    return end


class VideoWriter:
    def __init__(self, container: Any, codec: str, rate: Fraction) -> None:
        self._container, self._codec, self._last, self._count = container, codec, -1, 0
        self._stream: Any = None
        self._rate = 1 / (1 / rate).limit_denominator(_FINEST_TICK)
        # The frames of a screen recording come far quicker at times than on average. AVI stores every tick.
        finer = min(_FINEST_TICK // self._rate.numerator, (_AVI_TICKS if codec == "mjpeg" else _FINEST_TICK) // rate)
        self._tick = 1 / (self._rate * max(finer, 1))

    def write(self, frame: Array, time: float | None) -> None:
        """RGB. Frames are brought to the size of the first; one that is missing leaves the one before it showing."""
        import av

        if self._stream is None:
            width, height = (side + side % 2 for side in frame.shape[1::-1])  # the codecs need even sides
            pixels = "yuvj420p" if self._codec == "mjpeg" else "yuv420p"
            options = {"qmin": _QUANTIZER, "qmax": _QUANTIZER}
            self._stream = self._container.add_stream(
                self._codec, self._rate, options, width=width, height=height, pix_fmt=pixels
            )
            self._stream.time_base = self._stream.codec_context.time_base = self._tick
        picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), "rgb24")
        ticks = round((self._count / self._rate if time is None else time) / self._tick)
        picture.pts, picture.time_base = max(self._last + 1, ticks), self._tick
        self._last, self._count = picture.pts, self._count + 1
        self._container.mux(self._stream.encode(picture))

    def finish(self) -> None:
        if self._stream is None:
            raise BadInput("there was no frame to write")
        self._container.mux(self._stream.encode())


@contextmanager
def video_writer(path: Path, rate: Fraction) -> Iterator[VideoWriter]:
    """The file takes its place on leaving the context. After an error, whatever was there stays."""
    import av

    if path.suffix.lower() not in _ENCODERS:
        raise BadInput(f"a video's name must end in one of {', '.join(_ENCODERS)}", str(path))
    kind, codec = _ENCODERS[path.suffix.lower()]
    try:
        # FFmpeg writes the draft itself. An error or a Ctrl-C within a call back to Python would be lost.
        with replacing(path) as draft, av.open(f"file:{draft.name}", "w", kind) as container:
            writer = VideoWriter(container, codec, rate)
            yield writer
            writer.finish()
    except av.FFmpegError as error:
        raise BadInput(f"the video cannot be written ({error.strerror})", str(path)) from error
