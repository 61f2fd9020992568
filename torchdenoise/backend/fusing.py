"""Runs a pointwise formula, or its gradient, in one pass over its tensors.

Its arguments are tensors that broadcast together, and constants. It is compiled in some hundredths
of a second for each set of constants, and each choice of the tensors that are uniform along a row.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import binding, ir
from numba.core import cgutils
from torch import Tensor

from .compiling import empty
from .dispatch import Gradients
from .lanes import Lanes, backpropagate
from .lanewise import along_rows
from .target import target_cpu
from .threads import launch

Formula = Callable[..., Any]
_PIECE = (
    4096  # Elements of a row that make one job. Sums are then the same on any number of threads.
)
_WHOLE = ir.IntType(64)


def evaluate(formula: Formula, *args: Any, to_size: Sequence[int] | None = None) -> Any:
    """`formula(*args)`. Each result has the shape of all arguments, or is summed `to_size`."""
    constants, tensors = _apart(args)
    results = _run(_Task(formula, constants, ()), tensors, to_size)
    return results[0] if len(results) == 1 else tuple(results)


def gradients(formula: Formula, args: Sequence[Any], grads: Sequence[Tensor]) -> Gradients:
    """For each tensor among `args` that wants one; the formula is worked out again on the way."""
    constants, tensors = _apart(args)
    wanted = tuple([k for k, x in enumerate(tensors) if x.requires_grad])
    # One that was expanded needs a gradient for each of its copies.
    tensors = [x.contiguous() if x.requires_grad and 0 in x.stride() else x for x in tensors]
    found = _run(_Task(formula, constants, wanted), [*tensors, *grads], None) if wanted else []
    by_place = {
        k: grad.sum_to_size(tensors[k].shape) for k, grad in zip(wanted, found, strict=True)
    }
    return [by_place.get(k) for k in range(len(tensors))]


def _apart(args: Sequence[Any]) -> tuple[tuple[Any, ...], list[Tensor]]:
    constants = tuple([Tensor if isinstance(arg, Tensor) else arg for arg in args])
    return constants, [arg for arg in args if isinstance(arg, Tensor)]


class _Task(NamedTuple):
    """The formula, with `Tensor` in the place of each; and those whose gradients are `wanted`."""

    formula: Formula
    constants: tuple[Any, ...]
    wanted: tuple[int, ...]

    def traced(self, *lanes: Lanes) -> Sequence[Lanes]:
        if not self.wanted:
            return self.results(*lanes)
        count = self.constants.count(Tensor)
        return backpropagate(self.results, lanes[:count], lanes[count:], self.wanted)

    def results(self, *lanes: Lanes) -> Sequence[Lanes]:
        given = iter(lanes)
        results = self.formula(*[next(given) if c is Tensor else c for c in self.constants])
        return [results] if isinstance(results, Lanes) else results


class _Layout(NamedTuple):
    """The common shape, as rows.

    Attributes:
        shape: That of all tensors together.
        outer: The same, with 1 for the axes that make a row.
        length: Of a row.
        steps: Each tensor's stride along a row.
        table: For each axis of the jobs, pieces first: its size, each tensor's stride, and last the
            strides of a result and of a sum.
    """

    shape: tuple[int, ...]
    outer: tuple[int, ...]
    length: int
    steps: tuple[int, ...]
    table: np.ndarray


@lru_cache(maxsize=1024)
def _layout(forms: tuple[tuple[Sequence[int], Sequence[int]], ...], kept: Sequence[int]) -> _Layout:
    """For tensors of these shapes and strides. A row spans no axis in which `kept` is wide."""
    shape = np.broadcast_shapes(*[own for own, _ in forms], kept)
    strides = np.zeros((len(shape), len(forms) + 1), np.int64)
    dense = shape, np.cumprod((1, *shape[:0:-1]))[::-1].tolist()
    for k, (own, apart) in enumerate([*forms, dense]):
        for axis in range(-len(own), 0):
            strides[axis, k] = apart[axis] * (own[axis] > 1)
    axes, outer = [[1] * (len(forms) + 2)], list(shape)
    for axis in [axis for axis in range(-1, -1 - len(shape), -1) if shape[axis] > 1]:
        size, *steps = axes[-1]
        ends_row = len(axes) == 1 and -axis <= len(kept) and kept[axis] > 1
        if ends_row or (size > 1 and (strides[axis] != size * np.array(steps)).any()):
            axes.append([shape[axis], *strides[axis]])
        else:
            axes[-1] = [size * shape[axis], *(steps if size > 1 else strides[axis])]
        outer[axis] = 1 if len(axes) == 1 else shape[axis]
    length, *steps = map(int, axes[0])
    axes[0] = [-(-length // _PIECE), *[step * _PIECE for step in steps]]
    jobs = np.cumprod([1, *[axis[0] for axis in axes[:-1]]])
    table = np.column_stack([axes, jobs]).astype(np.int64)
    return _Layout(shape, tuple(outer), length, tuple(steps[:-1]), table)


def _run(task: _Task, tensors: list[Tensor], to_size: Sequence[int] | None) -> list[Tensor]:
    # Autograd's lazy zeros have no memory.
    tensors = [
        x if x.data_ptr() else torch.zeros(x.shape, dtype=x.dtype, device="cpu") for x in tensors
    ]
    layout = _layout(tuple([(x.shape, x.stride()) for x in tensors]), tuple(to_size or ()))
    if max(layout.steps) > 1 or any([x.is_neg() for x in tensors]):
        dense = zip(tensors, layout.steps, strict=True)
        tensors = [(x.contiguous() if step > 1 else x).resolve_neg() for x, step in dense]
        return _run(task, tensors, to_size)
    like, count = tensors[0], len(tensors)
    function, summed, _engine = _compiled(task, like.dtype, layout.steps, to_size is not None)
    pieces = *layout.outer, int(layout.table[0, 0])
    results = [empty(like, pieces if own else layout.shape) for own in summed]
    table = layout.table.take([*range(count + 1), *[count + 1 + own for own in summed]], 1)
    starts = np.array([x.data_ptr() for x in (*tensors, *results)], np.uint64)
    arguments = layout.length, len(table), table.ctypes.data, starts.ctypes.data
    launch(function, math.prod(pieces), math.prod(layout.shape) * 2, *arguments)
    results = [x.sum(-1) if own else x for x, own in zip(results, summed, strict=True)]
    return results if to_size is None else [x.sum_to_size(to_size) for x in results]


@lru_cache(maxsize=1024)
def _compiled(
    task: _Task, dtype: torch.dtype, steps: tuple[int, ...], summed: bool
) -> tuple[Any, list[bool], object]:
    """The machine code, which of its results are sums, and the engine that holds the code."""
    scalar = ir.FloatType() if dtype == torch.float32 else ir.DoubleType()
    sums = [steps[k] == 0 for k in task.wanted] or [summed] * _results_of(task, scalar)
    module = ir.Module()
    _emit_jobs(_function_in(module), task, scalar, steps, sums)
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, cpu, features = target_cpu()
    machine = binding.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4, *[ctypes.c_void_p] * 2)
    return signature(engine.get_function_address("jobs")), sums, engine


def _function_in(module: Any) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [_WHOLE] * 4 + [_WHOLE.as_pointer()] * 2)
    return ir.IRBuilder(ir.Function(module, kind, "jobs").append_basic_block())


def _results_of(task: _Task, scalar: Any) -> int:
    builder, blank = _function_in(ir.Module()), ir.VectorType(scalar, 1)(None)
    return len(task.results(*[Lanes(builder, blank) for c in task.constants if c is Tensor]))


def _emit_jobs(
    builder: Any, task: _Task, scalar: Any, steps: Sequence[int], sums: list[bool]
) -> None:
    start, stop, length, axes, table, starts = builder.function.args
    count = len(steps) + len(sums)
    offsets, rest = (cgutils.alloca_once(builder, _WHOLE, size) for size in (count, 1))

    def entry(array: Any, index: int) -> Any:
        return builder.gep(array, [_WHOLE(index)])

    with cgutils.for_range_slice(builder, start, stop, _WHOLE(1)) as (job, _):
        builder.store(job, rest)
        for k in range(count):
            builder.store(_WHOLE(0), entry(offsets, k))
        with cgutils.for_range(builder, axes) as loop:
            axis = builder.gep(table, [builder.mul(loop.index, _WHOLE(count + 1))])
            left, size = builder.load(rest), builder.load(axis)
            place = builder.urem(left, size)
            builder.store(builder.udiv(left, size), rest)
            for k in range(count):
                step = builder.mul(place, builder.load(entry(axis, k + 1)))
                builder.store(builder.add(builder.load(entry(offsets, k)), step), entry(offsets, k))
        rows = [
            builder.gep(
                builder.inttoptr(builder.load(entry(starts, k)), scalar.as_pointer()),
                [builder.load(entry(offsets, k))],
            )
            for k in range(count)
        ]
        done = builder.mul(builder.urem(job, builder.load(table)), _WHOLE(_PIECE))
        left = builder.sub(length, done)
        width = builder.select(builder.icmp_signed("<", left, _WHOLE(_PIECE)), left, _WHOLE(_PIECE))
        sources = [
            row if step else builder.load(row) for row, step in zip(rows, steps, strict=False)
        ]
        along_rows(builder, task.traced, scalar, width, sources, rows[len(steps) :], sums)
    builder.ret_void()
