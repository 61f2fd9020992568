"""The `torchdenoise` command."""

import sys
from importlib.util import find_spec

_EXTRA = ("typer", "PIL", "tifffile", "imagecodecs", "matplotlib")


def main() -> None:
    if missing := [name for name in _EXTRA if find_spec(name) is None]:
        sys.exit(
            f"The command line needs {', '.join(missing)}. "
            'In the torchdenoise folder, run: pip install ".[cli]"'
        )
    from .commands import app

    try:
        app(prog_name="torchdenoise")
    except (ValueError, TypeError, OSError) as error:
        sys.exit(f"error: {error}")
