"""Describes, in one place, the arguments that many public names share."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Public = TypeVar("Public", bound=Callable[..., Any])

_SHARED = {
    "sigma": (
        "The noise's standard deviation, in the image's units: a number, a list with one for each "
        "image, or a tensor that broadcasts to the images. None has it measured. A `sigma` in the "
        "call comes first."
    ),
    "color": (
        '`"auto"` works on three channels as luminance and chroma. `"independent"` keeps them '
        "apart, as any other number of channels is kept."
    ),
    "learnable": "Whether the settings are parameters, or a tuple of the names of those that are.",
    "spatial_dims": (
        "2 for `(H, W)` or `(..., C, H, W)` images, or 3 for volumes and video, `(D, H, W)` or "
        "`(..., C, D, H, W)`."
    ),
    "settings": "A `Tunable` for each constant that may be learned.",
    "window": "Its side in pixels: one odd number, or one for each axis.",
    "wavelet": (
        'Any discrete wavelet of PyWavelets, or `"qmf9"`; for `"dtcwt"`, `"near_sym_a"`, '
        '`"near_sym_b"`, `"antonini"` or `"legall"`. By default sym8 (sym4 for volumes), db2 or '
        "near_sym_b, by `transform`."
    ),
    "levels": "The most scales to use; by default 5, and for volumes 3.",
    "transform": (
        '`"dwt"` is decimated and the fastest, `"swt"` is undecimated, and `"dtcwt"` has six '
        "orientations and two axes only."
    ),
    "border": (
        'How the image is continued: `"symmetric"`, `"reflect"`, `"zero"` or `"periodization"`. '
        '`"dtcwt"` has only the first.'
    ),
    "psf": (
        "The blur, as `(h, w)`, `(C, h, w)` or `(N, 1 or C, h, w)`, centred on `[h // 2, w // 2]`; "
        "for volumes it has a depth too. It is scaled to sum to 1."
    ),
    "seed": "A number or a `torch.Generator`, which makes the result repeatable.",
}
_DEBLURRING = {
    "border": (
        '`"unknown"` for light from outside the frame, as in any real picture, or `"periodic"` for '
        "circular blur."
    ),
}


def with_shared_arguments(public: Public) -> Public:
    """Completes the docstring's `Args:`, in the order of the signature."""
    if public.__doc__ is None:  # As under `python -OO`.
        return public
    text, names = inspect.cleandoc(public.__doc__), list(inspect.signature(public).parameters)
    before, own, after = re.split(r"^Args:\n((?:    .*\n)+)", text, maxsplit=1, flags=re.M)
    entries = {entry.split(":")[0].strip(): entry for entry in re.split(r"(?m)^(?=    \w)", own)}
    shared = _SHARED | _DEBLURRING if "psf" in names else _SHARED
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    lines = [
        entries.get(name) or textwrap.fill(f"{name}: {shared[name]}", 96, **indents) + "\n"
        for name in names
    ]
    public.__doc__ = "".join([before, "Args:\n", *lines, after])
    return public
