"""The differences between states that are solved in place of their values.

With T the change of state at a knock-in, the layer of a state s is U(s) = Π (1 − T) V(s), over the T that change it.
For one flag those are the value once knocked in, and what the product is worth more while it is not. The second ends
at the level, so a continuous one can be the edge of its grid; and often neither needs the other.
"""

from typing import NamedTuple

from ..contracts.claims import EVERYWHERE, Box
from ..errors import InputError
from ..support import limits
from .boxes import boxes_of
from .piecewise import ANYWHERE, NO_LEVEL, ONE, Piecewise, add_to, plus, times
from .timetable import Steps
from .transitions import After, Changes, State, Transitions, changed

Combination = dict[State, float]


class Difference(NamedTuple):
    values: Combination
    """U, as a sum of V."""
    alive: Piecewise = ONE
    """Where no continuous rule changes the state. Elsewhere U is the rebate."""
    barriers: Box = EVERYWHERE
    rebate: float = 0.0


class Differences:
    def __init__(self, transitions: Transitions) -> None:
        self._transitions, timetable = transitions, transitions.timetable
        self._continuous, self._rules, names = timetable.continuous, timetable.rule_set.rules, timetable.rule_set.state
        self._knock_ins: list[Changes] = [
            tuple([(names.index(name), own) for name, own in sets.items()])
            for rule, sets in timetable.rule_set.watches.items()
            if any(0 < time < timetable.maturity for time in timetable.dates[rule].times[-2:])
        ]
        self._differences: dict[State, Difference] = {}
        self._inverses: dict[State, Combination] = {}

    def of(self, state: State) -> Difference:
        if state not in self._differences:
            self._differences[state] = self._at_barriers(state) if self._continuous else self._on_dates(state)
        return self._differences[state]

    def inverse(self, state: State, before: tuple[State, ...] = ()) -> Combination:
        """V, as a sum of U."""
        if state not in self._inverses:
            if state in before or len(before) > limits.STATES:
                raise self.refusal("may not lead from state to state without end")
            total = {state: 1.0}
            for other, amount in self.of(state).values.items():
                for own, factor in self.inverse(other, (*before, state)).items() if other != state else ():
                    add_to(total, own, -amount * factor)
            self._inverses[state] = total
        return self._inverses[state]

    def value(self, steps: Steps, state: State) -> Piecewise:
        """U just before these steps, where it is alive."""
        (values, alive, _, _), total = self.of(state), Piecewise()
        for own, amount in values.items() if alive else ():
            value = self._transitions.value(steps, own)
            total = plus(total, value, amount) if total or amount != 1 else value
        return total if alive is ONE or not total else _within(total, alive)

    def refusal(self, problem: str) -> InputError:
        place = self._rules[self._continuous[0].rule].place
        return InputError(f"{place}, on", "continuous", f"{problem}. Write daily in its place")

    def _on_dates(self, state: State) -> Difference:
        values = {state: 1.0}
        for changes in self._knock_ins:
            for own, amount in list(values.items()) if changed(state, changes) != state else ():
                add_to(values, changed(own, changes), -amount)
            if len(values) > limits.STATES:
                return Difference({state: 1.0})
        return Difference(values)

    def _at_barriers(self, state: State) -> Difference:
        transitions, values, alive = self._transitions, {state: 1.0}, ONE
        for region in (region for region, own in self._exits(state) if own != state):
            alive = plus(alive, times(alive, region), -1.0)
            for own, amount in list(values.items()):
                if (target := self._moved(own, region)) is not None:
                    add_to(values, target, -amount)
            if len(values) > limits.STATES:
                raise self.refusal(f"leads to more than {limits.STATES} states")
        if alive is ONE:
            return Difference(values)
        boxes = boxes_of({orthant: amount for (orthant, _, _), amount in alive.items()}, transitions.timetable.initial)
        if len(boxes) > 1 or any(orthant[-1] for orthant, _, _ in alive):
            allowed = "`worst` at or below a level, `best` at or above one, or one asset beyond its levels"
            raise self.refusal(f"is for conditions that end at the sides of a box: {allowed}")
        rest, steps = Piecewise(), transitions.timetable.between_dates
        for own, amount in values.items():
            rest = plus(plus(rest, transitions.value(steps, own), amount), _after(alive, own), -amount)
        beyond = plus(ONE, alive, -1.0)
        rebate = next((rest.get(term, 0.0) / amount for term, amount in beyond.items()), 0.0)
        if values.get(state) != 1 or plus(rest, beyond, -rebate) or (rebate and not alive):
            raise self.refusal("must lead to one state, or pay one rebate, however often and wherever it is touched")
        return Difference(values, alive, boxes[0][1] if boxes else EVERYWHERE, rebate)

    def _exits(self, state: State) -> list[tuple[Piecewise, State | None]]:
        """Where each continuous rule applies, and the state that it leaves, which is None at the end."""
        effects = ((self._rules[step.rule].end, self._transitions.effect(step, state)) for step in self._continuous)
        return [
            (where, None if ends else changed(state, own))
            for ends, (holds, _, changes) in effects
            for region, own in changes
            if (where := times(holds, region))
        ]

    def _moved(self, state: State, region: Piecewise) -> State | None:
        """By the rules that apply in all of the region."""
        for _ in self._continuous:
            moves = (own for where, own in self._exits(state) if own != state and times(where, region) == region)
            if (moved := next(moves, state)) is None:
                return None
            state = moved
        return state


def _after(region: Piecewise, state: State) -> Piecewise:
    return times(region, {(ANYWHERE, After(state), 0): 1.0})


def _within(value: Piecewise, box: Piecewise) -> Piecewise:
    """Without the levels that are on or beyond the sides of the box."""
    lows, total = min(orthant[:3] for orthant, _, _ in box), Piecewise()
    for (orthant, item, count), amount in value.items():
        a, b, c = (own if own > low else NO_LEVEL for own, low in zip(orthant[:3], lows, strict=True))
        if times(box, {((a, b, c, ()), None, 0): 1.0}):
            inside: object = a, b, c, orthant[3]
            add_to(total, (ANYWHERE if inside == ANYWHERE else inside, item, count), amount)
    return total
