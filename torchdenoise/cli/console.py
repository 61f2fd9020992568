"""Text that any terminal, log or spreadsheet can take."""

import codecs
import io
import re
import sys
import textwrap
from pathlib import Path

from tqdm import tqdm

_SPELLINGS = {"σ": "sigma", "α": "alpha", "×": "x", "–": "-", "²": "^2", "µ": "u"}


def spell_out_what_cannot_be_encoded() -> None:
    codecs.register_error("torchdenoise", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="torchdenoise")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    return _SPELLINGS.get(letter, ascii(letter)[1:-1]), error.start + 1


def as_cell(path: Path) -> str:
    """A file's name that stays in its column, and that a spreadsheet takes as text."""
    name = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", lambda c: ascii(c[0])[1:-1], str(path))
    return f"./{name}" if name[0] in "=+-@\"' " else name


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def say_report(source: Path, page: int, report: str) -> None:
    say(f"{source}, page {page}:\n{textwrap.indent(report, '  ')}")


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or "can't allocate memory" in str(error)


def describe(error: Exception) -> str:
    if is_out_of_memory(error):
        return "there is not enough memory for it"
    return str(error).strip().partition("\n")[0] or type(error).__name__
