"""Questions about sizes that do not tie an exported graph to the size of its example."""

from typing import Any

import torch

from .dispatch import is_exporting

_DYNAMO_TRACES_THESE = torch.__version__ >= "2.14"  # Otherwise a strict export is for one size.


def _may_be_dynamic() -> bool:
    if torch.compiler.is_dynamo_compiling() and not _DYNAMO_TRACES_THESE:
        return False
    return is_exporting() and not torch.jit.is_tracing()


def is_certain(condition: Any) -> bool:
    """Return a condition on sizes. During export, True means that it holds for every size."""
    if not _may_be_dynamic():
        return bool(condition)
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    return statically_known_true(condition)


def example_size(side: int) -> int:
    """Return `side`. During export it is that of the example, for a choice that is then fixed."""
    if not _may_be_dynamic():
        return side
    from torch.fx.experimental import symbolic_shapes as shapes

    is_renamed = hasattr(shapes, "optimization_hint")
    return shapes.optimization_hint(side) if is_renamed else shapes.hint_int(side)  # type: ignore[attr-defined]


def is_fixed(*sides: int) -> bool:
    """Return whether these sizes are the same in every call of an exported graph."""
    return all([is_certain(side == example_size(side)) for side in sides])
