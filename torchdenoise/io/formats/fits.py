"""FITS files, through astropy. Each plane of each science image is a page; the rest is copied."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

from .extras import FITS
from .page import Page, check_size
from .scaling import Scaling
from .volumes import geometry_by_page, row_major_series

# Words in the name or class of an extension that describes another: masks, errors and the like.
_AUXILIARY = re.compile(
    r"(?<![A-Z])(\w*MASK|MSK|BPM|FLAGS?|\w*DQ|QUAL\w*|ERR\w*|I?VAR(IANCE)?|INVVAR|STAT|UNC\w*|SIGMA"
    r"|RMS|NOISE|WHT|WEIGHTS?|WMAP|CON|CTX|SAMP|TIME|EXP(MAP|OSURE)?|AREA|WAVE\w*|SEG\w*|PSF|APERTURE"
    r"|WCSDVARR|D2IMARR)(?![A-Z])"
)
_SCALING = "BSCALE", "BZERO", "BLANK"


def _open(path: Path) -> Any:
    return FITS.library().open(path, do_not_scale_image_data=True, uint=False)


def read(path: Path, limit: int) -> Iterator[Page]:
    with _open(path) as units:
        images = {n: unit for n, unit in enumerate(units) if _is_image(unit)}
        is_psf = [unit.name for unit in images.values()] == ["PSF"]  # As given to `--psf`.
        auxiliary = [n for n, unit in images.items() if _is_auxiliary(unit.header) and not is_psf]
        copied = [images.pop(n).name for n in auxiliary]
        if not images:
            raise ValueError("the file has no science image, only tables, masks or errors")
        notes = [f"copied and not denoised: {', '.join(dict.fromkeys(copied))}"] * bool(copied)
        count, start = sum(math.prod(unit.shape[:-2]) for unit in images.values()), 0
        for number, unit in images.items():
            *stack, height, width = unit.shape
            check_size(height, width, limit)
            indices = range(start, start := start + math.prod(stack))
            series = row_major_series(indices, stack, ("Q" * len(stack) + "Z")[1:])
            geometry, scaling = geometry_by_page([series], indices), _scaling(unit)
            for index, position in zip(indices, np.ndindex(*stack), strict=True):
                yield Page(
                    scaling.decode(unit.data[position]),
                    nodata=scaling.nodata,
                    count=count,
                    index=index,
                    geometry=geometry[index],
                    source=FITS.name,
                    native={"path": path, "unit": number, "position": position},
                    notes=list(notes),
                )


def _is_image(unit: Any) -> bool:
    return unit.is_image and len(unit.shape) > 1 and min(unit.shape) > 0


def _is_auxiliary(header: Any) -> bool:
    names = " ".join(str(header.get(key, "")) for key in ("EXTNAME", "HDUCLAS2", "EXTTYPE"))
    return bool(_AUXILIARY.search(names.upper()))


def _scaling(unit: Any) -> Scaling:
    header, dtype = unit.header, unit.data.dtype
    blank = header.get("BLANK") if dtype.kind != "f" else None
    return Scaling(dtype, header.get("BSCALE", 1), header.get("BZERO", 0), blank)


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    first = next(pages := iter(pages))
    with _open(first.native["path"]) as units:
        for number, planes in groupby(chain([first], pages), lambda page: page.native["unit"]):
            _replace_data(units[number], planes)
        # astropy refuses a file that was opened for exclusive creation, but not any other stream.
        stream = SimpleNamespace(write=file.write, tell=file.tell, flush=file.flush)
        units.writeto(stream, output_verify="ignore")


def _replace_data(unit: Any, pages: Iterator[Page]) -> None:
    first = next(pages)
    header, scaling, is_converted = unit.header, _scaling(unit), first.converted_from is not None
    stored = np.empty(unit.shape, first.pixels.dtype if is_converted else scaling.dtype)
    for page in chain([first], pages):
        values = page.squeezed
        if is_converted and scaling.blank is not None:  # Floats have no BLANK.
            values = np.where(values == scaling.nodata, np.nan, values)
        stored[page.native["position"]] = values if is_converted else scaling.encode(values)
    cards = [(k, card) for k, card in enumerate(header.cards) if card.keyword in _SCALING]
    unit.data = stored
    for keyword in _SCALING:  # astropy removes some of them along with the old data.
        header.remove(keyword, ignore_missing=True)
    for position, card in () if is_converted else cards:
        header.insert(position, card)
    if "CHECKSUM" in header or "DATASUM" in header:
        unit.add_checksum()
