"""Updating the OME-XML in a TIFF's description to match the output file."""

import html
import os
import re
from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

from ..page import DESCRIPTION, Page

_ROOT = re.compile(rb"<(?:\w+:)?OME\b[^>]*>")
_LINK = re.compile(
    rb"""\b((?:FileName|MetadataFile)\s*=\s*)("[^"]*"|'[^']*')([^<>]*>\s*)([^<\s]*)"""
)
_UUID = re.compile(rb"""\bUUID\s*=\s*["']([^"']*)""")
_PIXELS = re.compile(rb"<(?:\w+:)?Pixels\b[^>]*>")


def is_ome(description: bytes) -> bool:
    return _ROOT.search(description) is not None


def update_ome_xml(page: Page, source: Path, targets: Mapping[Path, Path]) -> Page:
    """Update the page's OME-XML with the output file names and any new pixel type."""
    tags = page.native["tags"] if page.source == "tiff" else []
    for index, tag in enumerate(tags):
        if tag.code == DESCRIPTION and is_ome(tag.data):
            xml = _relink_all(tag.data, source, targets, page.notes)
            if page.converted_from is not None:
                xml = _set_pixel_type(xml, b"float" if page.pixels.itemsize == 4 else b"double")
            tags[index] = tag._replace(data=xml, length=len(xml))
    return page


def _relink_all(xml: bytes, source: Path, targets: Mapping[Path, Path], notes: list[str]) -> bytes:
    uuids = [found[1] for root in _ROOT.findall(xml) if (found := _UUID.search(root))]
    names = {found[2] for found in _LINK.finditer(xml)}

    def relink(link: re.Match[bytes]) -> bytes:
        name = html.unescape(link[2][1:-1].decode(errors="replace"))
        path = source.parent / name
        # The XML of a renamed file still contains its old name.
        renamed = len(names) == 1 and not uuids and link[1].startswith(b"F") and not path.exists()
        path = source if link[4] in uuids or renamed else path
        if path not in targets:
            notes.append(f"the OME metadata refers to {name}, which this run does not write")
            return link[0]
        new = Path(os.path.relpath(targets[path], targets[source].parent)).as_posix()
        quoted = link[2] if new == name else quoteattr(new).encode("ascii", "xmlcharrefreplace")
        return link[1] + quoted + link[3] + link[4]

    return _LINK.sub(relink, xml)


def _set_pixel_type(xml: bytes, kind: bytes) -> bytes:
    def set_type(pixels: re.Match[bytes]) -> bytes:
        element = re.sub(rb"""\sSignificantBits\s*=\s*["']\d+["']""", b"", pixels[0])
        return re.sub(rb"""(\s(?:Pixel)?Type\s*=\s*["'])[\w-]+""", rb"\g<1>" + kind, element)

    return _PIXELS.sub(set_type, xml)
