"""The series that OME-XML assigns to one file of a data set.

tifffile finds these only by opening every file of the set, and does not follow `BinaryOnly`.
"""

import math
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import tifffile

from ..spacing import micrometres
from ..volumes import Series, coordinates, cut_from, places_of, unknown_layout

_File = tuple[str, str]  # A UUID and a file name, either of which may be empty.
_Blocks = list[tuple[int, Element]]  # TiffData elements, each with the number of its image.


def ome_series(path: Path, stored: list[Any]) -> list[Series]:
    every = [page.index for page in stored if not page.is_reduced]
    try:
        root, files = _parsed(stored[0].description)
        identity, link = root.get("UUID"), root.find("{*}BinaryOnly")
        if link is not None:
            root, files = _parsed(_linked_xml(path.parent / link.attrib["MetadataFile"]))
            files = {file: blocks for file, blocks in files.items() if any(file)}
        first, *others = (
            _series(root, blocks, len(stored), every)
            for blocks in _candidates(files, path, identity)
        )
    except Exception as error:  # Damaged metadata raises all kinds; the pixels may be sound.
        return [unknown_layout(every, f"its OME metadata cannot be read ({error})")]
    if not first or any(places_of(other, every) != places_of(first, every) for other in others):
        return [
            unknown_layout(every, f"its OME metadata does not say which planes {path.name} has")
        ]
    return first


@lru_cache(maxsize=1)  # The files of a data set share one document, which can be large.
def _parsed(xml: str | bytes) -> tuple[Element, dict[_File, _Blocks]]:
    root, files = fromstring(xml), defaultdict(list)
    for number, image in enumerate(root.iterfind("{*}Image")):
        for block in image.iterfind("{*}Pixels/{*}TiffData"):
            link = next(block.iterfind("{*}UUID"), Element("UUID"))
            files[(link.text or "").strip(), link.get("FileName", "")].append((number, block))
    return root, dict(files)


def _linked_xml(path: Path) -> str | bytes:
    if not path.is_file():
        raise ValueError(f"{path.name}, which holds it, is missing")
    if path.suffix.lower() in (".ome", ".xml"):
        return path.read_bytes()
    with tifffile.TiffFile(path) as file:
        return file.ome_metadata or ""


def _candidates(files: dict[_File, _Blocks], path: Path, identity: str | None) -> list[_Blocks]:
    """The blocks of this file; if it was renamed, those of each file that it may have been."""
    by_uuid = [file for file in files if file[0] == identity]
    by_name = [file for file in files if Path(file[1]).name.lower() == path.name.lower()]
    own = [file for file in by_uuid if file in by_name] or by_uuid or by_name
    own += [file for file in files if not any(file)]
    if own or not files:
        return [[block for file in own for block in files[file]]]
    missing = [file for file in files if not (path.parent / file[1]).is_file()]
    return [files[file] for file in missing or files]


def _series(root: Element, blocks: _Blocks, count: int, every: list[int]) -> list[Series]:
    """For a file of `count` pages."""
    images = root.findall("{*}Image")
    found = {number: _declared(root, images[number]) for number in sorted(dict(blocks))}
    for number, block in blocks:
        series, sizes = found[number]
        start, total = 0, math.prod(sizes.values())
        for axis, side in sizes.items():
            if not 0 <= (at := int(block.get(f"First{axis}", 0))) < side:
                raise ValueError(f"First{axis} is {at}, but Size{axis} is {side}")
            start = start * side + at
        # A block that names no directory covers the whole file.
        usual = 1 if "IFD" in block.attrib else count if block.attrib or len(block) else total
        planes = int(block.get("PlaneCount", block.get("NumPlanes", 0))) or usual
        first, planes = int(block.get("IFD", 0)), min(planes, total - start)
        if first + planes > count:
            if len(found) > 1:
                return [unknown_layout(every, "its OME metadata describes pages that it lacks")]
            return [cut_from(series, every, "OME metadata")]
        for n in range(planes):
            series.positions[first + n] = coordinates(start + n, series.shape)
    return [series for series, _ in found.values()]


def _declared(root: Element, image: Element) -> tuple[Series, dict[str, int]]:
    """An image's series, as yet without pages, and its sizes along Z, C and T, slowest first."""
    pixels = image.findall("{*}Pixels")[0]
    sizes = {a: int(pixels.attrib[f"Size{a}"]) for a in pixels.attrib["DimensionOrder"][:1:-1]}
    if (channel := pixels.find("{*}Channel")) is not None:
        sizes["C"] = max(1, sizes["C"] // int(channel.get("SamplesPerPixel", 1)))
    shape, axes = list[int](), ""
    for axis, side in sizes.items():
        inner = _modulo(root, image, axis)
        shape, axes = [*shape, max(1, side // inner), inner], f"{axes}{axis}M"
    spacing = tuple(
        micrometres(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm"))
        for a in "ZYX"
    )
    return Series({}, tuple(shape), axes, spacing), sizes


def _modulo(root: Element, image: Element, axis: str) -> int:
    """The size of a further axis, such as wavelength or angle, that is folded into this one."""
    own = {link.get("ID") for link in image.iterfind(".//{*}AnnotationRef")}
    for annotation in root.iterfind("{*}StructuredAnnotations/*") if own else ():
        if annotation.get("ID") in own:
            for along in annotation.iterfind(f".//{{*}}ModuloAlong{axis}"):
                span = float(along.get("End", 0)) - float(along.get("Start", 0))
                steps = round(span / float(along.get("Step", 1)))
                return len(along.findall("{*}Label")) or steps + 1
    return 1
