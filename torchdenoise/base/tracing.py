"""`torch.jit.trace`. A trace holds choices that depend on the image size, so it refuses others."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor


def of_this_size_only(batch: Tensor) -> Tensor:
    """While tracing, record a step that raises an error for other channels or another size."""
    if not torch.jit.is_tracing():
        return batch
    return batch.expand(-1, *[int(side) for side in batch.shape[1:]])


def without_tracer_warnings() -> AbstractContextManager[None]:
    """They report those choices, which `of_this_size_only` makes safe."""
    return _ignoring_tracer_warnings() if torch.jit.is_tracing() else nullcontext()


@contextmanager
def _ignoring_tracer_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        yield
