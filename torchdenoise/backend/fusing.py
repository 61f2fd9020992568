"""Evaluation of a pointwise formula, or of its gradient, in one pass over its tensors.

The arguments are constants and tensors that broadcast together. Compilation takes tens of
milliseconds, once per set of constants and per choice of which tensors are constant along a row.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import binding, ir
from numba.core import cgutils
from torch import Tensor

from .dispatch import Gradients
from .lanes import Lanes, backpropagate
from .lanewise import along_rows
from .memory import empty
from .target import target_cpu
from .threads import launch

Formula = Callable[..., Any]
_CHUNK = 4096  # Row elements per job. It is fixed, so that sums do not depend on the thread count.
_INT64 = ir.IntType(64)


def evaluate(formula: Formula, *args: Any, to_size: Sequence[int] | None = None) -> Any:
    """Compute `formula(*args)`. Results have the broadcast shape, or are summed to `to_size`."""
    constants, tensors = _split_arguments(args)
    results = _run(_Task(formula, constants, ()), tensors, to_size)
    return results[0] if len(results) == 1 else tuple(results)


def gradients(formula: Formula, args: Sequence[Any], grads: Sequence[Tensor]) -> Gradients:
    """Return the gradient of each tensor in `args` that requires one, recomputing the formula."""
    constants, tensors = _split_arguments(args)
    wanted = tuple([k for k, x in enumerate(tensors) if x.requires_grad])
    # An expanded tensor needs a separate gradient for each of its copies.
    tensors = [x.contiguous() if x.requires_grad and 0 in x.stride() else x for x in tensors]
    computed = _run(_Task(formula, constants, wanted), [*tensors, *grads], None) if wanted else []
    by_index = {k: g.sum_to_size(tensors[k].shape) for k, g in zip(wanted, computed, strict=True)}
    return [by_index.get(k) for k in range(len(tensors))]


def _split_arguments(args: Sequence[Any]) -> tuple[tuple[Any, ...], list[Tensor]]:
    constants = tuple([Tensor if isinstance(arg, Tensor) else arg for arg in args])
    return constants, [arg for arg in args if isinstance(arg, Tensor)]


class _Task(NamedTuple):
    """A formula, its arguments with `Tensor` for each tensor, and the gradients to compute."""

    formula: Formula
    constants: tuple[Any, ...]
    wanted: tuple[int, ...]

    def trace(self, *lanes: Lanes) -> Sequence[Lanes]:
        if not self.wanted:
            return self.results(*lanes)
        count = self.constants.count(Tensor)
        return backpropagate(self.results, lanes[:count], lanes[count:], self.wanted)[1]

    def results(self, *lanes: Lanes) -> Sequence[Lanes]:
        given = iter(lanes)
        results = self.formula(*[next(given) if c is Tensor else c for c in self.constants])
        return [results] if isinstance(results, Lanes) else results


class _Layout(NamedTuple):
    """The broadcast shape of the tensors, divided into rows.

    Attributes:
        shape: The broadcast shape.
        outer: The broadcast shape, with 1 for the axes that are merged into a row.
        length: The number of elements in a row.
        steps: Each tensor's stride along a row.
        table: One entry per axis of the job grid, starting with the chunks of a row: its size, each
            tensor's stride, and the strides of a full-size result and of a summed result.
    """

    shape: tuple[int, ...]
    outer: tuple[int, ...]
    length: int
    steps: tuple[int, ...]
    table: np.ndarray


@lru_cache(maxsize=1024)
def _layout(specs: tuple[tuple[Sequence[int], Sequence[int]], ...], kept: Sequence[int]) -> _Layout:
    """Lay out tensors given as (shape, strides). A row spans no axis where `kept` exceeds 1."""
    shape = np.broadcast_shapes(*[sizes for sizes, _ in specs], kept)
    strides = np.zeros((len(shape), len(specs) + 1), np.int64)
    dense = shape, np.cumprod((1, *shape[:0:-1]))[::-1].tolist()
    for k, (sizes, spec_strides) in enumerate([*specs, dense]):
        for axis in range(-len(sizes), 0):
            strides[axis, k] = spec_strides[axis] * (sizes[axis] > 1)
    axes, outer = [[1] * (len(specs) + 2)], list(shape)
    for axis in [axis for axis in range(-1, -1 - len(shape), -1) if shape[axis] > 1]:
        size, *steps = axes[-1]
        ends_row = len(axes) == 1 and -axis <= len(kept) and kept[axis] > 1
        if ends_row or (size > 1 and (strides[axis] != size * np.array(steps)).any()):
            axes.append([shape[axis], *strides[axis]])
        else:
            axes[-1] = [size * shape[axis], *(steps if size > 1 else strides[axis])]
        outer[axis] = 1 if len(axes) == 1 else shape[axis]
    length, *steps = map(int, axes[0])
    axes[0] = [-(-length // _CHUNK), *[step * _CHUNK for step in steps]]
    jobs = np.cumprod([1, *[axis[0] for axis in axes[:-1]]])
    table = np.column_stack([axes, jobs]).astype(np.int64)
    return _Layout(shape, tuple(outer), length, tuple(steps[:-1]), table)


def _run(task: _Task, tensors: list[Tensor], to_size: Sequence[int] | None) -> list[Tensor]:
    # Autograd's lazy zero tensors have no storage.
    zeros = partial(torch.zeros, device="cpu")
    tensors = [x if x.data_ptr() else zeros(x.shape, dtype=x.dtype) for x in tensors]
    layout = _layout(tuple([(x.shape, x.stride()) for x in tensors]), tuple(to_size or ()))
    if max(layout.steps) > 1 or any([x.is_neg() for x in tensors]):
        dense = zip(tensors, layout.steps, strict=True)
        tensors = [(x.contiguous() if step > 1 else x).resolve_neg() for x, step in dense]
        return _run(task, tensors, to_size)
    like, count = tensors[0], len(tensors)
    function, summed, _engine = _compile(task, like.dtype, layout.steps, to_size is not None)
    job_shape = *layout.outer, int(layout.table[0, 0])
    results = [empty(like, job_shape if is_sum else layout.shape) for is_sum in summed]
    table = layout.table.take([*range(count + 1), *[count + 1 + is_sum for is_sum in summed]], 1)
    starts = np.array([x.data_ptr() for x in (*tensors, *results)], np.uint64)
    arguments = layout.length, len(table), table.ctypes.data, starts.ctypes.data
    launch(function, math.prod(job_shape), math.prod(layout.shape) * 2, *arguments)
    results = [x.sum(-1) if is_sum else x for x, is_sum in zip(results, summed, strict=True)]
    return results if to_size is None else [x.sum_to_size(to_size) for x in results]


@lru_cache(maxsize=1024)
def _compile(
    task: _Task, dtype: torch.dtype, steps: tuple[int, ...], summed: bool
) -> tuple[Any, list[bool], object]:
    """Return the compiled function, which results are sums, and the engine that owns the code."""
    scalar = ir.FloatType() if dtype == torch.float32 else ir.DoubleType()
    sums = [steps[k] == 0 for k in task.wanted] or [summed] * _count_results(task, scalar)
    module = ir.Module()
    _emit_jobs(_new_function(module), task, scalar, steps, sums)
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, cpu, features = target_cpu()
    machine = binding.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4, *[ctypes.c_void_p] * 2)
    return signature(engine.get_function_address("jobs")), sums, engine


def _new_function(module: Any) -> Any:
    function_type = ir.FunctionType(ir.VoidType(), [_INT64] * 4 + [_INT64.as_pointer()] * 2)
    return ir.IRBuilder(ir.Function(module, function_type, "jobs").append_basic_block())


def _count_results(task: _Task, scalar: Any) -> int:
    builder, blank = _new_function(ir.Module()), ir.VectorType(scalar, 1)(None)
    return len(task.results(*[Lanes(builder, blank) for c in task.constants if c is Tensor]))


def _emit_jobs(
    builder: Any, task: _Task, scalar: Any, steps: Sequence[int], sums: list[bool]
) -> None:
    start, stop, length, axes, table, starts = builder.function.args
    count = len(steps) + len(sums)
    offsets, rest = (cgutils.alloca_once(builder, _INT64, size) for size in (count, 1))

    def entry(array: Any, index: int) -> Any:
        return builder.gep(array, [_INT64(index)])

    with cgutils.for_range_slice(builder, start, stop, _INT64(1)) as (job, _):
        builder.store(job, rest)
        for k in range(count):
            builder.store(_INT64(0), entry(offsets, k))
        with cgutils.for_range(builder, axes) as loop:
            axis = builder.gep(table, [builder.mul(loop.index, _INT64(count + 1))])
            left, size = builder.load(rest), builder.load(axis)
            position = builder.urem(left, size)
            builder.store(builder.udiv(left, size), rest)
            for k in range(count):
                step = builder.mul(position, builder.load(entry(axis, k + 1)))
                builder.store(builder.add(builder.load(entry(offsets, k)), step), entry(offsets, k))
        rows, pointer = [], scalar.as_pointer()
        for k in range(count):
            base = builder.inttoptr(builder.load(entry(starts, k)), pointer)
            rows.append(builder.gep(base, [builder.load(entry(offsets, k))]))
        done = builder.mul(builder.urem(job, builder.load(table)), _INT64(_CHUNK))
        left = builder.sub(length, done)
        width = builder.select(builder.icmp_signed("<", left, _INT64(_CHUNK)), left, _INT64(_CHUNK))
        sources = [r if step else builder.load(r) for r, step in zip(rows, steps, strict=False)]
        along_rows(builder, task.trace, scalar, width, sources, rows[len(steps) :], sums)
    builder.ret_void()
