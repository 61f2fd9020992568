"""One image as read from a file, with all that is needed to write it back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .volumes import Place

DESCRIPTION, ORIENTATION = 270, 274  # The tags' numbers, in both TIFF and EXIF.
EXIF_PREFIX = b"Exif\0\0"


@dataclass
class Page:
    """An image, or one page of a stack.

    Attributes:
        pixels: `(H, W, C)` as stored, in the file's units, but with any palette looked up and with
            black as 0.
        extra: How many of the last channels, such as alpha, are not to be denoised.
        straight_alpha: False if those are premultiplied alpha, or no alpha at all.
        premultiplied: The channel of the alpha that the colours were multiplied by, if any.
        top: The value of white, where that is less than the dtype's largest.
        nodata: The value that marks a missing pixel, if the file declares one.
        unrelated: Whether the file says that its channels are not red, green and blue.
        converted_from: The dtype that the file had, if the user asked for another.
        count, index: How many pages the file has, and which of those that it stores this is.
        place: The volume that it is a slice of, and the size of its pixels.
        metadata: What formats have in common: "ICC profile", "EXIF", "XMP", "resolution" in dots
            per inch, and "description".
        source, own: The format it came from, and what only that format can write back.
        private: What of `own` a user would miss, by name.
        notes: Warnings for the user.
        report: What was found in the pixels, if the user asked for that.
    """

    pixels: np.ndarray
    extra: int = 0
    straight_alpha: bool = True
    premultiplied: int | None = None
    top: int | None = None
    cmyk: bool = False
    palette: bool = False
    nodata: float | None = None
    unrelated: bool = False
    converted_from: np.dtype | None = None
    count: int = 1
    index: int = 0
    place: Place = field(default_factory=Place)
    metadata: dict[str, Any] = field(default_factory=dict)
    source: str = ""
    own: dict[str, Any] = field(default_factory=dict)
    private: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    report: str = ""

    def __post_init__(self) -> None:
        pixels = np.atleast_3d(self.pixels)
        if pixels.dtype == bool:
            pixels, self.top = pixels.astype(np.uint8), 1
        if pixels.dtype.kind not in "uif":
            raise ValueError(f"its values are {pixels.dtype}, not real numbers")
        self.pixels = np.require(pixels, pixels.dtype.newbyteorder("="), "W")
        self.pixels = self.pixels.view(self.pixels.dtype.str)  # torch knows only one uint64.

    @property
    def colours(self) -> np.ndarray:
        return self.pixels[..., : self.pixels.shape[2] - self.extra]

    @property
    def slices(self) -> np.ndarray:
        """A `(D, H, W, C)` view of the colours: one slice, unless its planes are slices."""
        colours = self.colours
        return np.moveaxis(colours, -1, 0)[..., None] if self.place.planar else colours[None]

    @property
    def squeezed(self) -> np.ndarray:
        """The pixels, with no channel axis if there is one channel."""
        return self.pixels[..., 0] if self.pixels.shape[2] == 1 else self.pixels

    def keep_trailer(self, trailer: bytes) -> None:
        """Keep what follows the picture's end, such as a motion photo's video, unless padding."""
        if trailer.strip(b"\0\xff"):
            self.own["trailer"] = trailer
            self.private.append("data after the picture's end")

    def convert(self, dtype: str) -> None:
        """Hold the same values as floats, so that the result is not rounded."""
        if self.pixels.dtype != dtype:
            self.converted_from, self.pixels = self.pixels.dtype, self.pixels.astype(dtype)
            self.top, self.palette = None, False

    def widen(self) -> None:
        """Stretch the values so that white is the dtype's largest."""
        if self.top is not None:
            table = np.linspace(0, np.iinfo(self.pixels.dtype).max, self.top + 1).round()
            self.pixels, self.top = table.astype(self.pixels.dtype)[self.pixels], None

    def indexed(self, bits: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Indices and a palette of at most 2^bits colours, or, with a note, None if it has more."""
        rows = np.ascontiguousarray(self.pixels).reshape(-1, self.pixels.shape[2])
        keys = sum(rows[:, c].astype(np.uint64) << np.uint64(16 * c) for c in range(rows.shape[1]))
        _, first, indices = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) > 2**bits:
            self.notes.append("written in full colour, as the result outgrows its palette")
            return None
        return indices.reshape(self.pixels.shape[:2]).astype(np.uint8), rows[first]


def holds_nodata(pixels: np.ndarray, nodata: float) -> np.ndarray:
    if pixels.dtype.kind != "f":
        return pixels == nodata
    with np.errstate(over="ignore"):
        if 1e30 < abs(nodata) < np.inf:  # Its text may have been rounded, as -3.4028e38 is.
            return np.abs(pixels / nodata - 1) <= 1e-4
        return pixels == pixels.dtype.type(nodata)  # NumPy 1 would compare as float64.


def check_size(height: int, width: int, limit: int) -> None:
    """Refuse an image from its header, before any memory is set aside for it."""
    if height * width > limit:
        raise ValueError(
            f"{width}×{height} is over the limit of {limit / 1e6:g} megapixels; "
            "raise --max-megapixels if that is its true size"
        )
