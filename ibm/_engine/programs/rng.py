"""Random numbers that are a pure function of the seed, the time, the fish, its turn and what they are for."""

import hashlib
import math

from ibm._engine import tile
from ibm._formula.draws import DISTRIBUTIONS
from ibm._formula.tree import Draw
from ibm._jit.vector import maths
from ibm._jit.vector.graph import Value, as_bits, as_real, indicator, select, service, slot
from ibm._scenario.path import GOLDEN, mix

_TURN_STRIDE = 0xD1342543DE82EF95
_FIRST_TURN = 0x4330000000000000 * _TURN_STRIDE % 2**64  # turns count on from the bits of 2^52


def whole(number: Value) -> Value:
    """A whole number below 2^52, as bits."""
    return as_bits(number + 2.0**52) & (2**52 - 1)


def share_of(bits: Value) -> Value:
    """A number strictly between 0 and 1 from the top 52 bits."""
    return as_real((bits >> 12) | 0x3FF0000000000000) - (1 - 2.0**-53)


class CounterRng:
    """SplitMix64, read at a place that the lane, the time and a label give."""

    def __init__(self, state: Value) -> None:
        self._state = state

    @classmethod
    def of(cls, identity: Value, turn: Value) -> "CounterRng":
        salt = mix(mix(as_bits(slot(tile.SEED)) ^ mix(as_bits(slot(tile.NOW)))) + as_bits(slot(tile.PURPOSE)))
        count = as_bits(turn + 2.0**52) & 0xFFFFFFFF  # a short factor, which AVX2 multiplies faster
        return cls(identity * GOLDEN + (salt + _FIRST_TURN) + count * _TURN_STRIDE)

    def bits(self, label: str) -> Value:
        return mix(self._state + int.from_bytes(hashlib.sha256(label.encode()).digest()[:8], "little"))

    def uniform(self, label: str) -> Value:
        return share_of(self.bits(label))

    def exponential(self, label: str) -> Value:
        return -maths.log_of_positive(self.uniform(label), terms=4)

    def normal(self, label: str) -> Value:
        return maths.normal_quantile(self.uniform(label))

    def sign(self, label: str) -> Value:
        return as_real((self.bits(label) & 2**63) | 0x3FF0000000000000)

    def spare_sign(self, label: str) -> Value:
        """From the last bit, which a number of the same label leaves unused. That saves a hash."""
        return as_real((self.bits(label) << 63) | 0x3FF0000000000000)

    def rounded(self, number: Value, label: str) -> Value:
        """Down or up at random, keeping the mean."""
        if number.op == "constant" and number.detail.is_integer():
            return number
        return maths.floor(number) + indicator(self.uniform(label) < number - maths.floor(number))

    def draw(self, node: Draw, args: list[Value], wanted: Value) -> Value:
        label = f"draw {node.label}"
        if node.name not in tile.SAMPLERS:
            return quantile(node, self.uniform(label), args)
        is_valid = DISTRIBUTIONS[node.name].is_valid(*args) & (abs(args[0]) + abs(args[-1]) < math.inf)
        sample = service(tile.SAMPLERS[node.name], wanted & is_valid, args[0], args[-1], as_real(self.bits(label)))
        return select(is_valid, sample, math.nan)


def quantile(node: Draw, share: Value, args: list[Value]) -> Value:
    """As `ibm._formula.draws.quantile`, for the distributions that need no sampler."""
    match node.name:
        case "uniform":
            value = args[0] + share * (args[1] - args[0])
        case "exponential":
            value = -args[0] * maths.log_of_positive(1 - share)
        case "bernoulli":
            value = indicator(share > 1 - args[0])
        case _:
            value = args[0] + args[1] * maths.normal_quantile(share)
            value = maths.exp(value) if node.name == "lognormal" else value
    return select(DISTRIBUTIONS[node.name].is_valid(*args), value, math.nan)
