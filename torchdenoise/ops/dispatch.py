"""Decides between an operation's plain form and its compiled kernel."""

import os
import warnings
from functools import cache

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_eager(*tensors: Tensor) -> bool:
    """Whether these are ordinary tensors, with nothing tracing or transforming the operations."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        if torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack():
            return False
        return forward_ad._current_level < 0 and all(
            type(tensor) in (Tensor, torch.nn.Parameter)
            and not torch._C._functorch.is_legacy_batchedtensor(tensor)
            for tensor in tensors
        )
    except AttributeError:  # These are private to PyTorch, and the plain form is always right.
        return False


def use_kernels(*tensors: Tensor) -> bool:
    """Whether a compiled kernel may stand in for the plain form on these tensors."""
    return (
        is_eager(*tensors)
        and os.environ.get("TORCHDENOISE_KERNELS") != "0"
        and all(t.is_cpu and t.dtype in (torch.float32, torch.float64) for t in tensors)
        and all(t.numel() for t in tensors)
        and _numba_compiles()
    )


@cache
def _numba_compiles() -> bool:
    try:
        import numba
    except ImportError as error:  # It lags behind new releases of NumPy.
        warnings.warn(f"torchdenoise runs without its CPU kernels: {error}", stacklevel=2)
        return False
    return not vars(numba.config)["DISABLE_JIT"]


def needs_grad(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
