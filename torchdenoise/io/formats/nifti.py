"""NIfTI volumes, through nibabel. Each Z slice is a page, and all further axes are channels."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .compression import open_plain_or_gzip
from .extras import NIFTI
from .page import Page, check_size
from .scaling import Scaling
from .spacing import micrometres
from .volumes import single_volume

_LABELS = 1002  # The intent code of a segmentation.


def read(path: Path, limit: int) -> Iterator[Page]:
    nibabel = NIFTI.library()
    with open_plain_or_gzip(path) as file:
        kind = nibabel.Nifti2Image if file.read(7)[4:] == b"n+2" else nibabel.Nifti1Image
        file.seek(0)
        image = kind.from_stream(file)
        header, (width, height, depth) = image.header, (*image.shape, 1, 1)[:3]
        check_size(height, width, limit)
        if header["intent_code"] == _LABELS:
            raise ValueError("the file holds labels, which cannot be denoised")
        stored = image.dataobj.get_unscaled().reshape(width, height, depth, -1, order="F")
    scaling = Scaling(stored.dtype, float(image.dataobj.slope), float(image.dataobj.inter))
    sizes, unit = (*header.get_zooms(), None, None)[2::-1], header.get_xyzt_units()[0]
    geometry = single_volume(depth, tuple([micrometres(size, unit) for size in sizes]))
    for index in range(depth):
        yield Page(
            scaling.decode(stored[:, :, index].swapaxes(0, 1)),
            independent_channels=True,
            count=depth,
            index=index,
            geometry=geometry,
            source=NIFTI.name,
            native={"image": image, "scaling": scaling},
        )


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    for page in pages:
        image, scaling = page.native["image"], page.native["scaling"]
        scaling = scaling if page.converted_from is None else Scaling(page.pixels.dtype)
        if page.index == 0:
            stored = np.empty(
                (page.pixels.shape[2], page.count, *page.pixels.shape[:2]), scaling.dtype
            )
        stored[:, page.index] = np.moveaxis(scaling.encode(page.pixels), 2, 0)
    # Without an affine, nibabel leaves both transforms of the header as they are.
    result = type(image)(stored.T.reshape(image.shape, order="F"), None, image.header)
    result.set_data_dtype(scaling.dtype)
    result.header.set_slope_inter(scaling.slope, scaling.intercept)
    result.to_stream(file)
