"""Raw array pointers for kernels. They compile much faster than views and have no index checks.

The caller must keep the array alive.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import signature as signature_of
from numba.extending import intrinsic

_CACHE_LINE = 64


def _advance(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [builder.extract_value(args[1], 0)])


def _row(_: Any, array: Any, *indices: Any) -> Any:
    """Return a pointer to the first element of `array[indices]`. Indices must not be negative.

    If `array` is a pointer, return it advanced by the given number of elements.
    """
    if isinstance(array, types.CPointer):
        return signature_of(array, array, types.StarArgTuple.from_types([types.intp])), _advance

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        location = builder.ptrtoint(view.data, cgutils.intp_t)
        for axis, index in enumerate(cgutils.unpack_tuple(builder, args[1])):
            offset = builder.mul(index, builder.extract_value(view.strides, axis))
            location = builder.add(location, offset)
        return builder.inttoptr(location, view.data.type)

    index_types = types.StarArgTuple.from_types([types.intp] * len(indices))
    return signature_of(types.CPointer(array.dtype), array, index_types), generate


def _spaced(_: Any, pointer: Any, offsets: Any) -> Any:
    """Return a tuple with one pointer per offset. Offsets are counted in elements."""
    pointers = types.UniTuple(pointer, len(offsets))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        locations = [builder.gep(args[0], [k]) for k in cgutils.unpack_tuple(builder, args[1])]
        return context.make_tuple(builder, pointers, locations)

    return pointers(pointer, offsets), generate


def _first(_: Any, pointer: Any, like: Any) -> Any:
    """Load the first `len(like)` elements at a pointer as a tuple."""
    values = types.UniTuple(pointer.dtype, len(like))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        locations = [builder.gep(args[0], [cgutils.intp_t(k)]) for k in range(len(like))]
        return context.make_tuple(
            builder, values, [builder.load(location) for location in locations]
        )

    return values(pointer, like), generate


def _address(_: Any, pointer: Any) -> Any:
    """Convert a pointer to an integer, so that it can be stored in an array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(args[0], cgutils.intp_t)

    return types.intp(pointer), generate


def _prefetch(_: Any, pointer: Any, count: Any) -> Any:
    """Prefetch `count` elements into the cache without waiting. They may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        int32, intp = cgutils.int32_t, cgutils.intp_t
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        line = intp(_CACHE_LINE * 8 // pointer.dtype.bitwidth)
        with cgutils.for_range_slice(builder, intp(0), args[1], line) as (index, _):
            location = builder.bitcast(builder.gep(args[0], [index]), cgutils.voidptr_t)
            builder.call(function, [location, int32(0), int32(2), int32(1)])
        return context.get_dummy_value()

    return types.void(pointer, types.intp), generate


row: Any = intrinsic(_row)
offset_pointers: Any = intrinsic(_spaced)
prefetch: Any = intrinsic(_prefetch)
first: Any = intrinsic(_first)
address: Any = intrinsic(_address)
