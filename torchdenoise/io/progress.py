"""Progress bars, for a person who is watching and not for a log."""

import sys
from typing import Any

from ..backend.notices import is_interactive


def progress_bar(
    description: str, total: int, unit: str, *, wanted: bool = True, announce: bool = False
) -> Any:
    """A tqdm bar in a terminal or notebook. Elsewhere nothing or, to `announce` it, one line."""
    from tqdm import tqdm

    if announce and not is_interactive():
        print(description, file=sys.stderr)
    hidden = not (wanted and is_interactive())
    return tqdm(desc=description, total=total, unit=unit, unit_scale=total > 1e5, disable=hidden)
