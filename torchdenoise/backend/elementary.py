"""Elementary functions of `Lanes` by series expansion, as the C maths library is not vectorised.

They are accurate to a few units in the last place. Denormal numbers are treated as the smallest
normal number, and `exp` overflows early by a factor of √2.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from llvmlite import ir


class _Format(NamedTuple):
    bits: int
    mantissa: int
    bias: int
    exp_terms: int
    log_terms: int
    digamma_shift: int


_FORMATS = {
    torch.float32: _Format(32, 23, 127, 8, 5, 3),
    torch.float64: _Format(64, 52, 1023, 14, 11, 11),
}
# ln(2) is split into two parts, so that integer multiples of the first are exact.
_LN2_HEAD, _LN2_TAIL = 0.693359375, -2.121944400546905827679e-4
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730


def _series(x: Any, coefficients: Sequence[float]) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = x * total + coefficient
    return total


def _bits(x: Any) -> Any:
    integers = ir.VectorType(ir.IntType(_FORMATS[x.dtype].bits), x.value.type.count)
    return x.builder.bitcast(x.value, integers)


def exp(x: Any) -> Any:
    """Compute exp(x) as 2ⁿ·exp(r), with r within ±ln(2)/2."""
    fmt, builder = _FORMATS[x.dtype], x.builder
    x = x.clamp(-fmt.bias * math.log(2), (fmt.bias + 1) * math.log(2))
    # Adding this rounds to an integer, and leaves the exponent of 2ⁿ in the lowest bits.
    shift = 1.5 * 2**fmt.mantissa + fmt.bias
    rounded = x * (1 / math.log(2)) + shift
    n, bits = rounded - shift, _bits(rounded)
    power = x.new_node(builder.bitcast(builder.shl(bits, bits.type(fmt.mantissa)), x.value.type))
    remainder = x - n * _LN2_HEAD - n * _LN2_TAIL
    return _series(remainder, [1 / math.factorial(k) for k in range(fmt.exp_terms)]) * power


def log(x: Any) -> Any:
    """Compute ln(x) as n·ln(2) + 2·artanh((m − 1)/(m + 1)), for x = 2ⁿ·m and √½ ≤ m < √2."""
    fmt, builder, bits = _FORMATS[x.dtype], x.builder, _bits(x)
    mantissa_bits = bits.type(fmt.mantissa)
    n = builder.ashr(builder.sub(bits, _bits(x.as_lanes(math.sqrt(0.5)))), mantissa_bits)
    m = x.new_node(builder.bitcast(builder.sub(bits, builder.shl(n, mantissa_bits)), x.value.type))
    ratio = (m - 1) / (m + 1)
    series = _series(ratio * ratio, [2 / (2 * k + 1) for k in range(fmt.log_terms)])
    regular = ratio * series + x.new_node(builder.sitofp(n, x.value.type)) * math.log(2)
    special = (x == 0).choose(-math.inf, math.nan)
    return (x > 0).choose((x == math.inf).choose(x, regular), special)


def digamma(x: Any) -> Any:
    """Compute ψ(x) for x > 0 from the asymptotic series at x + steps and the recurrence for ψ."""
    steps = _FORMATS[x.dtype].digamma_shift
    inverse = 1 / (x + steps)
    terms = [0, *[number / (2 * k) for k, number in enumerate(_BERNOULLI, 1)]]
    asymptotic = (x + steps).log() - 0.5 * inverse - _series(inverse * inverse, terms)
    return asymptotic - sum([1 / (x + k) for k in range(steps)])
