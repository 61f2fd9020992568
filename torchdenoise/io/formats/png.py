"""PNG files. Chunks are parsed here so that metadata and every bit depth are preserved."""

import logging
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from .page import Page, check_size

# imagecodecs logs a harmless warning for every interlaced file.
logging.getLogger("imagecodecs").setLevel(logging.ERROR)

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_XMP = b"XML:com.adobe.xmp\0\0\0\0\0"
_INCHES_PER_METRE = 1 / 0.0254
_PALETTE, _PIXEL_CHUNKS = 3, (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND", b"hIST")
_APPLE_OFFSETS = b"iDOT"  # Only a hint of where the compressed data may be split.
_SAFE_TO_COPY = b"gAMA cHRM sRGB iCCP cICP mDCV cLLI sBIT bKGD sPLT tIME pCAL sCAL sTER".split()
Chunk = tuple[bytes, bytes]


def read(path: Path, limit: int) -> Iterator[Page]:
    with open(path, "rb") as file:
        width, height, bits, kind = struct.unpack(">16xIIBB", file.read(26))
    check_size(height, width, limit)
    content = path.read_bytes()
    chunks = list(_chunks(content))
    trailer = content[len(SIGNATURE) + sum(12 + len(data) for _, data in chunks) :]
    del content
    page = _decode(chunks, bits, kind)
    page.keep_trailer(trailer)
    del chunks
    yield page


def _decode(chunks: list[Chunk], bits: int, kind: int) -> Page:
    by_name = dict(chunks)
    if b"acTL" in by_name:
        raise ValueError("animated images are not supported, because frames would be lost")
    needed = [c for c in chunks if c[0] in _PIXEL_CHUNKS and (c[0] != b"tRNS" or kind == _PALETTE)]
    page = Page(imagecodecs.png_decode(b"".join([SIGNATURE, *map(_pack, needed)])), source="png")
    page.palette = kind == _PALETTE
    if bits < 8 and not page.palette:
        page.max_value = 2**bits - 1
        page.pixels //= 255 // page.max_value
    others = [chunk for chunk in chunks if chunk[0] not in (*_PIXEL_CHUNKS, _APPLE_OFFSETS)]
    # An upper-case fourth letter marks a chunk as unsafe to copy once the pixels change.
    stale = [name for name, _ in others if name[3:].isupper() and name not in _SAFE_TO_COPY]
    page.notes += [f"the outdated {name.decode('latin-1')} chunk is dropped" for name in stale]
    page.native = {"bits": bits, "chunks": [chunk for chunk in others if chunk[0] not in stale]}
    if page.palette and b"bKGD" in by_name:
        page.native["background"] = by_name[b"PLTE"][3 * by_name[b"bKGD"][0] :][:3]
    if b"tRNS" in by_name and not page.palette:  # One key colour marks transparent pixels.
        page.native["key"] = np.frombuffer(by_name[b"tRNS"], ">u2").astype(page.pixels.dtype)
        opaque = (page.pixels != page.native["key"]).any(-1, keepdims=True)
        white = page.pixels.dtype.type(page.max_value or np.iinfo(page.pixels.dtype).max)
        page.pixels = np.concatenate([page.pixels, opaque * white], -1)
    page.extra = 1 - page.pixels.shape[2] % 2
    for name, data in page.native["chunks"]:
        if name == b"iCCP":
            page.metadata["ICC profile"] = zlib.decompress(data[data.index(0) + 2 :])
        elif name == b"eXIf":
            page.metadata["EXIF"] = data
        elif name == b"pHYs" and data[8] == 1:
            per_metre = struct.unpack(">IIx", data)
            page.metadata["resolution"] = tuple(n / _INCHES_PER_METRE for n in per_metre)
        elif name == b"iTXt" and data.startswith(_XMP):
            page.metadata["XMP"] = data[len(_XMP) :]
        elif name != b"sRGB":
            page.nonportable.append(f"{name.decode('latin-1')} chunk")
    return page


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    native = page.native if page.source == "png" else {}
    chunks = native["chunks"] if native else list(_from_metadata(page.metadata))
    indexed = page.to_palette(native["bits"]) if native and page.palette else None
    if "background" in native:  # It was an index into the old palette.
        chunks = [chunk for chunk in chunks if chunk[0] != b"bKGD"]
        colour = np.frombuffer(native["background"], np.uint8)
        if indexed is None:
            chunks.append((b"bKGD", colour.astype(">u2").tobytes()))
        else:
            indexed, entry = _add_to_palette(*indexed, colour, native["bits"])
            chunks.append((b"bKGD", bytes([entry])))
    pixels, tables = page.squeezed, []
    if indexed is not None:
        pixels, colours = indexed
        transparency = [(b"tRNS", colours[:, -1].tobytes())] * page.extra
        tables = [(b"PLTE", colours[:, :3].tobytes()), *transparency]
    elif "key" in native:
        pixels = _apply_colour_key(page, native["key"])
        tables = [(b"tRNS", native["key"].astype(">u2").tobytes())]
    if indexed is not None or page.max_value is not None:
        colour_type = _PALETTE if indexed is not None else 0
        header, *data = _encode_low_depth(pixels, native["bits"], colour_type)
    else:
        header, *data = _chunks(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    if page.palette and page.extra and indexed is None:  # sBIT has one entry per channel.
        chunks = [(name, body + b"\x08" * (name == b"sBIT")) for name, body in chunks]
    background = [chunk for chunk in chunks if chunk[0] == b"bKGD"]
    file.write(SIGNATURE)
    for chunk in [header, *(c for c in chunks if c not in background), *tables, *background, *data]:
        file.write(_pack(chunk))
    file.write(native.get("trailer", b""))


def _add_to_palette(
    indices: np.ndarray, colours: np.ndarray, colour: np.ndarray, bits: int
) -> tuple[tuple[np.ndarray, np.ndarray], int]:
    """Add `colour` to the palette if there is room. Also return the nearest entry's index."""
    if len(colours) < 2**bits:
        colours = np.vstack([colours, np.append(colour, np.uint8(255))[: colours.shape[1]]])
    return (indices, colours), int(np.abs(colours[:, :3] - colour.astype(int)).sum(1).argmin())


def _apply_colour_key(page: Page, key: np.ndarray) -> np.ndarray:
    """Return the colours with `key` at the transparent pixels and nowhere else."""
    colours = page.colours.copy()
    colours[(colours == key).all(-1), 0] ^= 1
    colours[page.pixels[..., -1] == 0] = key
    return colours[..., 0] if len(key) == 1 else colours


def _encode_low_depth(values: np.ndarray, bits: int, kind: int) -> list[Chunk]:
    """Encode a one-channel image of at most 8 bits as chunks, which imagecodecs cannot do."""
    height, width = values.shape
    rows = np.packbits(np.unpackbits(values[..., None], -1)[..., -bits:].reshape(height, -1), -1)
    data = zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes())
    header = struct.pack(">IIBBBBB", width, height, bits, kind, 0, 0, 0)
    return [(b"IHDR", header), (b"IDAT", data), (b"IEND", b"")]


def _from_metadata(metadata: dict) -> Iterator[Chunk]:
    if "ICC profile" in metadata:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata["ICC profile"])
    if "EXIF" in metadata:
        yield b"eXIf", metadata["EXIF"]
    if "resolution" in metadata:
        per_metre = (round(n * _INCHES_PER_METRE) for n in metadata["resolution"])
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    if "XMP" in metadata:
        yield b"iTXt", _XMP + metadata["XMP"]
    if "description" in metadata:
        yield b"iTXt", b"Description\0\0\0\0\0" + metadata["description"].encode(errors="replace")


def _chunks(content: Any) -> Iterator[Chunk]:
    start, name = len(SIGNATURE), b""
    while name != b"IEND":
        length = int.from_bytes(content[start : start + 4], "big")
        name = content[start + 4 : start + 8]
        data, start = content[start + 8 : start + 8 + length], start + 12 + length
        if start > len(content):
            raise ValueError("the file is truncated")
        if zlib.crc32(data, zlib.crc32(name)) != int.from_bytes(content[start - 4 : start], "big"):
            raise ValueError(f"the {name.decode('latin-1')} chunk is corrupt")
        yield name, data


def _pack(chunk: Chunk) -> bytes:
    name, data = chunk
    crc = zlib.crc32(data, zlib.crc32(name))
    return len(data).to_bytes(4, "big") + name + data + crc.to_bytes(4, "big")
