"""Conversion between an EXIF block and TIFF, which stores EXIF as tags and nested directories."""

from typing import Any

from PIL import ExifTags, Image

from .page import DESCRIPTION, EXIF_PREFIX, ORIENTATION

DIRECTORIES = (34665, 34853)  # Exposure and GPS.
_TEXT_TAGS = (271, 272, 305, 306, 315, 33432)  # Make, model, software, date, artist, copyright.
_STORAGE_TAGS = (256, 257, 258, 259, 262, 277, 282, 283, 284, 296, 530, 531)  # Set by the writer.
MAIN_TAGS = (ORIENTATION, *_TEXT_TAGS)
_INTEROPERABILITY = 40965  # A nested directory that matters only on a camera's memory card.


def parse(block: bytes | None) -> Image.Exif:
    tags = Image.Exif()
    if block:
        tags.load(block)
    return tags


def from_tiff(page: Any) -> bytes | None:
    """Return a TIFF page's EXIF as the single block that other formats store."""
    tags = Image.Exif()
    tags.update({n: page.tags[n].astuple()[3].rstrip(b"\0") for n in _TEXT_TAGS if n in page.tags})
    if ORIENTATION in page.tags:
        tags[ORIENTATION] = int(page.tags[ORIENTATION].value)
    if nested := [code for code in DIRECTORIES if code in page.tags]:
        with open(page.parent.filehandle.path, "rb") as file:
            stored = Image.Exif()
            stored.endian, stored.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
            stored.load_from_fp(file, page.offset)
            tags.update({code: _directory(stored, code) for code in nested})
    return tags.tobytes().removeprefix(EXIF_PREFIX) if tags else None


def _directory(tags: Image.Exif, code: int) -> dict[int, Any]:
    return {tag: value for tag, value in tags.get_ifd(code).items() if tag != _INTEROPERABILITY}


def for_tiff(block: bytes | None) -> tuple[list[Any], dict[int, Any], list[str]]:
    """Split a block into main tags for tifffile, nested directories, and names of dropped tags."""
    tags = parse(block)
    # Pillow decodes text as Latin-1, so encoding it restores the original bytes.
    texts = {n: tags[n] for n in (DESCRIPTION, *_TEXT_TAGS) if isinstance(tags.get(n), str)}
    main: list[Any] = [(n, "s", 0, text.encode("latin-1"), True) for n, text in texts.items()]
    main += [(ORIENTATION, "H", 1, tags[ORIENTATION], True)] if ORIENTATION in tags else []
    kept = {*texts, ORIENTATION, *DIRECTORIES, *_STORAGE_TAGS}
    lost = [ExifTags.TAGS.get(code, f"tag {code}") for code in tags if code not in kept]
    return main, {code: _directory(tags, code) for code in DIRECTORIES if code in tags}, lost
