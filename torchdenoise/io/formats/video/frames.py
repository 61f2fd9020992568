"""Conversion between a frame and its pixels, which loses nothing in either direction.

YUV becomes unclipped RGB in the units of the stored values. Whatever matrix the file declares, that
of BT.709 is used: it only has to resemble the true one, as it is inverted afterwards.
"""

import re
from typing import Any

import numpy as np

from ..extras import VIDEO

_TO_RGB = np.array([[1, 0, 1.5748], [1, -0.1873, -0.4681], [1, 1.8556, 0]], np.float32)
_PLANAR = re.compile(r"(gray|gbra?p|yuv[aj]?4\d\dp)(\d+le)?")
_SUBSAMPLING = {(1, 1): "444", (1, 2): "422", (2, 2): "420", (2, 1): "440", (1, 4): "411"}


def _planar_name(layout: Any) -> str:
    """The pixel format with the same samples, each component in a plane of its own."""
    if _PLANAR.fullmatch(layout.name):
        return layout.name
    parts = layout.components
    bits, alpha = parts[0].bits, "a" * parts[-1].is_alpha
    if layout.has_palette or layout.is_bayer or len(parts) == 2 or not 8 <= bits <= 16:
        raise ValueError(f"the video's pixel format, {layout.name}, is not supported")
    family = "gray" if len(parts) == 1 else f"gbr{alpha}p"
    if len(parts) > 1 and not layout.is_rgb:
        family = f"yuv{alpha}{_SUBSAMPLING[_chroma_steps(layout)]}p"
    return family + f"{bits}le" * (bits > 8)


def _chroma_steps(layout: Any) -> tuple[int, int]:
    return 4 // layout.chroma_height(4), 4 // layout.chroma_width(4)


def _planes(frame: Any) -> list[np.ndarray]:
    """Views of the planes of a planar frame."""
    dtype = np.dtype("<u2" if frame.format.components[0].bits > 8 else "u1")
    rows = [np.frombuffer(plane, dtype).reshape(plane.height, -1) for plane in frame.planes]
    return [row[:, : plane.width] for row, plane in zip(rows, frame.planes, strict=True)]


def _chroma_offset(layout: Any) -> np.ndarray:
    return np.array([0, 1, 1], np.float32) * 2 ** (layout.components[0].bits - 1)


def to_pixels(frame: Any) -> np.ndarray:
    """`(H, W, C)` grey or RGB, followed by any alpha."""
    frame = frame.reformat(format=_planar_name(frame.format))
    layout, planes = frame.format, _planes(frame)
    if layout.is_rgb:
        return np.stack([planes[2], *planes[:2], *planes[3:]], -1)
    if len(planes) == 1:
        return planes[0][..., None].copy()
    down, across = _chroma_steps(layout)
    for k in (1, 2):
        planes[k] = planes[k].repeat(down, 0).repeat(across, 1)[: frame.height, : frame.width]
    pixels = np.stack(planes, -1).astype(np.float32)
    pixels[..., :3] = (pixels[..., :3] - _chroma_offset(layout)) @ _TO_RGB.T
    return pixels


def to_frame(pixels: np.ndarray, pixel_format: str) -> Any:
    av, (height, width, _) = VIDEO.library(), pixels.shape
    frame = av.VideoFrame(width, height, _planar_name(av.VideoFormat(pixel_format)))
    layout, planes = frame.format, list(np.moveaxis(pixels, 2, 0))
    if layout.is_rgb:
        planes[:3] = planes[1], planes[2], planes[0]
    elif len(planes) > 1:
        yuv = pixels[..., :3] @ np.linalg.inv(_TO_RGB).T + _chroma_offset(layout)
        planes[:3] = (
            yuv[..., 0],
            *[_block_means(yuv[..., k], *_chroma_steps(layout)) for k in (1, 2)],
        )
    for target, values in zip(_planes(frame), planes, strict=True):
        target[:] = values.round().clip(0, 2 ** layout.components[0].bits - 1)
    return frame.reformat(format=pixel_format)


def _block_means(plane: np.ndarray, down: int, across: int) -> np.ndarray:
    plane = np.pad(plane, ((0, -len(plane) % down), (0, -plane.shape[1] % across)), "edge")
    return np.mean([plane[i::down, j::across] for i, j in np.ndindex(down, across)], 0)
