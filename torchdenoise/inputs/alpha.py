"""Premultiplied alpha."""

import numpy as np


def limit_by_alpha(
    result: np.ndarray, before: np.ndarray, alpha: np.ndarray, hdr: bool = False
) -> np.ndarray:
    """Limit premultiplied colour to at most its alpha, so that it is 0 where alpha is 0.

    In `hdr` data, a value that exceeded its alpha before is not limited.
    """
    limited = np.where(alpha == 0, np.minimum(before, alpha), np.minimum(result, alpha))
    return np.where(before <= alpha, limited, result) if hdr else limited
