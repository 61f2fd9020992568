"""Reading the frames of a video, one at a time."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..extras import VIDEO
from ..page import Page, check_size
from ..volumes import single_volume
from .frames import to_pixels


def open_video(path: Path) -> Any:
    # Otherwise FFmpeg could take the name for a URL, or the content for a playlist.
    options = {"protocol_whitelist": "file", "format_whitelist": "mov,matroska,avi"}
    return VIDEO.library().open(
        f"file:{path.resolve()}", options=options, metadata_errors="replace"
    )


def main_stream(container: Any) -> Any:
    cover = VIDEO.library().stream.Disposition.attached_pic
    streams = [stream for stream in container.streams.video if not stream.disposition & cover]
    if not streams or streams[0].codec_context is None:
        raise ValueError("the file has no video stream that can be decoded")
    return streams[0]


def read(path: Path, limit: int) -> Iterator[Page]:
    with open_video(path) as container:
        stream = main_stream(container)
        check_size(stream.height, stream.width, limit)
        # A header's count of frames is often missing or wrong.
        kinds, times = set(), []
        for frame in container.decode(stream):
            kinds.add((frame.width, frame.height, frame.format.name))
            times.append(frame.pts)
    if len(kinds) != 1:
        raise ValueError("the frames differ in size or format" if kinds else "the video is empty")
    # AVI stores no timestamps, and those that FFmpeg makes up may be out of order.
    count, has_times = len(times), None not in times and all(a < b for a, b in pairwise(times))
    geometry = single_volume(count)
    with open_video(path) as container:
        for index, frame in enumerate(container.decode(main_stream(container))):
            pixels, bits = to_pixels(frame), frame.format.components[0].bits
            timing = frame.pts if has_times else None, frame.duration
            yield Page(
                pixels,
                extra=int(pixels.shape[2] == 4),
                max_value=2**bits - 1 if pixels.dtype.kind == "u" else None,
                count=count,
                index=index,
                geometry=geometry,
                source=VIDEO.name,
                native={"path": path, "timing": timing},
            )
