"""The states that a product can reach; and refusing what is surely not what its term sheet says."""

import math
from collections.abc import Iterator

from ..contracts.claims import Claim
from ..contracts.expressions import names_in
from ..errors import InputError
from ..support import limits
from .piecewise import ONE, TooIntricate
from .product import RuleProduct, too_intricate
from .timetable import Steps
from .transitions import State, changed


def reached(product: RuleProduct) -> Iterator[tuple[set[int], set[State]]]:
    """From today's state on: the rules that may apply on a date, and the states after it, in which the sums are
    unknowns. Dates that repeat the one before are left out."""
    timetable, transitions = product.timetable, product.compiler.transitions
    states, known = {transitions.state_of(product.state)}, dict[tuple[Steps, State], tuple[set[int], set[State]]]()

    def after(steps: Steps, state: State) -> tuple[set[int], set[State]]:
        if (steps, state) not in known:
            regions, applied = {state: ONE}, set()
            for step in timetable.continuous + steps:
                regions, applies = transitions.spread(step, regions)
                applied |= {step.rule} if applies else set()
            known[steps, state] = applied, {changed(own, transitions.unknowns) for own in regions}
        return known[steps, state]

    for steps, times in [(timetable.today, [0.0])] * bool(timetable.today) + timetable.runs:
        for _ in times:
            found, before = [after(steps, own) for own in states], states
            states = set().union(*(own for _, own in found))
            yield set().union(*(own for own, _ in found)), states
            if states == before:
                break


def refuse_idle_rules(product: RuleProduct) -> None:
    """One that a parameter switches off is meant to be idle, and a flag that is knocked in may have ended one's use."""
    timetable, rule_set, transitions = product.timetable, product.timetable.rule_set, product.compiler.transitions
    if any(product.state[name] == own for name, own in rule_set.knocked_in.items()):
        return
    idle = set(range(len(timetable.dates)))
    try:
        for applied, states in reached(product):
            if not (idle := idle - applied) or len(states) > limits.STATES:
                return
    except TooIntricate:
        raise too_intricate(timetable) from None
    off = {name for name, own in timetable.parameters.items() if isinstance(own, bool) or abs(own) in (0, math.inf)}
    for number in sorted(idle) if all(off.isdisjoint(names_in(rule_set.rules[k].when)) for k in idle) else ():
        rule, steps = rule_set.rules[number], (step for own, _ in timetable.runs for step in own if step.rule == number)
        if rule.is_continuous or timetable.dates[number].times:
            is_late = any(transitions.effect(step, transitions.state_of(product.state)).holds for step in steps)
            reason = (
                "an earlier rule has ended the product wherever it holds"
                if is_late
                else "it holds at no prices, in no state that can be reached"
            )
            raise InputError(f"{rule.place}, when", rule.text, f"can never apply: {reason}")
        if rule.side:
            raise InputError(
                f"{rule.place}, on", "maturity", "can never apply: a choice at the maturity does not count"
            )


def refuse_percentages(product: RuleProduct) -> None:
    """For a level of 60 where 0.6 is meant."""
    for claim in (piece.claim for piece in product.pieces() if isinstance(piece.claim, Claim)):
        for asset, initial in enumerate(product.initial):
            if initial and (level := max(claim.levels(asset), default=0) / initial) > limits.LEVEL * (1 + 1e-9):
                allowed = f"may be at most {limits.LEVEL:g} times the initial price; "
                allowed += f"it is a fraction, so for {level:g}% write {level / 100:g}"
                raise InputError(f"{product.timetable.rule_set.source}a level", float(f"{level:g}"), allowed)
