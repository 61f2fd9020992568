"""Parsing the `--psf` option, which is a named shape or a file."""

from pathlib import Path

from .. import psf as shapes
from ..inputs.arguments import Numbers
from ..io.formats.spacing import UNKNOWN_SPACING, Spacing
from ..io.psf import NUMBER, WRITTEN_SUFFIXES, read_psf
from ..psf.preparation import prepare_psf
from .console import log
from .plan import check_output

_EXAMPLES = {
    2: "gaussian:1.5, disk:3 or motion:15,30",
    3: "gaussian:1.5, or gaussian:3,1.5 for separate axial and lateral widths",
}
_MAX_ARGUMENTS = {2: {"gaussian": 1, "disk": 1, "motion": 2}, 3: {"gaussian": 2}}


def parse_psf_option(text: str, dims: int) -> tuple[Numbers, Spacing]:
    """Return the PSF and the pixel spacing at which it was sampled."""
    name, colon, arguments = text.partition(":")
    if colon and name in _MAX_ARGUMENTS[2]:
        fields = arguments.split(",")
        too_many = len(fields) > _MAX_ARGUMENTS[dims].get(name, 0)
        if too_many or not all(map(NUMBER.fullmatch, fields)):
            raise ValueError(f"--psf must have a form such as {_EXAMPLES[dims]}; got {text!r}")
        try:
            values = list(map(float, fields))
            if dims == 3:
                widths = values[0], values[-1], values[-1]
                return shapes.gaussian(widths, spatial_dims=3), UNKNOWN_SPACING
            return getattr(shapes, name)(*values), UNKNOWN_SPACING
        except ValueError as error:
            raise ValueError(f"--psf {text}: {error}") from None
    if not Path(text).is_file():
        raise ValueError(f"--psf must be a file or a shape such as {_EXAMPLES[dims]}; got {text!r}")
    notes: list[str] = []
    measured, spacing = read_psf(Path(text), dims, notes.append)
    try:
        psf = measured if measured.ndim > dims + 1 else prepare_psf(measured, notes.append, dims)
    except ValueError as error:
        raise ValueError(f"--psf {text}: {error}") from None
    for note in dict.fromkeys(notes):
        log(f"warning: --psf {text}: {note}")
    return psf, spacing


def check_psf_output(path: Path, inputs: list[Path], output: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in WRITTEN_SUFFIXES:
        raise ValueError(f"--save-psf must end in {', '.join(WRITTEN_SUFFIXES)}; got {path}")
    if len(inputs) > 1 or inputs[0].is_dir():
        raise ValueError("--save-psf needs a single input file, as each image has its own PSF")
    if path.resolve() in (output.resolve(), (output / inputs[0].name).resolve()):
        raise ValueError("--save-psf must not be the output file")
    check_output(path, overwrite, inputs)
