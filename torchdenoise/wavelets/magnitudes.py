"""The coefficients of a complex image, presented to a shrinkage rule as magnitudes."""

from torch import Tensor

from ..core.level import Level
from ..ops.complex_parts import for_both_parts, rms_of_parts, with_magnitude
from .interface import Rebuild


def as_magnitudes(levels: list[Level], rebuild: Rebuild) -> tuple[list[Level], Rebuild]:
    """From the levels of an image's real and imaginary parts. Each coefficient keeps its phase."""
    magnitudes = [_magnitude_of(level) for level in levels]

    def rebuild_parts(removed: list[Tensor]) -> Tensor:
        return rebuild(
            [
                with_magnitude(level.values, for_both_parts(new), for_both_parts(old.values))
                for level, new, old in zip(levels, removed, magnitudes, strict=True)
            ]
        )

    return magnitudes, rebuild_parts


def _magnitude_of(level: Level) -> Level:
    return level.changed(
        values=rms_of_parts(level.values),
        sigma=rms_of_parts(level.sigma),
        parts=2 * level.parts,
        parents=lambda: rms_of_parts(level.parents()),
    )
