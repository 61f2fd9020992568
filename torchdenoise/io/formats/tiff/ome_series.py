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
from ..volumes import Series, coordinates, geometry_by_page, partial_series, unknown_layout

_File = tuple[str, str]  # A UUID and a file name, either of which may be empty.
_Blocks = list[tuple[int, Element]]  # TiffData elements, each with the index of its image.


def ome_series(path: Path, stored: list[Any]) -> list[Series]:
    indices = [page.index for page in stored if not page.is_reduced]
    try:
        root, files = _parse(stored[0].description)
        uuid, link = root.get("UUID"), root.find("{*}BinaryOnly")
        if link is not None:
            root, files = _parse(_linked_xml(path.parent / link.attrib["MetadataFile"]))
            files = {file: blocks for file, blocks in files.items() if any(file)}
        first, *others = (
            _build_series(root, blocks, len(stored), indices)
            for blocks in _candidates(files, path, uuid)
        )
    except Exception as error:  # Corrupt metadata can raise anything; the pixels may be valid.
        return [unknown_layout(indices, f"the OME metadata cannot be read ({error})")]
    geometries = (geometry_by_page(other, indices) for other in others)
    if not first or any(other != geometry_by_page(first, indices) for other in geometries):
        cause = f"the OME metadata does not specify which planes are in {path.name}"
        return [unknown_layout(indices, cause)]
    return first


@lru_cache(maxsize=1)  # The files of a data set share one document, which can be large.
def _parse(xml: str | bytes) -> tuple[Element, dict[_File, _Blocks]]:
    root, files = fromstring(xml), defaultdict(list)
    for number, image in enumerate(root.iterfind("{*}Image")):
        for block in image.iterfind("{*}Pixels/{*}TiffData"):
            link = next(block.iterfind("{*}UUID"), Element("UUID"))
            files[(link.text or "").strip(), link.get("FileName", "")].append((number, block))
    return root, dict(files)


def _linked_xml(path: Path) -> str | bytes:
    if not path.is_file():
        raise ValueError(f"the metadata file {path.name} is missing")
    if path.suffix.lower() in (".ome", ".xml"):
        return path.read_bytes()
    with tifffile.TiffFile(path) as file:
        return file.ome_metadata or ""


def _candidates(files: dict[_File, _Blocks], path: Path, uuid: str | None) -> list[_Blocks]:
    """Return the blocks of this file or, if it was renamed, of each file it could have been."""
    by_uuid = [file for file in files if file[0] == uuid]
    by_name = [file for file in files if Path(file[1]).name.lower() == path.name.lower()]
    matches = [file for file in by_uuid if file in by_name] or by_uuid or by_name
    matches += [file for file in files if not any(file)]
    if matches or not files:
        return [[block for file in matches for block in files[file]]]
    missing = [file for file in files if not (path.parent / file[1]).is_file()]
    return [files[file] for file in missing or files]


def _build_series(root: Element, blocks: _Blocks, count: int, indices: list[int]) -> list[Series]:
    """Build the series that `blocks` describe, for a file with `count` pages."""
    images = root.findall("{*}Image")
    found = {number: _declared_series(root, images[number]) for number in sorted(dict(blocks))}
    for number, block in blocks:
        series, sizes = found[number]
        start, total = 0, math.prod(sizes.values())
        for axis, side in sizes.items():
            if not 0 <= (at := int(block.get(f"First{axis}", 0))) < side:
                raise ValueError(f"First{axis} is {at}, but Size{axis} is {side}")
            start = start * side + at
        # A block that names no directory covers the whole file.
        default = 1 if "IFD" in block.attrib else count if block.attrib or len(block) else total
        planes = int(block.get("PlaneCount", block.get("NumPlanes", 0))) or default
        first, planes = int(block.get("IFD", 0)), min(planes, total - start)
        if first + planes > count:
            if len(found) > 1:
                return [unknown_layout(indices, "the OME metadata describes missing pages")]
            return [partial_series(series, indices, "OME metadata")]
        for n in range(planes):
            series.positions[first + n] = coordinates(start + n, series.shape)
    return [series for series, _ in found.values()]


def _declared_series(root: Element, image: Element) -> tuple[Series, dict[str, int]]:
    """Return an image's series, without pages, and its Z, C and T sizes, slowest axis first."""
    pixels = image.findall("{*}Pixels")[0]
    sizes = {a: int(pixels.attrib[f"Size{a}"]) for a in pixels.attrib["DimensionOrder"][:1:-1]}
    if (channel := pixels.find("{*}Channel")) is not None:
        sizes["C"] = max(1, sizes["C"] // int(channel.get("SamplesPerPixel", 1)))
    shape, axes = list[int](), ""
    for axis, side in sizes.items():
        inner = _modulo_size(root, image, axis)
        shape, axes = [*shape, max(1, side // inner), inner], f"{axes}{axis}M"
    spacing = tuple(
        micrometres(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm"))
        for a in "ZYX"
    )
    return Series({}, tuple(shape), axes, spacing), sizes


def _modulo_size(root: Element, image: Element, axis: str) -> int:
    """Return the size of an extra axis, such as wavelength or angle, folded into `axis`."""
    ids = {link.get("ID") for link in image.iterfind(".//{*}AnnotationRef")}
    for annotation in root.iterfind("{*}StructuredAnnotations/*") if ids else ():
        if annotation.get("ID") in ids:
            for along in annotation.iterfind(f".//{{*}}ModuloAlong{axis}"):
                span = float(along.get("End", 0)) - float(along.get("Start", 0))
                steps = round(span / float(along.get("Step", 1)))
                return len(along.findall("{*}Label")) or steps + 1
    return 1
