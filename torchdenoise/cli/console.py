"""Console output that is safe for any terminal, log file or spreadsheet."""

import codecs
import io
import re
import sys
import textwrap
from pathlib import Path

from tqdm import tqdm

_ASCII_FALLBACKS = {"σ": "sigma", "α": "alpha", "×": "x", "–": "-", "²": "^2", "µ": "u"}


def install_encoding_fallback() -> None:
    codecs.register_error("torchdenoise", _to_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="torchdenoise")


def _to_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    return _ASCII_FALLBACKS.get(character, ascii(character)[1:-1]), error.start + 1


def escape_path(path: Path) -> str:
    """Escape a path so that it stays in one column and a spreadsheet reads it as text."""
    name = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", lambda c: ascii(c[0])[1:-1], str(path))
    return f"./{name}" if name[0] in "=+-@\"' " else name


def log(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def log_report(source: Path, page: int, report: str) -> None:
    log(f"{source}, page {page}:\n{textwrap.indent(report, '  ')}")


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or "can't allocate memory" in str(error)


def describe(error: Exception) -> str:
    if is_out_of_memory(error):
        return "not enough memory"
    return str(error).strip().partition("\n")[0] or type(error).__name__
