"""Messages for a person who is waiting, which are kept out of logs."""

import sys
from functools import cache


def is_interactive() -> bool:
    """Whether the error output is a terminal or a notebook."""
    return sys.stderr is not None and ("ipykernel" in sys.modules or sys.stderr.isatty())


@cache
def announce_compilation() -> None:
    if is_interactive():
        from tqdm import tqdm  # It keeps a progress bar whole.

        message = "compiling CPU kernels (10 to 20 seconds); later runs load them from a cache"
        tqdm.write(f"torchdenoise: {message}", sys.stderr)
