"""Turns a formula written for tensors into vector instructions, and its gradient too.

The formula is called once, on `Lanes`. Each operation on those emits its instruction, and notes how
a gradient passes back through it, by the conventions of autograd.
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
_CONTRACT = ("contract",)  # As in `compiling.kernel`, NaN and infinity keep their meaning.
_serials = count()
Parent = tuple["Lanes", Callable[["Lanes"], "Lanes"]]


def builtin(builder: Any, name: str, result: Any, arguments: Sequence[Any], like: Any) -> Any:
    """Call one of LLVM's own functions, in its form for the vector type `like`."""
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
    """The outcome of comparing `like` with something."""

    def __init__(self, like: "Lanes", value: Any) -> None:
        self.like, self.value = like, value

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(self.like, self.like.builder.and_(self.value, other.value))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(self.like, self.like.builder.or_(self.value, other.value))

    def choose(self, first: Any, second: Any) -> "Lanes":
        a, b = self.like.lifted(first), self.like.lifted(second)
        value = a.builder.select(self.value, a.value, b.value)
        return a.made(value, (a, lambda g: self.choose(g, 0)), (b, lambda g: self.choose(0, g)))

    def to(self, _: object) -> "Lanes":
        return self.choose(1, 0)


class Lanes(_Traced):
    """The values in a vector register, with those methods of a tensor that formulas need."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.requires_grad = builder, value, False
        self.serial, self.parents = next(_serials), list[Parent]()
        self.dtype = torch.float32 if value.type.element == ir.FloatType() else torch.float64

    def made(self, value: Any, *parents: Parent) -> "Lanes":
        result = Lanes(self.builder, value)
        result.parents = [parent for parent in parents if parent[0].requires_grad]
        result.requires_grad = bool(result.parents)
        return result

    def lifted(self, other: Any) -> "Lanes":
        return other if isinstance(other, Lanes) else self.made(self.value.type(float(other)))

    def detach(self) -> "Lanes":
        return self.made(self.value)

    def __neg__(self) -> "Lanes":
        return self.made(self.builder.fneg(self.value), (self, lambda g: -g))

    def __add__(self, other: Any) -> "Lanes":
        other = self.lifted(other)
        value = self.builder.fadd(self.value, other.value, flags=_CONTRACT)
        return self.made(value, (self, lambda g: g), (other, lambda g: g))

    def __sub__(self, other: Any) -> "Lanes":
        return self + -other

    def __mul__(self, other: Any) -> "Lanes":
        other = self.lifted(other)
        value = self.builder.fmul(self.value, other.value, flags=_CONTRACT)
        return self.made(value, (self, lambda g: g * other), (other, lambda g: g * self))

    def __truediv__(self, other: Any) -> "Lanes":
        other = self.lifted(other)
        ratio = self.made(self.builder.fdiv(self.value, other.value))
        pulls = (self, lambda g: g / other), (other, lambda g: -g * (ratio / other))
        return self.made(ratio.value, *pulls)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Lanes":
        return -self + other

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.lifted(other) / self

    def _compared(self, relation: str, other: Any) -> Mask:
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return Mask(self, compare(relation, self.value, self.lifted(other).value))

    def __lt__(self, other: Any) -> Mask:
        return self._compared("<", other)

    def __le__(self, other: Any) -> Mask:
        return self._compared("<=", other)

    def __gt__(self, other: Any) -> Mask:
        return self._compared(">", other)

    def __ge__(self, other: Any) -> Mask:
        return self._compared(">=", other)

    def __eq__(self, other: Any) -> Mask:  # type: ignore[override]
        return self._compared("==", other)

    def isnan(self) -> Mask:
        return self._compared("!=", self)

    def _builtin(self, name: str) -> Any:
        kind = self.value.type
        return builtin(self.builder, f"llvm.{name}.{{}}", kind, [self.value], kind)

    def square(self) -> "Lanes":
        return self * self

    def sign(self) -> "Lanes":
        return (self > 0).choose(1, (self < 0).choose(-1, 0))

    def abs(self) -> "Lanes":
        return self.made(self._builtin("fabs"), (self, lambda g: g * self.sign()))

    def sqrt(self) -> "Lanes":
        root = self.made(self._builtin("sqrt"))
        return self.made(root.value, (self, lambda g: g / (2 * root)))

    def exp(self) -> "Lanes":
        power = elementary.exp(self.detach())
        return self.made(power.value, (self, lambda g: g * power))

    def log(self) -> "Lanes":
        return self.made(elementary.log(self.detach()).value, (self, lambda g: g / self))

    def sigmoid(self) -> "Lanes":
        share = 1 / (1 + (-self.detach()).exp())
        return self.made(share.value, (self, lambda g: g * (1 - share) * share))

    def digamma(self) -> "Lanes":
        return elementary.digamma(self)

    def relu(self) -> "Lanes":
        return (self <= 0).choose(0, self)

    def clamp(self, min: Any = None, max: Any = None) -> "Lanes":
        result = self if min is None else self._held(self < min, min)
        return result if max is None else result._held(result > max, max)

    def _held(self, beyond: Mask, bound: Any) -> "Lanes":
        return (beyond | bound.isnan() if isinstance(bound, Lanes) else beyond).choose(bound, self)

    def maximum(self, other: "Lanes") -> "Lanes":
        def share(own: Lanes, rival: Lanes) -> Parent:
            return own, lambda g: (own < rival).choose(0, (own == rival).choose(g * 0.5, g))

        larger = ((self > other) | self.isnan()).choose(self, other)
        return self.made(larger.value, share(self, other), share(other, self))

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
) -> list[Lanes]:
    """The gradients of the `wanted` inputs, given those of the formula's results."""
    for k in wanted:
        inputs[k].requires_grad = True
    with torch.enable_grad():
        results = formula(*inputs)
    totals: dict[int, Lanes] = {}
    waiting: list[tuple[int, Lanes]] = []

    def pass_to(node: Lanes, grad: Lanes) -> None:
        if node.serial not in totals:
            heapq.heappush(waiting, (-node.serial, node))
        totals[node.serial] = grad + totals[node.serial] if node.serial in totals else grad

    for result, grad in zip(results, grads, strict=True):
        pass_to(result, grad)
    while waiting:  # Latest first, so each total is complete when its turn comes.
        _, node = heapq.heappop(waiting)
        for parent, pull in node.parents:
            pass_to(parent, pull(totals[node.serial]))
    return [totals.get(inputs[k].serial, inputs[k].lifted(0)) for k in wanted]
