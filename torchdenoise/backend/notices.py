"""Status messages for interactive use. They are not written to redirected output such as logs."""

import sys
from functools import cache


def is_interactive() -> bool:
    """Return whether standard error goes to a terminal or a notebook."""
    return sys.stderr is not None and ("ipykernel" in sys.modules or sys.stderr.isatty())


@cache
def announce_compilation() -> None:
    if is_interactive():
        from tqdm import tqdm  # `tqdm.write` does not break an active progress bar.

        message = "compiling CPU kernels (10 to 20 seconds); later runs load them from a cache"
        tqdm.write(f"torchdenoise: {message}", sys.stderr)
