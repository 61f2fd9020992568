"""What `--psf` stands for: a named shape, or a file."""

from pathlib import Path

from .. import psf as shapes
from ..inputs.arguments import Numbers
from ..io.formats.spacing import UNDECLARED, Spacing
from ..io.psf import NUMBER, read_psf
from ..psf.preparation import prepare_psf
from .console import say

_EXAMPLES = {
    2: "gaussian:1.5, disk:3 or motion:15,30",
    3: "gaussian:1.5, or gaussian:3,1.5 for its width in depth and across",
}
_MOST_NUMBERS = {2: {"gaussian": 1, "disk": 1, "motion": 2}, 3: {"gaussian": 2}}


def psf_named(text: str, dims: int) -> tuple[Numbers, Spacing]:
    """The PSF, and the spacing that it was sampled at."""
    name, colon, arguments = text.partition(":")
    if colon and name in _MOST_NUMBERS[2]:
        words = arguments.split(",")
        if len(words) > _MOST_NUMBERS[dims].get(name, 0) or not all(map(NUMBER.fullmatch, words)):
            raise ValueError(f"--psf must be like {_EXAMPLES[dims]}; got {text!r}")
        try:
            values = list(map(float, words))
            if dims == 3:
                widths = values[0], values[-1], values[-1]
                return shapes.gaussian(widths, spatial_dims=3), UNDECLARED
            return getattr(shapes, name)(*values), UNDECLARED
        except ValueError as error:
            raise ValueError(f"--psf {text}: {error}") from None
    if not Path(text).is_file():
        raise ValueError(f"--psf must be a file, or like {_EXAMPLES[dims]}; got {text!r}")
    notes: list[str] = []
    measured, spacing = read_psf(Path(text), dims, notes.append)
    try:
        psf = measured if measured.ndim > dims + 1 else prepare_psf(measured, notes.append, dims)
    except ValueError as error:
        raise ValueError(f"--psf {text}: {error}") from None
    for note in dict.fromkeys(notes):
        say(f"warning: --psf {text}: {note}")
    return psf, spacing
