"""Elementary functions without branches, good to a few units in the last place. Only a huge angle calls a library."""

import math
from collections.abc import Sequence

from ibm._jit.vector.graph import (
    INFINITY,
    ONE,
    Operand,
    Value,
    as_bits,
    as_real,
    at_most,
    clip,
    constant,
    from_library,
    intrinsic,
    select,
)

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, and leaves that number in the low bits
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # in two parts, the first with its low bits zero
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_LARGEST_ANGLE = 2.0**26  # up to here, whole multiples of those parts are exact
_LONGEST_PRODUCT = 16

# Acklam's rational approximations to the normal quantile, lowest power first.
_CENTRE = (
    (
        2.506628277459239,
        -30.66479806614716,
        138.3577518672690,
        -275.9285104469687,
        220.9460984245205,
        -39.69683028665376,
    ),
    (1.0, -13.28068155288572, 66.80131188771972, -155.6989798598866, 161.5858368580409, -54.47609879822406),
)
_TAIL = (
    (
        2.938163982698783,
        4.374664141464968,
        -2.549732539343734,
        -2.400758277161838,
        -0.3223964580411365,
        -0.007784894002430293,
    ),
    (1.0, 3.754408661907416, 2.445134137142996, 0.3224671290700398, 0.007784695709041462),
)
_TAIL_SHARE = 0.02425


def fused(a: Operand, b: Operand, c: Operand) -> Value:
    """a b + c."""
    return intrinsic("fmuladd", a, b, c)


def sqrt(x: Value) -> Value:
    return intrinsic("sqrt", x)


def floor(x: Value) -> Value:
    return intrinsic("floor", x)


def polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    """By Estrin's scheme, whose terms do not wait for one another. The lowest power comes first."""
    if len(coefficients) == 1:
        return constant(coefficients[0])
    pairs = [fused(high, x, low) for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return polynomial(x * x, [*pairs, *coefficients[2 * len(pairs) :]])


def exp(x: Value) -> Value:
    x = clip(x, -746, 710)
    rounded = fused(x, 1 / math.log(2), _ROUNDER + 2046)  # its low bits hold the sum of two biased exponents
    doublings = rounded - (_ROUNDER + 2046)
    rest = fused(doublings, -_LN2[1], fused(doublings, -_LN2[0], x))
    half = as_bits(rounded) >> 1  # two factors, so that neither overflows before the result
    series = polynomial(rest, [1 / math.factorial(power) for power in range(13)])
    return series * as_real(half << 52) * as_real((as_bits(rounded) - half) << 52)


def rough_exp(x: Value) -> Value:
    """For bounds on rates, at half the cost: good to 1e-8, and from exp(−708) to exp(709) only."""
    x = clip(x, -708, 709)
    rounded = fused(x, 1 / math.log(2), _ROUNDER + 1023)
    rest = fused(rounded - (_ROUNDER + 1023), -math.log(2), x)
    return polynomial(rest, [1 / math.factorial(power) for power in range(8)]) * as_real(as_bits(rounded) << 52)


def log_of_positive(x: Value, terms: int = 10) -> Value:
    """The logarithm of a finite number that is not below 1e-307. Each term gives a digit and a half."""
    exponent = (as_bits(x) + 0x00095F619980C433) >> 52  # biased, and such that the rest lies in [√½, √2)
    rest = as_real(as_bits(x) - ((exponent - 1023) << 52))
    doublings = as_real(exponent | 0x4330000000000000) - (2.0**52 + 1023)
    ratio = (rest - 1) / (rest + 1)
    series = polynomial(ratio * ratio, [2 / (2 * power + 1) for power in range(terms)])
    return fused(doublings, math.log(2), ratio * series)


def log(x: Value) -> Value:
    tiny = x < 1e-300
    result = log_of_positive(select(tiny, x * 2.0**100, x)) - select(tiny, 100 * math.log(2), 0)
    special = select(x.equals(0), -math.inf, select(x > 0, x, math.nan))
    return select((x > 0) & (x < INFINITY), result, special)


def power(x: Value, y: Value) -> Value:
    if y.op == "constant" and y.detail.is_integer() and abs(y.detail) <= _LONGEST_PRODUCT:
        product = _product(x, int(abs(y.detail)))
        return product if y.detail >= 0 else 1 / product
    if y.is_constant(0.5):
        return sqrt(x)
    size = select(abs(x).equals(1), 1, exp(y * log(abs(x))))
    signed = select(floor(y).equals(y), select(floor(y * 0.5).equals(y * 0.5), size, -size), math.nan)
    return select(y.equals(0), 1, select(x < 0, signed, size))


def _product(x: Value, times: int) -> Value:
    if times < 2:
        return x if times else ONE
    square = _product(x * x, times // 2)
    return square * x if times % 2 else square


def sin(x: Value) -> Value:
    return from_library("sin", abs(x) > _LARGEST_ANGLE, x, _wave(x, 0.0))


def cos(x: Value) -> Value:
    return from_library("cos", abs(x) > _LARGEST_ANGLE, x, _wave(x, 0.5))


def _wave(x: Value, lead: float) -> Value:
    """sin(x + lead π)."""
    half_turns = floor(fused(x, 1 / math.pi, lead + 0.5))
    for part in _PI:
        x = fused(half_turns - lead, -part, x)
    series = x * polynomial(x * x, [(-1) ** power / math.factorial(2 * power + 1) for power in range(11)])
    return clip(select(floor(half_turns * 0.5).equals(half_turns * 0.5), series, -series), -1, 1)


def tanh(x: Value) -> Value:
    series = x * polynomial(x * x, [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925])
    return select(abs(x) < 0.05, series, 1 - 2 / (exp(2 * x) + 1))


def normal_quantile(share: Value) -> Value:
    """For a share strictly between 0 and 1; the relative error is below 1.2e-9."""
    offset = share - 0.5
    outer = at_most(share, 1 - share)
    depth = sqrt(-2 * log_of_positive(outer, terms=6))
    in_tail = outer < _TAIL_SHARE
    tail_top, tail_bottom = (polynomial(depth, part) for part in _TAIL)
    top, bottom = (polynomial(offset * offset, part) for part in _CENTRE)
    top = select(in_tail, select(offset < 0, tail_top, -tail_top), top * offset)
    return top / select(in_tail, tail_bottom, bottom)
