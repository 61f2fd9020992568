"""Progress bars that are shown only in interactive sessions."""

import sys
from typing import Any

from ..backend.notices import is_interactive


def progress_bar(
    description: str, total: int, unit: str, *, enabled: bool = True, announce: bool = False
) -> Any:
    """Return a tqdm bar. Outside a terminal or notebook it is hidden; `announce` prints a line."""
    from tqdm import tqdm

    if announce and not is_interactive():
        print(description, file=sys.stderr)
    hidden = not (enabled and is_interactive())
    return tqdm(desc=description, total=total, unit=unit, unit_scale=total > 1e5, disable=hidden)


def over_tiles(tiles: list[Any]) -> Any:
    """Iterate with a bar, which appears only if that takes over a second."""
    from tqdm import tqdm

    return tqdm(tiles, unit=" tiles", leave=False, delay=1, disable=not is_interactive())
