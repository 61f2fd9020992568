"""The encoder of a result: the input's codec, lossless if that was, and else of high quality."""

from fractions import Fraction
from typing import Any

import numpy as np

_TAGS = "color_range", "colorspace", "color_primaries", "color_trc"
_QUIET = "log-level=error"
# By codec: its encoder, the options for high quality, and those for no loss.
_ENCODERS: dict[str, tuple[str, dict[str, str], dict[str, str]]] = {
    "h264": ("libx264", {"crf": "14"}, {"qp": "0"}),
    "hevc": (
        "libx265",
        {"crf": "14", "x265-params": _QUIET},
        {"x265-params": f"lossless=1:{_QUIET}"},
    ),
    "vp9": ("libvpx-vp9", {"crf": "15", "b": "0"}, {"lossless": "1"}),
    "vp8": ("libvpx", {"crf": "4", "qmax": "10", "b": "100M"}, {}),
    "av1": ("libsvtav1", {"crf": "15"}, {}),
    "jpeg2000": ("jpeg2000", {"pred": "dwt53"}, {}),  # This is always lossless.
}
_FINE_QUANTISER = {"qmin": "2", "qmax": "2"}


def add_encoder(output: Any, source: Any, notes: list[str]) -> Any:
    """Add a stream like `source`, of which this decodes the first frame."""
    source.codec_context.options = {"export_side_data": "venc_params"}
    frame, codec = next(source.container.decode(source)), source.codec_context.codec
    name, lossy, lossless = _ENCODERS.get(codec.canonical_name, (codec.canonical_name, {}, {}))
    if name == "libx264" and frame.format.is_rgb:
        name = "libx264rgb"
    options = lossless if _is_lossless(source, frame) else lossy or _FINE_QUANTISER
    try:
        stream = output.add_stream(name, source.guessed_rate or source.average_rate, options)
    except ValueError:
        raise ValueError(f"{name} cannot be written to this kind of file; try .mkv") from None
    stream.width, stream.height = frame.width, frame.height
    stream.pix_fmt = "rgb24" if name == "libx264rgb" else frame.format.name
    stream.time_base = stream.codec_context.time_base = source.time_base
    stream.codec_context.sample_aspect_ratio = source.sample_aspect_ratio or Fraction(0)
    if source.codec_tag == "hvc1" and output.format.name in ("mp4", "mov"):
        stream.codec_tag = source.codec_tag  # Apple's players refuse the default.
    stream.disposition = source.disposition
    stream.metadata.update(source.metadata)
    for tag in _TAGS:
        setattr(stream.codec_context, tag, getattr(source.codec_context, tag))
    side_data = _side_data(frame)
    if matrix := side_data.pop("DISPLAYMATRIX", None):
        stream.set_display_matrix(np.frombuffer(matrix, np.int32).tolist())
    if lost := sorted(side_data.keys() - {"VIDEO_ENC_PARAMS", "SEI_UNREGISTERED", "QP_TABLE"}):
        notes.append(f"not stored in the video: {', '.join(lost).lower().replace('_', ' ')}")
    if codec.canonical_name == "av1":
        notes.append("AV1 is written at high quality, but not losslessly, whatever the input was")
    if frame.interlaced_frame:
        notes.append("the video is interlaced, but is restored and stored as whole frames")
    return stream


def _side_data(frame: Any) -> dict[str, Any]:
    """PyAV 17 iterates over the items, and later releases over their types."""
    kinds = [getattr(item, "type", item) for item in frame.side_data]
    return {kind.name: frame.side_data[kind] for kind in kinds}


def _is_lossless(source: Any, frame: Any) -> bool:
    codec = source.codec_context.codec
    if codec.canonical_name == "hevc":  # x265 records its settings, and no flag says it.
        records = [bytes(item) for item in _side_data(frame).values()] + [
            source.codec_context.extradata or b""
        ]
        return any(b" lossless" in record for record in records)
    if codec.canonical_name in ("h264", "vp9"):
        parameters = _side_data(frame).get("VIDEO_ENC_PARAMS")
        return parameters is not None and parameters.qp == 0
    return bool(codec.lossless and not codec.lossy)
