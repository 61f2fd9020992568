"""Writing restored frames, interleaved with the other streams of their source."""

import math
from collections.abc import Iterable
from itertools import chain
from typing import Any, BinaryIO

from ..extras import VIDEO
from ..page import Page
from .encoder import add_encoder
from .frames import to_frame
from .reading import main_stream, open_video


def write(muxer: str, file: BinaryIO, pages: Iterable[Page]) -> None:
    first = next(pages := iter(pages))
    if first.converted_from is not None:
        raise ValueError("a video keeps its pixel format, so --dtype does not apply")
    path = first.native["path"]
    with open_video(path) as source, VIDEO.library().open(file, "w", muxer) as output:
        output.metadata.update(source.metadata)
        output.set_chapters(source.chapters())
        main, copies = main_stream(source), {}
        for stream in source.streams:
            if stream.index == main.index:
                with open_video(path) as probe:
                    video = add_encoder(output, main_stream(probe), first.notes)
            elif copy := _add_copy(output, stream, first.notes):
                copies[stream.index] = copy
        packets, time = _Packets(source, copies), 0
        for page in chain([first], pages):
            frame, (pts, duration) = to_frame(page.pixels, video.pix_fmt), page.native["timing"]
            frame.pts = time if pts is None else pts
            frame.duration, frame.time_base = duration, main.time_base
            time = frame.pts + (duration or 1)
            output.mux(packets.until(frame.time))
            output.mux(video.encode(frame))
        output.mux(video.encode())
        output.mux(packets.until(math.inf))


def _add_copy(output: Any, stream: Any, notes: list[str]) -> Any:
    """Audio must be kept. Other streams, such as subtitles, are kept if possible."""
    if stream.type in ("data", "unknown"):  # Most muxers refuse these, once writing starts.
        is_chapters = stream.name == "bin_data" and stream.container.chapters()
        if not is_chapters and "timecode" not in stream.metadata:  # The muxer makes those anew.
            notes.append(f"not stored in the video: data stream {stream.index}")
        return None
    try:
        copy = output.add_stream_from_template(stream, opaque=True)
    except ValueError as error:
        if stream.type == "audio":
            raise ValueError(f"the audio cannot be copied ({error}); try .mkv") from None
        notes.append(f"not stored in the video: {stream.type} stream {stream.index}")
        return None
    copy.disposition = stream.disposition
    copy.metadata.update(stream.metadata)
    return copy


class _Packets:
    """The packets of the streams that are copied, handed out by time."""

    def __init__(self, source: Any, copies: dict[int, Any]) -> None:
        self.copies = copies
        self.packets = (p for p in source.demux() if p.size and p.stream.index in copies)
        self.next = next(self.packets, None)

    def until(self, seconds: float) -> list[Any]:
        due = []
        while (packet := self.next) is not None and (packet.dts or 0) * packet.time_base <= seconds:
            packet.stream = self.copies[packet.stream.index]
            due.append(packet)
            self.next = next(self.packets, None)
        return due
