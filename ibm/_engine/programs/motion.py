"""dX = drift dt + noise dW, for a fish's traits and for the environment, while no formula jumps.

The drift takes a classical Runge-Kutta step through the noise's own half-way point, and the noise a derivative-free
step of weak order 2 (after Kloeden and Platen 1992, section 15.1). Walls push back by as much as a Brownian bridge
between the two ends would have gone through them (Lépingle 1995).
"""

import math
from collections.abc import Mapping, Sequence

from ibm._engine.programs.context import Checks, EvaluationContext
from ibm._engine.programs.movers import Mover, Noises, State
from ibm._engine.programs.rng import CounterRng
from ibm._engine.programs.shared_noise import mean_over_noise, root_mean_square_over_noise
from ibm._engine.programs.vanishing_noise import BesselStep, Edge
from ibm._formula.derivatives import ZERO as NO_SLOPE, derivative
from ibm._formula.tree import Call, Kind, Node, Symbol, symbols, walk
from ibm._jit.vector.graph import FALSE, TRUE, ZERO, Value, any_of, at_least, at_most, is_finite, select
from ibm._jit.vector.maths import sqrt

_NEAR = 3.0  # standard deviations of a step's noise from a wall
_IMPLICIT_ROUNDS = 3  # of iteration, to find the drift at the place to which that drift leads
_PARTIAL = ("sqrt", "log", "log10", "^", "/")  # the functions that have no value for some arguments
Shocks = Mapping[Node, tuple[Value, Value]]


class Motion:
    """One move from the context's time to `end`, in which the switches in `held` keep these values.

    `shocks` gives, for each noisy mover, W's rise over the move and over its first half, both divided by √length.
    In the lanes that `unwalled` gives for a mover, something else stops it before its wall does.
    """

    def __init__(
        self,
        context: EvaluationContext,
        movers: Sequence[Mover],
        end: Value,
        rng: CounterRng,
        shocks: Shocks | None = None,
        held: Mapping[Node, Value] | None = None,
        unwalled: Mapping[Node, Value] | None = None,
    ) -> None:
        self._context = context
        self._movers = movers
        self._end = end
        self._rng = rng
        self._held = held or {}
        self._unwalled = unwalled or {}
        self._noises = Noises(context, movers)
        self._noisy = self._noises.movers
        self._length = end - context.time
        self._root = sqrt(self._length)
        self._middle = context.time + 0.5 * self._length
        self.start: State = {mover.symbol: context(mover.symbol) for mover in movers}
        self._spread: State = {mover.symbol: self._noise(context, mover) * self._root for mover in self._noisy}
        self.first = self._drifts(context)
        shocks = self._own_shocks() if shocks is None else shocks
        whole = {symbol: rise for symbol, (rise, _) in shocks.items()}
        self.bessel = self._bessel_steps(whole)
        self.jolts = self._jolts(self._following_bessel(whole))
        self._unpushed = [mover for mover in self._noisy if self._needs_no_push(mover)]
        self._mean, self._last = self._runge_kutta({key: self._spread[key] * half for key, (_, half) in shocks.items()})

    def check(self, checks: Checks, where: Value = TRUE) -> None:
        for mover in self._movers:
            checks.finite(mover.drift, self.first[mover.symbol], where)
            if mover.is_noisy:  # at an edge, rounding can take a root below 0
                checks.finite(mover.noise, self._context(mover.noise.node), where & ~self._in_layer(mover.symbol))
        for mover in self._movers:
            checks.finite(mover.drift, self._mean[mover.symbol], where)

    def free(self) -> State:
        """Where the movers would end if there were no walls."""
        return self._with_bessel(self._displaced(self.start, self._mean, self.jolts, 1.0), 1.0)

    def result(self) -> State:
        """The bridge is exact only for a constant drift, so near a wall it takes the drift at the wall.

        The rest, which vanishes there, acts for half a step before it and half a step after (Strang splitting).
        """
        start = dict(self.start)
        drifts = dict(self._mean)
        near: dict[Mover, tuple[Value, Value]] = {}
        for mover in self._noisy:
            if not mover.walls or mover.symbol not in symbols(mover.drift.node):
                continue
            own = mover.symbol
            wall = self._nearest_wall(mover)
            at_wall = self._drift(self._context.at(self._middle, {own: wall}), mover)
            is_near = (abs(start[own] - wall) < _NEAR * abs(self._spread[own])) & is_finite(at_wall)
            is_near &= ~self._is_unwalled(own)
            near[mover] = is_near, at_wall
            early = select(is_near, 0.5 * self._length * (self.first[own] - at_wall), 0)
            start[own], drifts[own] = mover.inside(start[own] + early), select(is_near, at_wall, drifts[own])
        state = self._moved(drifts, self.jolts, 1.0, start)
        late: State = {mover.symbol: self._late_move(mover, state, *near[mover]) for mover in near}
        return self._inside({symbol: value + late.get(symbol, ZERO) for symbol, value in state.items()})

    def _late_move(self, mover: Mover, state: State, is_near: Value, at_wall: Value) -> Value:
        """By the drift at the move's end, less that at the wall."""
        own = mover.symbol
        duration = 0.5 * self._length
        if mover not in self._unpushed:
            return select(is_near, duration * (self._last[own] - at_wall), 0)
        move = ZERO
        for _ in range(_IMPLICIT_ROUNDS):
            end = self._context.at(self._end, state | {own: mover.inside(state[own] + move)})
            move = duration * (self._drift(end, mover) - at_wall)
        return select(is_near, move, 0)

    def _needs_no_push(self, mover: Mover) -> bool:
        """Whether its stages may just stop at a wall: no other drift reads it, and near one its own takes none."""
        own = mover.symbol
        others = [other.drift.node for other in self._movers if other is not mover]
        partial = [part for part in walk(mover.drift.node) if isinstance(part, Call) and part.name in _PARTIAL]
        is_plain = not (self._noises.are_correlated or self.bessel or self._unwalled or self._held)
        return is_plain and own not in symbols(*others, *partial)

    def _own_shocks(self) -> Shocks:
        """A two-point bridge is enough for the half-way point in a weak scheme."""
        whole = self._noises.draw(self._rng.normal, "noise")
        bridge = self._noises.draw(self._rng.spare_sign, "noise")
        return {symbol: (whole[symbol], 0.5 * (whole[symbol] + bridge[symbol])) for symbol in whole}

    def _runge_kutta(self, halfway: State) -> tuple[State, State]:
        """The mean drifts over the move, and those at its end."""
        context = self._context
        first = self.first
        second = self._drifts(context.at(self._middle, self._stage(first, halfway, 0.5)))
        third = self._drifts(context.at(self._middle, self._stage(second, halfway, 0.5)))
        fourth = self._drifts(context.at(self._end, self._stage(third, self.jolts, 1.0)))
        return {key: (first[key] + 2 * (second[key] + third[key]) + fourth[key]) * (1 / 6) for key in first}, fourth

    def _drifts(self, context: EvaluationContext) -> State:
        return {mover.symbol: self._drift(context, mover) for mover in self._movers}

    def _drift(self, context: EvaluationContext, mover: Mover) -> Value:
        return mean_over_noise(context, mover.drift.node, self._with_switches_held)

    def _noise(self, context: EvaluationContext, mover: Mover) -> Value:
        return root_mean_square_over_noise(context, mover.noise.node, self._with_switches_held, self._middle)

    def _with_switches_held(self, context: EvaluationContext, node: Node) -> Value:
        """A branch of `where` need have no value beyond its switch. There the formula is taken as it is written."""
        value = context.knowing(self._held)(node)
        parts = list(walk(node))
        is_partial = any(isinstance(part, Call) and part.name in _PARTIAL for part in parts)
        is_held = any(part in self._held for part in parts)
        return select(is_finite(value), value, context(node)) if is_held and is_partial else value

    def _bessel_steps(self, shocks: State) -> dict[Node, BesselStep]:
        edges = [Edge(self._context, mover) for mover in self._noisy if mover.roots]
        guess = self._displaced(self.start, self.first, {key: self._spread[key] * shocks[key] for key in shocks}, 1.0)
        guess = {mover.symbol: mover.inside(guess[mover.symbol]) for mover in self._movers}
        guess |= {edge.mover.symbol: edge.inside(guess[edge.mover.symbol]) for edge in edges}
        later = self._context.at(self._end, guess)
        return {edge.mover.symbol: BesselStep(edge, self._context, later, self._rng) for edge in edges}

    def _in_layer(self, symbol: Node) -> Value:
        return self.bessel[symbol].applies if symbol in self.bessel else FALSE

    def _is_unwalled(self, symbol: Node) -> Value:
        return any_of([self._unwalled.get(symbol, FALSE), self._in_layer(symbol)])

    def _following_bessel(self, shocks: State) -> State:
        """A Bessel step draws its own noise, so the noises that are correlated with it must follow that."""
        followed = dict(shocks)
        for own, step in self.bessel.items() if self._noises.are_correlated else ():
            rise = select(self._spread[own] < 0, -step.shock, step.shock)
            change = select(step.applies, rise - shocks[own], 0)
            for other in self._noisy:
                followed[other.symbol] += self._noises.correlation(step.edge.mover, other) * change
        return followed

    def _jolts(self, shocks: State) -> State:
        """Each noisy mover's ∫ noise dW."""
        signs, other_signs = (self._noises.draw(self._rng.sign, label) for label in ("support", "area"))
        ahead = self._displaced(self.start, self.first, {}, 1.0)
        offsets = {symbol: self._spread[symbol] * signs[symbol] for symbol in shocks}
        jolts: State = {}
        for mover in self._noisy:
            own = mover.symbol
            reads = self._changing_symbols(mover.noise.node)
            plain = jolts[own] = self._spread[own] * shocks[own]
            if not reads:
                continue
            up, down = self._either_side(mover, self._end, ahead, offsets)
            jolt = 0.5 * plain + 0.25 * (up + down) * shocks[own]
            for cause in (cause for cause in self._noisy if cause.symbol in reads):
                other = cause.symbol
                up, down = self._either_side(mover, self._context.time, self.start, {other: self._spread[other]})
                area = (signs[other] * other_signs[own] - signs[own] * other_signs[other]) * math.sqrt(0.5)
                product = shocks[other] * shocks[own] - self._noises.correlation(mover, cause)
                jolt += 0.25 * (up - down) * (product + area)
            jolts[own] = select(is_finite(jolt), jolt, plain)  # a support point may lie where the formula fails
        return jolts | self._jolts_in_layers(jolts, shocks)

    def _jolts_in_layers(self, jolts: State, shocks: State) -> State:
        """Support points say nothing about a noise that reads a mover at its edge: it is taken half-way instead."""
        halfway = self._context.at(self._middle, self._inside(self._displaced(self.start, self.first, {}, 0.5)))
        changed: State = {}
        for mover in self._noisy:
            own = mover.symbol
            reads = symbols(mover.noise.node)
            is_rough = any_of(self._in_layer(symbol) for symbol in self.bessel if symbol in reads and symbol != own)
            changed[own] = select(is_rough, self._noise(halfway, mover) * self._root * shocks[own], jolts[own])
            if step := self.bessel.get(own):
                beyond_drift = step.end - self.start[own] - self.first[own] * self._length
                changed[own] = select(step.applies, beyond_drift, changed[own])
        return changed

    def _changing_symbols(self, node: Node) -> set[Symbol]:
        """What the formula reads, other than through a held switch, that can change within the move."""
        if node in self._held:
            return set()
        if isinstance(node, Symbol):
            is_still = node.kind is Kind.TRAIT and node not in self._context.memory.moving
            return set() if is_still or node.kind is Kind.PARAMETER else {node}
        return {symbol for arg in getattr(node, "args", ()) for symbol in self._changing_symbols(arg)}

    def _either_side(self, mover: Mover, time: Value, centre: State, offsets: State) -> list[Value]:
        """The mover's noise × √length at the centre plus and minus the offsets."""
        sides = [{key: value + sign * offsets.get(key, ZERO) for key, value in centre.items()} for sign in (1, -1)]
        return [self._continued_noise(mover, time, side) * self._root for side in sides]

    def _continued_noise(self, mover: Mover, time: Value, state: State) -> Value:
        """Beyond the mover's own wall its noise goes on straight, as a free move must know nothing of the wall."""
        own = mover.symbol
        inside = self._inside(state)
        context = self._context.at(time, inside)
        slope = derivative(mover.noise.node, own)
        if slope == NO_SLOPE or not mover.walls:
            return self._noise(context, mover)
        rise = context.knowing(self._held)(slope) * (state[own] - inside[own])
        return self._noise(context, mover) + select(is_finite(rise), rise, 0)

    def _displaced(self, starts: State, drifts: State, jolts: State, share: float) -> State:
        length = self._length if share == 1 else share * self._length
        return {key: start + drifts[key] * length + jolts.get(key, ZERO) for key, start in starts.items()}

    def _inside(self, state: State) -> State:
        inside: State = {mover.symbol: mover.inside(state[mover.symbol]) for mover in self._movers}
        return inside | {symbol: step.edge.inside(inside[symbol]) for symbol, step in self.bessel.items()}

    def _with_bessel(self, state: State, share: float) -> State:
        for symbol, step in self.bessel.items():
            on_the_way = step.end if share == 1 else self.start[symbol] + share * (step.end - self.start[symbol])
            state[symbol] = select(step.applies, on_the_way, state[symbol])
        return state

    def _stage(self, drifts: State, jolts: State, share: float) -> State:
        free = self._displaced(self.start, drifts, jolts, share)
        stopped = {mover.symbol: mover.inside(free[mover.symbol]) for mover in self._unpushed}
        return self._moved(drifts, jolts, share) | stopped

    def _moved(self, drifts: State, jolts: State, share: float, starts: State | None = None) -> State:
        """The movers after this share of the move. A wall pushes along the covariance times its normal."""
        starts = starts or self.start
        state = self._displaced(starts, drifts, jolts, share)
        for mover in (mover for mover in self._noisy if mover.walls):
            own = mover.symbol
            push = select(self._is_unwalled(own), 0, self._push(mover, starts[own], state[own], share))
            state[own] += push
            for other in self._noisy if self._noises.are_correlated else ():
                if other is not mover:
                    slant = self._noises.correlation(mover, other) * self._spread[other.symbol] / self._spread[own]
                    state[other.symbol] += select(self._spread[own].equals(0) | push.equals(0), 0, slant * push)
        return self._inside(self._with_bessel(state, share))

    def _nearest_wall(self, mover: Mover) -> Value:
        assert mover.walls
        (lower, upper) = mover.walls
        start = self.start[mover.symbol]
        return select(start - lower < upper - start, lower, upper)

    def _push(self, mover: Mover, start: Value, free: Value, share: float) -> Value:
        assert mover.walls
        (lower, upper) = mover.walls
        spread = self._spread[mover.symbol]
        depth = (2 * share) * bridge_depth(self._rng, mover.symbol)
        excursion = 0.5 * sqrt((free - start) * (free - start) + spread * spread * depth)
        centre = 0.5 * (start + free)
        push = at_least(lower - (centre - excursion), 0) - at_least(centre + excursion - upper, 0)
        if mover.symbol not in self._changing_symbols(mover.noise.node):
            return push
        bent = self._push_in_varying_noise(mover, start, free, depth)
        return select(is_finite(bent), bent, push)

    def _push_in_varying_noise(self, mover: Mover, start: Value, free: Value, depth: Value) -> Value:
        """The push of the nearest wall, in the coordinate in which the noise is constant (Lamperti's).

        Near the wall the move's variance is taken as v + c × distance, so the distance is √v z + c z² / 4.
        """
        assert mover.walls
        own = mover.symbol
        wall = self._nearest_wall(mover)
        inward = select(wall.equals(mover.walls[0]), 1, -1)
        spread = abs(self._spread[own])
        probe = at_most(at_least(abs(self.start[own] - wall), spread), mover.walls[1] - mover.walls[0])
        at_wall, at_probe = (
            abs(self._noise(self._context.at(self._middle, {own: place}), mover)) * self._root
            for place in (wall, mover.inside(wall + inward * probe))
        )
        slope = (at_probe * at_probe - at_wall * at_wall) / probe
        first, last = (
            2 * distance / (at_wall + sqrt(at_least(at_wall * at_wall + slope * distance, 0)))
            for distance in ((start - wall) * inward, (free - wall) * inward)
        )
        push = at_least(0.5 * (sqrt((last - first) * (last - first) + depth) - first - last), 0)
        height = last + push
        pushed = at_least(height * (at_wall + 0.25 * slope * height), 0)
        return select(push > 0, wall + inward * pushed - free, select(push.equals(0), 0, math.nan))


def bridge_depth(rng: CounterRng, symbol: Symbol) -> Value:
    """A bridge reaches what lies a and b standard deviations from its ends if 2 a b is less than this.

    The walls and the levels of a trait share the number, so that a path which reaches one has passed all nearer ones.
    """
    return rng.exponential(f"wall {symbol.name}")
