"""Describes, in one place, the arguments that many public names share."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Public = TypeVar("Public", bound=Callable[..., Any])

_SHARED = {
    "sigma": (
        "The standard deviation of the noise, in the image's units: a number, a list with one "
        "value per image, or a tensor that broadcasts to the images. If None, it is estimated. A "
        "`sigma` passed in the call takes precedence."
    ),
    "color": (
        '`"auto"` processes three channels as luminance and chroma. `"independent"` processes each '
        "channel separately, as is always done for any other number of channels."
    ),
    "learnable": "Whether the settings are trainable, or a tuple of the names of those to train.",
    "spatial_dims": (
        "2 for `(H, W)` or `(..., C, H, W)` images, or 3 for volumes and video, `(D, H, W)` or "
        "`(..., C, D, H, W)`."
    ),
    "settings": "A `Tunable` for each constant that may be learned.",
    "window": "The window size in pixels: one odd number, or one per axis.",
    "wavelet": (
        'Any discrete wavelet of PyWavelets, or `"qmf9"`; for `"dtcwt"`, `"near_sym_a"`, '
        '`"near_sym_b"`, `"antonini"` or `"legall"`. The default is sym8 for `"dwt"` (sym4 for '
        'volumes), db2 for `"swt"` and near_sym_b for `"dtcwt"`.'
    ),
    "levels": "The maximum number of scales; by default 5, and for volumes 3.",
    "transform": (
        '`"dwt"` is decimated and the fastest, `"swt"` is undecimated, and `"dtcwt"` has six '
        "orientations and is two-dimensional only."
    ),
    "border": (
        'The boundary extension: `"symmetric"`, `"reflect"`, `"zero"` or `"periodization"`. '
        '`"dtcwt"` supports only `"symmetric"`.'
    ),
    "psf": (
        "The point spread function, as `(h, w)`, `(C, h, w)` or `(N, 1 or C, h, w)`, centred on "
        "`[h // 2, w // 2]`. For volumes it also has a depth axis. It is normalised to sum to 1."
    ),
    "seed": "An integer or a `torch.Generator`, which makes the result reproducible.",
}
_DEBLURRING = {
    "border": (
        '`"unknown"` if the blur includes light from outside the frame, as in any real image, or '
        '`"periodic"` for circular convolution. `"no-fill"` is `"unknown"`, except that a constant '
        "margin with an abrupt edge is deblurred, and not taken as missing."
    ),
}


def with_shared_arguments(public: Public) -> Public:
    """Add the shared arguments to the docstring's `Args:`, in the order of the signature."""
    if public.__doc__ is None:  # As under `python -OO`.
        return public
    text, names = inspect.cleandoc(public.__doc__), list(inspect.signature(public).parameters)
    before, args, after = re.split(r"^Args:\n((?:    .*\n)+)", text, maxsplit=1, flags=re.M)
    entries = {entry.split(":")[0].strip(): entry for entry in re.split(r"(?m)^(?=    \w)", args)}
    shared = _SHARED | _DEBLURRING if "psf" in names else _SHARED
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    lines = [
        entries.get(name) or textwrap.fill(f"{name}: {shared[name]}", 96, **indents) + "\n"
        for name in names
    ]
    public.__doc__ = "".join([before, "Args:\n", *lines, after])
    return public
