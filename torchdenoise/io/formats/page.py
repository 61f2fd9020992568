"""An image read from a file, with everything needed to write it back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .extras import EXTRAS, NIFTI
from .volumes import Geometry

DESCRIPTION, ORIENTATION = 270, 274  # The tags' numbers, in both TIFF and EXIF.
EXIF_PREFIX = b"Exif\0\0"


@dataclass
class Page:
    """An image, or one page of a stack.

    Attributes:
        pixels: `(H, W, C)` values in the file's units. Any palette is applied, and black is 0.
        extra: The number of trailing channels, such as alpha, that are not denoised.
        straight_alpha: False if the extra channels are premultiplied alpha, or are not alpha.
        premultiplied: The index of the alpha channel that the colours are multiplied by, if any.
        max_value: The value of white, if it is less than the maximum of the dtype.
        nodata: The value that marks a missing pixel, if the file declares one.
        independent_channels: Whether the file declares that its channels are not RGB.
        converted_from: The file's original dtype, if the user requested a different one.
        count, index: The number of pages to restore, and this page's index among all stored pages.
        geometry: The volume that the page belongs to, and its pixel spacing.
        metadata: Metadata common to several formats: "ICC profile", "EXIF", "XMP", "resolution"
            in dots per inch, and "description".
        source, native: The name of the source format, and data that only this format can store.
        nonportable: The names of the items in `native` whose loss needs a warning.
        notes: Warnings for the user.
        report: The noise analysis of the page, if the user requested it.
    """

    pixels: np.ndarray
    extra: int = 0
    straight_alpha: bool = True
    premultiplied: int | None = None
    max_value: int | None = None
    cmyk: bool = False
    palette: bool = False
    nodata: float | None = None
    independent_channels: bool = False
    converted_from: np.dtype | None = None
    count: int = 1
    index: int = 0
    geometry: Geometry = field(default_factory=Geometry)
    metadata: dict[str, Any] = field(default_factory=dict)
    source: str = ""
    native: dict[str, Any] = field(default_factory=dict)
    nonportable: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    report: str = ""

    def __post_init__(self) -> None:
        pixels = np.atleast_3d(self.pixels)
        if pixels.dtype == bool:
            pixels, self.max_value = pixels.astype(np.uint8), 1
        if pixels.dtype.kind not in ("uifc" if self.source in ("npy", NIFTI.name) else "uif"):
            raise ValueError(f"the pixel values are {pixels.dtype}, not real numbers")
        self.pixels = np.require(pixels, pixels.dtype.newbyteorder("="), "W")
        self.pixels = self.pixels.view(self.pixels.dtype.str)  # torch accepts one uint64 alias.

    @property
    def colours(self) -> np.ndarray:
        return self.pixels[..., : self.pixels.shape[2] - self.extra]

    @property
    def slices(self) -> np.ndarray:
        """A `(D, H, W, C)` view of the colours. D is 1 unless the colour planes are slices."""
        colours = self.colours
        return np.moveaxis(colours, -1, 0)[..., None] if self.geometry.planar else colours[None]

    @property
    def squeezed(self) -> np.ndarray:
        """The pixels, with no channel axis if there is one channel."""
        return self.pixels[..., 0] if self.pixels.shape[2] == 1 else self.pixels

    def keep_trailer(self, trailer: bytes) -> None:
        """Keep the data after the image, such as a motion photo's video, unless it is padding."""
        if trailer.strip(b"\0\xff"):
            self.native["trailer"] = trailer
            self.nonportable.append("data after the end of the image")

    def convert(self, dtype: str) -> None:
        """Convert the pixels to a float dtype without scaling, so the result is not rounded."""
        if self.pixels.dtype.kind == "c":  # The dtype is that of each part.
            dtype = np.promote_types(dtype, np.complex64).name
        # The files of an extra are decoded, so they may store another dtype than that of `pixels`.
        if self.pixels.dtype != dtype or self.source in EXTRAS:
            self.converted_from, self.pixels = self.pixels.dtype, self.pixels.astype(dtype)
            self.max_value, self.palette = None, False

    def scale_to_full_range(self) -> None:
        """Scale the values so that white is the maximum of the dtype."""
        if self.max_value is not None:
            table = np.linspace(0, np.iinfo(self.pixels.dtype).max, self.max_value + 1).round()
            self.pixels, self.max_value = table.astype(self.pixels.dtype)[self.pixels], None

    def to_palette(self, bits: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Return indices and a palette. With more than 2^bits colours, warn and return None."""
        rows = np.ascontiguousarray(self.pixels).reshape(-1, self.pixels.shape[2])
        keys = sum(rows[:, c].astype(np.uint64) << np.uint64(16 * c) for c in range(rows.shape[1]))
        _, first, indices = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) > 2**bits:
            self.notes.append("written in full colour: too many colours for the palette")
            return None
        return indices.reshape(self.pixels.shape[:2]).astype(np.uint8), rows[first]


def check_size(height: int, width: int, limit: int) -> None:
    """Reject an image whose header declares too many pixels, before memory is allocated."""
    if height * width > limit:
        raise ValueError(
            f"{width}×{height} is over the limit of {limit / 1e6:g} megapixels; "
            "raise --max-megapixels if this size is correct"
        )
