"""Translation of a tensor formula, and of its gradient, into vector (SIMD) instructions.

The formula is called once, with `Lanes` in place of tensors. Each operation emits its instruction
and records its backward function, following the conventions of autograd.
"""

import heapq
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import torch
from llvmlite import ir
from numba.core import cgutils

from . import elementary

LANES = 16
_CONTRACT = ("contract",)  # As in `compiling.kernel`, NaN and infinity are preserved.
_serials = count()
Parent = tuple["Lanes", Callable[["Lanes"], "Lanes"]]


def builtin(builder: Any, name: str, result: Any, arguments: Sequence[Any], like: Any) -> Any:
    """Call the overload of an LLVM intrinsic for the vector type `like`."""
    name = name.format(f"v{like.count}{like.element.intrinsic_name}")
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def splat(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), lanes)(None))


class _Traced:
    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any, kwargs: Any = None) -> Any:
        name = "choose" if function is torch.where else function.__name__
        return getattr(args[0], name)(*args[1:], **(kwargs or {}))

    def __bool__(self) -> bool:
        raise TypeError("a pointwise formula cannot branch on values; use torch.where")


class Mask(_Traced):
    """The boolean result of a comparison with `like`. `choose` corresponds to `torch.where`."""

    def __init__(self, like: "Lanes", value: Any) -> None:
        self.like, self.value = like, value

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(self.like, self.like.builder.and_(self.value, other.value))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(self.like, self.like.builder.or_(self.value, other.value))

    def choose(self, first: Any, second: Any) -> "Lanes":
        a, b = self.like.as_lanes(first), self.like.as_lanes(second)
        value = a.builder.select(self.value, a.value, b.value)
        return a.new_node(value, (a, lambda g: self.choose(g, 0)), (b, lambda g: self.choose(0, g)))

    def to(self, _: object) -> "Lanes":
        return self.choose(1, 0)


class Lanes(_Traced):
    """The values in a vector register, with the tensor methods that formulas need."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.requires_grad = builder, value, False
        self.serial, self.parents = next(_serials), list[Parent]()
        self.dtype = torch.float32 if value.type.element == ir.FloatType() else torch.float64

    def new_node(self, value: Any, *parents: Parent) -> "Lanes":
        result = Lanes(self.builder, value)
        result.parents = [parent for parent in parents if parent[0].requires_grad]
        result.requires_grad = bool(result.parents)
        return result

    def as_lanes(self, other: Any) -> "Lanes":
        return other if isinstance(other, Lanes) else self.new_node(self.value.type(float(other)))

    def detach(self) -> "Lanes":
        return self.new_node(self.value)

    def __neg__(self) -> "Lanes":
        return self.new_node(self.builder.fneg(self.value), (self, lambda g: -g))

    def __add__(self, other: Any) -> "Lanes":
        other = self.as_lanes(other)
        value = self.builder.fadd(self.value, other.value, flags=_CONTRACT)
        return self.new_node(value, (self, lambda g: g), (other, lambda g: g))

    def __sub__(self, other: Any) -> "Lanes":
        return self + -other

    def __mul__(self, other: Any) -> "Lanes":
        other = self.as_lanes(other)
        value = self.builder.fmul(self.value, other.value, flags=_CONTRACT)
        return self.new_node(value, (self, lambda g: g * other), (other, lambda g: g * self))

    def __truediv__(self, other: Any) -> "Lanes":
        other = self.as_lanes(other)
        ratio = self.new_node(self.builder.fdiv(self.value, other.value))
        inputs = (self, lambda g: g / other), (other, lambda g: -g * (ratio / other))
        return self.new_node(ratio.value, *inputs)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Lanes":
        return -self + other

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.as_lanes(other) / self

    def _compare(self, relation: str, other: Any) -> Mask:
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return Mask(self, compare(relation, self.value, self.as_lanes(other).value))

    def __lt__(self, other: Any) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Any) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Any) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Any) -> Mask:
        return self._compare(">=", other)

    def __eq__(self, other: Any) -> Mask:  # type: ignore[override]
        return self._compare("==", other)

    def isnan(self) -> Mask:
        return self._compare("!=", self)

    def _builtin(self, name: str) -> Any:
        vector = self.value.type
        return builtin(self.builder, f"llvm.{name}.{{}}", vector, [self.value], vector)

    def square(self) -> "Lanes":
        return self * self

    def sign(self) -> "Lanes":
        return (self > 0).choose(1, (self < 0).choose(-1, 0))

    def abs(self) -> "Lanes":
        return self.new_node(self._builtin("fabs"), (self, lambda g: g * self.sign()))

    def sqrt(self) -> "Lanes":
        root = self.new_node(self._builtin("sqrt"))
        return self.new_node(root.value, (self, lambda g: g / (2 * root)))

    def exp(self) -> "Lanes":
        power = elementary.exp(self.detach())
        return self.new_node(power.value, (self, lambda g: g * power))

    def log(self) -> "Lanes":
        return self.new_node(elementary.log(self.detach()).value, (self, lambda g: g / self))

    def sigmoid(self) -> "Lanes":
        result = 1 / (1 + (-self.detach()).exp())
        return self.new_node(result.value, (self, lambda g: g * (1 - result) * result))

    def digamma(self) -> "Lanes":
        return elementary.digamma(self)

    def relu(self) -> "Lanes":
        return (self <= 0).choose(0, self)

    def clamp(self, min: Any = None, max: Any = None) -> "Lanes":
        result = self if min is None else self._clamp_to(self < min, min)
        return result if max is None else result._clamp_to(result > max, max)

    def _clamp_to(self, outside: Mask, bound: Any) -> "Lanes":
        use_bound = outside | bound.isnan() if isinstance(bound, Lanes) else outside
        return use_bound.choose(bound, self)

    def maximum(self, other: "Lanes") -> "Lanes":
        def backward_to(a: Lanes, b: Lanes) -> Parent:
            return a, lambda g: (a < b).choose(0, (a == b).choose(g * 0.5, g))

        larger = ((self > other) | self.isnan()).choose(self, other)
        return self.new_node(larger.value, backward_to(self, other), backward_to(other, self))

    def minimum(self, other: "Lanes") -> "Lanes":
        return -(-self).maximum(-other)

    def addcmul(self, first: Any, second: Any, value: float = 1) -> "Lanes":
        return self + first * second * value

    def lerp(self, end: Any, weight: Any) -> "Lanes":
        return self + weight * (end - self)


def backpropagate(
    formula: Callable[..., Sequence[Lanes]],
    inputs: Sequence[Lanes],
    grads: Sequence[Lanes],
    wanted: Sequence[int],
) -> tuple[Sequence[Lanes], list[Lanes]]:
    """Return the results and, given their `grads`, the gradients of the inputs in `wanted`."""
    for k in wanted:
        inputs[k].requires_grad = True
    with torch.enable_grad():
        results = formula(*inputs)
    totals: dict[int, Lanes] = {}
    pending: list[tuple[int, Lanes]] = []

    def accumulate(node: Lanes, grad: Lanes) -> None:
        if node.serial not in totals:
            heapq.heappush(pending, (-node.serial, node))
        totals[node.serial] = grad + totals[node.serial] if node.serial in totals else grad

    for result, grad in zip(results, grads, strict=True):
        accumulate(result, grad)
    while pending:  # Visit nodes in reverse order of creation, so that each total is complete.
        _, node = heapq.heappop(pending)
        for parent, backward in node.parents:
            accumulate(parent, backward(totals[node.serial]))
    return results, [totals.get(inputs[k].serial, inputs[k].as_lanes(0)) for k in wanted]
