"""The `torchdenoise` command."""

import sys
from importlib.util import find_spec

_REQUIRED_MODULES = ("typer", "PIL", "tifffile", "imagecodecs", "matplotlib")


def main() -> None:
    if missing := [name for name in _REQUIRED_MODULES if find_spec(name) is None]:
        sys.exit(
            f"The command line needs {', '.join(missing)}. "
            'In the torchdenoise folder, run: pip install ".[cli]"'
        )
    from .commands import app
    from .console import describe, install_encoding_fallback, is_out_of_memory

    install_encoding_fallback()
    try:
        app(prog_name="torchdenoise")
    except (ValueError, TypeError, OSError) as error:
        sys.exit(f"error: {error}")
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        sys.exit(f"error: {describe(error)}")
