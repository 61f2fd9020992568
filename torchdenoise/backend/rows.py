"""The inner loop of every linear kernel: weighted sums of rows, held in vector registers.

Spelling the vectors out keeps the number of rows a run-time value, so one compilation serves
every wavelet and window.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiling import helper


def _block_of(lanes: int, sums: int) -> Any:
    """An intrinsic that works out `sums` sums for the `lanes` columns from `column` on.

    Their targets are evenly spaced, starting with `first` and `second`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second, sources, weights, terms, column = args
        sources = context.make_array(signature.args[2])(context, builder, sources).data
        weights = context.make_array(signature.args[3])(context, builder, weights).data
        scalar = context.get_data_type(signature.args[3].dtype)
        vector = ir.VectorType(scalar, lanes)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
        zeros = ir.Constant(vector, None)

        def at(address: Any) -> Any:
            row = builder.inttoptr(address, scalar.as_pointer())
            return builder.bitcast(builder.gep(row, [column]), vector.as_pointer())

        totals = [cgutils.alloca_once_value(builder, zeros) for _ in range(sums)]
        with cgutils.for_range(builder, terms) as loop:
            row = builder.load(at(builder.load(builder.gep(sources, [loop.index]))), align=1)
            own = builder.gep(weights, [builder.mul(loop.index, terms.type(sums))])
            for which, total in enumerate(totals):
                weight = builder.load(builder.gep(own, [terms.type(which)]))
                weight = builder.insert_element(zeros, weight, ir.IntType(32)(0))
                weight = builder.shuffle_vector(weight, zeros, first_lane)
                term = builder.fmul(weight, row, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for which, total in enumerate(totals):
            target = builder.add(first, builder.mul(builder.sub(second, first), terms.type(which)))
            builder.store(builder.load(total), at(target), align=1)
        return context.get_dummy_value()

    @intrinsic
    def block(
        _: Any, first: Any, second: Any, sources: Any, weights: Any, terms: Any, column: Any
    ) -> Any:
        whole = types.intp
        return types.void(whole, whole, sources, weights, whole, whole), generate

    return block


_wide, _narrow, _single = _block_of(64, 1), _block_of(8, 1), _block_of(1, 1)
_wide_pair, _narrow_pair, _single_pair = _block_of(32, 2), _block_of(8, 2), _block_of(1, 2)
# Twelve registers of sums leave four for loads, and keep both multipliers of a core busy.
GROUP, LANES = 6, 16
_group = _block_of(LANES, GROUP)


@helper
def address(array: np.ndarray, index: int) -> Any:
    """Where the `index`-th element of a C-ordered array lies. The caller keeps the array alive."""
    return np.intp(array.ctypes.data) + index * array.itemsize


@helper
def weighted_sums(
    first: int, second: int, sources: np.ndarray, weights: np.ndarray, terms: int, width: int
) -> None:
    """first[j] = Σₖ weights[k, 0]·sources[k][j] over k < terms, j < width; rows given by address.

    If `weights` has a second column, that gives `second` from the same loads. No target may overlap
    a source, as the last block is moved back to end with the row.
    """
    pair = weights.shape[1] == 2
    step = 32 if pair else 64
    done = width - width % step
    for column in range(0, done, step):
        if pair:
            _wide_pair(first, second, sources, weights, terms, column)
        else:
            _wide(first, second, sources, weights, terms, column)
    if width >= 8:
        for column in range(done, width, 8):
            if pair:
                _narrow_pair(first, second, sources, weights, terms, min(column, width - 8))
            else:
                _narrow(first, second, sources, weights, terms, min(column, width - 8))
    else:
        for column in range(width):
            if pair:
                _single_pair(first, second, sources, weights, terms, column)
            else:
                _single(first, second, sources, weights, terms, column)


def grouped(matrix: np.ndarray) -> np.ndarray:
    """An `(outputs, terms)` matrix as `matrix_rows` takes it, with zero rows to fill a group."""
    filled = np.pad(matrix, ((0, -len(matrix) % GROUP), (0, 0)))
    return np.ascontiguousarray(filled.reshape(-1, GROUP, matrix.shape[1]).swapaxes(1, 2))


@helper
def matrix_rows(target: np.ndarray, sources: np.ndarray, groups: np.ndarray, width: int) -> None:
    """target[i, j] = Σₖ matrix[i, k]·sources[k][j], for a width of at least `LANES`."""
    pitch = target.shape[1]
    for column in range(0, width, LANES):
        for g in range(len(groups)):
            first, second = (
                address(target, GROUP * g * pitch),
                address(target, (GROUP * g + 1) * pitch),
            )
            _group(first, second, sources, groups[g], len(sources), min(column, width - LANES))
