"""What `--psf` stands for: a named shape, or a file."""

from pathlib import Path

from .. import psf as shapes
from ..deblur.measured import prepared
from ..inputs.arguments import Numbers
from ..io.psf import NUMBER, read_psf
from .console import say

_EXAMPLES = "gaussian:1.5, disk:3 or motion:15,30"


def psf_named(text: str) -> Numbers:
    name, colon, arguments = text.partition(":")
    if colon and name in ("gaussian", "disk", "motion"):
        values = arguments.split(",")
        if len(values) > 1 + (name == "motion") or not all(map(NUMBER.fullmatch, values)):
            raise ValueError(f"--psf must be like {_EXAMPLES}; got {text!r}")
        try:
            return getattr(shapes, name)(*map(float, values))
        except ValueError as error:
            raise ValueError(f"--psf {text}: {error}") from None
    if not Path(text).is_file():
        raise ValueError(f"--psf must be a file, or like {_EXAMPLES}; got {text!r}")
    measured, notes = read_psf(Path(text)), list[str]()
    try:
        psf = measured if measured.ndim > 3 else prepared(measured, notes.append)
    except ValueError as error:
        raise ValueError(f"--psf {text}: {error}") from None
    for note in dict.fromkeys(notes):
        say(f"warning: --psf {text}: {note}")
    return psf
