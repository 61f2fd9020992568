"""PNG. Its chunks are handled here, so that all of them are kept and all depths are too."""

import logging
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from .page import Page, check_size

# It warns, needlessly, of every interlaced file.
logging.getLogger("imagecodecs").setLevel(logging.ERROR)

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_XMP = b"XML:com.adobe.xmp\0\0\0\0\0"
_INCHES_A_METRE = 1 / 0.0254
_PALETTE, _PIXEL_CHUNKS = 3, (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND", b"hIST")
_APPLE_OFFSETS = b"iDOT"  # Only a hint of where the compressed data may be split.
_STILL_TRUE = b"gAMA cHRM sRGB iCCP cICP mDCV cLLI sBIT bKGD sPLT tIME pCAL sCAL sTER".split()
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
    named = dict(chunks)
    if b"acTL" in named:
        raise ValueError("it is animated, and its frames would be lost")
    wanted = [c for c in chunks if c[0] in _PIXEL_CHUNKS and (c[0] != b"tRNS" or kind == _PALETTE)]
    page = Page(imagecodecs.png_decode(b"".join([SIGNATURE, *map(_packed, wanted)])), source="png")
    page.palette = kind == _PALETTE
    if bits < 8 and not page.palette:
        page.top = 2**bits - 1
        page.pixels //= 255 // page.top
    others = [chunk for chunk in chunks if chunk[0] not in (*_PIXEL_CHUNKS, _APPLE_OFFSETS)]
    # A capital fourth letter marks a chunk that depends on the pixels as they were stored.
    stale = [name for name, _ in others if name[3:].isupper() and name not in _STILL_TRUE]
    page.notes += [
        f"its {name.decode('latin-1')} chunk would no longer be true, and is left out"
        for name in stale
    ]
    page.own = {"bits": bits, "chunks": [chunk for chunk in others if chunk[0] not in stale]}
    if page.palette and b"bKGD" in named:
        page.own["background"] = named[b"PLTE"][3 * named[b"bKGD"][0] :][:3]
    if b"tRNS" in named and not page.palette:  # One colour stands for transparent.
        page.own["key"] = np.frombuffer(named[b"tRNS"], ">u2").astype(page.pixels.dtype)
        opaque = (page.pixels != page.own["key"]).any(-1, keepdims=True)
        white = page.pixels.dtype.type(page.top or np.iinfo(page.pixels.dtype).max)
        page.pixels = np.concatenate([page.pixels, opaque * white], -1)
    page.extra = 1 - page.pixels.shape[2] % 2
    for name, data in page.own["chunks"]:
        if name == b"iCCP":
            page.metadata["ICC profile"] = zlib.decompress(data[data.index(0) + 2 :])
        elif name == b"eXIf":
            page.metadata["EXIF"] = data
        elif name == b"pHYs" and data[8] == 1:
            page.metadata["resolution"] = tuple(
                n / _INCHES_A_METRE for n in struct.unpack(">IIx", data)
            )
        elif name == b"iTXt" and data.startswith(_XMP):
            page.metadata["XMP"] = data[len(_XMP) :]
        elif name != b"sRGB":
            page.private.append(f"{name.decode('latin-1')} chunk")
    return page


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    own = page.own if page.source == "png" else {}
    chunks = own["chunks"] if own else list(_from_metadata(page.metadata))
    indexed = page.indexed(own["bits"]) if own and page.palette else None
    if "background" in own:  # It was an index into the old palette.
        chunks = [chunk for chunk in chunks if chunk[0] != b"bKGD"]
        colour = np.frombuffer(own["background"], np.uint8)
        if indexed is None:
            chunks.append((b"bKGD", colour.astype(">u2").tobytes()))
        else:
            indexed, place = _with_colour(*indexed, colour, own["bits"])
            chunks.append((b"bKGD", bytes([place])))
    pixels, tables = page.squeezed, []
    if indexed is not None:
        pixels, colours = indexed
        tables = [(b"PLTE", colours[:, :3].tobytes())] + [
            (b"tRNS", colours[:, -1].tobytes())
        ] * page.extra
    elif "key" in own:
        pixels, tables = _keyed(page, own["key"]), [(b"tRNS", own["key"].astype(">u2").tobytes())]
    if indexed is not None or page.top is not None:
        header, *data = _packed_rows(pixels, own["bits"], _PALETTE if indexed is not None else 0)
    else:
        header, *data = _chunks(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    if page.palette and page.extra and indexed is None:  # This chunk has an entry for each channel.
        chunks = [(name, body + b"\x08" * (name == b"sBIT")) for name, body in chunks]
    late = [chunk for chunk in chunks if chunk[0] == b"bKGD"]
    file.write(SIGNATURE)
    for chunk in [header, *(c for c in chunks if c not in late), *tables, *late, *data]:
        file.write(_packed(chunk))
    file.write(own.get("trailer", b""))


def _with_colour(
    indices: np.ndarray, colours: np.ndarray, colour: np.ndarray, bits: int
) -> tuple[tuple[np.ndarray, np.ndarray], int]:
    """A palette that holds `colour` if there is room, and the place of the entry nearest to it."""
    if len(colours) < 2**bits:
        colours = np.vstack([colours, np.append(colour, np.uint8(255))[: colours.shape[1]]])
    return (indices, colours), int(np.abs(colours[:, :3] - colour.astype(int)).sum(1).argmin())


def _keyed(page: Page, key: np.ndarray) -> np.ndarray:
    """The colours, with `key` at the transparent pixels and nowhere else."""
    colours = page.colours.copy()
    colours[(colours == key).all(-1), 0] ^= 1
    colours[page.pixels[..., -1] == 0] = key
    return colours[..., 0] if len(key) == 1 else colours


def _packed_rows(values: np.ndarray, bits: int, kind: int) -> list[Chunk]:
    """The chunks of a one-channel image of 8 bits or fewer, which libpng's wrapper cannot write."""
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
        yield (
            b"pHYs",
            struct.pack(">IIB", *(round(n * _INCHES_A_METRE) for n in metadata["resolution"]), 1),
        )
    if "XMP" in metadata:
        yield b"iTXt", _XMP + metadata["XMP"]
    if "description" in metadata:
        yield b"iTXt", b"Description\0\0\0\0\0" + metadata["description"].encode(errors="replace")


def _chunks(content: Any) -> Iterator[Chunk]:
    place, name = len(SIGNATURE), b""
    while name != b"IEND":
        length, name = (
            int.from_bytes(content[place : place + 4], "big"),
            content[place + 4 : place + 8],
        )
        data, place = content[place + 8 : place + 8 + length], place + 12 + length
        if place > len(content):
            raise ValueError("it is cut short")
        if zlib.crc32(data, zlib.crc32(name)) != int.from_bytes(content[place - 4 : place], "big"):
            raise ValueError(f"its {name.decode('latin-1')} chunk is damaged")
        yield name, data


def _packed(chunk: Chunk) -> bytes:
    name, data = chunk
    check = zlib.crc32(data, zlib.crc32(name))
    return len(data).to_bytes(4, "big") + name + data + check.to_bytes(4, "big")
