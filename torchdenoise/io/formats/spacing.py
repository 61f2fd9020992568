"""The physical size of a pixel or voxel, as a file declares it."""

import math
from typing import Any

Spacing = tuple[float | None, ...]  # Micrometres along Z, Y and X; None where it is not declared.
UNKNOWN_SPACING: Spacing = (None, None, None)

# Inches are omitted because they indicate a print resolution, not a pixel size.
_MICROMETRES = {
    name: size
    for size, names in {
        1e-6: "pm",
        1e-4: "å angstrom",
        1e-3: "nm nanometer nanometre",
        1.0: "um µm μm micron micrometer micrometre",
        1e3: "mm millimeter millimetre",
        1e4: "cm centimeter centimetre",
        1e6: "m meter metre",
    }.items()
    for name in names.split()
}
_PRINT_DPI = 72, 96, 150, 300, 600


def micrometres(size: Any, unit: Any) -> float | None:
    """Convert to µm. Return None for an invalid length, an unknown unit or a print resolution."""
    name = str(unit).lower().replace("\\u00b5", "µ").replace("\\u00c5", "å")  # ImageJ's escapes.
    try:
        length = float(size) * _MICROMETRES[name.removesuffix("s")]
    except (KeyError, TypeError, ValueError):
        return None
    is_print = any(math.isclose(length * dpi, 25400, rel_tol=2e-3) for dpi in _PRINT_DPI)
    return length if 0 < length < math.inf and not is_print else None
