"""Questions that Dynamo must ask for real while it traces, and not answer by tracing them.

Import this module only while compiling: its decorator loads the compiler, which takes a second.
"""

import traceback

import torch

from . import dispatch


@torch.compiler.assume_constant_result
def is_exporting() -> bool:
    """Up to torch 2.11, Dynamo itself answers `torch.compiler.is_exporting()` with True."""
    if hasattr(torch.compiler, "is_exporting"):
        return torch.compiler.is_exporting()
    callers = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None)]
    return any(name.startswith("torch.export") for name in callers)


@torch.compiler.assume_constant_result
def are_transforms_active() -> bool:
    return dispatch.are_transforms_active()


@torch.compiler.assume_constant_result
def are_kernels_on() -> bool:
    return dispatch.why_kernels_are_off() is None
