"""From the cells of a row whose payoff is a term file to its `Terms`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

from ..contracts import schedules
from ..contracts.claims import Product
from ..errors import InputError
from ..rules.dating import paying_times, timetable_of
from ..rules.files import TermFile
from ..rules.parsing import FLAG, SCHEDULE
from ..rules.rule_set import Rule
from ..support import checks, limits, toml
from ..terms import Terms
from .columns import NOTE, OF_ANY_NOTE
from .history import History
from .life import seen_from_start
from .lookalikes import says_none
from .notes import initial_of, payments_of
from .numbers import tidy
from .past import Life
from .row import Row

_OF_OTHER_NOTES = frozenset({*NOTE, "strike"}).difference(OF_ANY_NOTE)
_PERCENT_RATIOS, _LARGEST_FRACTION = (30, 300), 1.5
"""A cell that is so many times a default which is at most so large has lost its per cent sign."""


def refuse_foreign(given: Mapping[str, Any], columns: Collection[str], names: Collection[str], payoff: str) -> None:
    """Of these `columns`, a row may fill only those `names`."""
    for name in sorted(given.keys() & columns):
        if name not in names and not says_none(tidy(str(given[name]))):
            known = f"; {toml.nearest(name, names)}" * bool(names)
            raise InputError(name, given[name], f"is no term of {payoff}, and must be empty{known}")


def terms_of(row: Row, history: History, assets: int, file: TermFile) -> Product:
    row.require("notional", "is required for a note")
    refuse_foreign(row.given, _OF_OTHER_NOTES, file.names, file.name)
    timeline, (rules, defaults) = history.timeline, _with_named_schedules(file)
    checks.number("maturity", timeline.maturity, -limits.MATURITY if timeline.start else 0.0, limits.MATURITY)
    typed = {name: _read(row, history, file, name) for name in file.names if name in row.given}
    parameters, state = file.overridden(typed, ())
    named = {own.on for own in rules}.intersection(defaults).difference(typed)
    parameters |= {name: timeline.of_file(defaults[name]) for name in defaults if name in named}
    fields: dict[str, Any] = {"notional": row.number("notional"), "funding_spread": row.number("funding_spread", 0.0)}
    fields |= {"initial": initial_of(row, history, assets), "maturity": timeline.maturity, "rules": rules}
    fields |= {"name": file.source.rstrip(": "), "parameters": parameters}
    fields |= payments_of(
        row, timeline, _paying_times(file, fields) if row.given.keys() & {"payment_lag", "payment_times"} else ()
    )
    typed_state = {name: state[name] for name in state.keys() & typed}
    if timeline.start:
        schedule_names = [own.on for own in rules if own.on in parameters]
        moved = seen_from_start(fields, ("maturity", "payment_times"), timeline)
        moved["parameters"] = seen_from_start(parameters, schedule_names, timeline)
        issued = Terms(**moved, state=file.state, is_live=bool(typed_state) and timeline.start == timeline.today)
    else:
        issued = Terms(**fields, state=state, is_live=bool(typed_state))
    life = Life(issued.timetable, issued.as_rules(), history, typed_state)
    if ended := life.run():
        return ended
    if not timeline.start and not life.owed and life.state == issued.state:
        return issued
    return Terms(**fields, state=life.state, owed=life.owed, is_live=True)


@lru_cache(256)
def _with_named_schedules(file: TermFile) -> tuple[tuple[Rule, ...], dict[str, Any]]:
    """Its rules, each `on` a parameter or the maturity; and the defaults with those. A row then sets the dates
    alone."""
    rules, defaults = list(file.rules), dict(file.parameters)
    for number, rule in enumerate(rules):
        if not isinstance(rule.on, str):
            rules[number] = replace(rule, on=f"dates_of_rule_{number + 1}")
        if rule.on not in ("maturity", schedules.CONTINUOUS):
            defaults.setdefault(rules[number].on, rule.on)
    return tuple(rules), defaults


def _read(row: Row, history: History, file: TermFile, name: str) -> Any:
    cell, kind = row.given[name], file.kind_of(name)
    if kind == SCHEDULE:
        return history.timeline.schedule(name) or ()
    if kind == FLAG:
        return row.flag(name)
    if name in file.state:
        return row.notation.number(f"state {name}", cell)
    value, default = row.notation.per_date(f"parameter {name}", cell), file.parameters[name]
    first, usual = (next(iter(own), 0.0) if isinstance(own, tuple) else own for own in (value, default))
    is_fraction = 0 < abs(usual) <= _LARGEST_FRACTION and "%" not in str(cell)
    if is_fraction and abs(first) >= 1 and _PERCENT_RATIOS[0] <= first / usual <= _PERCENT_RATIOS[1]:
        allowed = f"is a fraction, whose default is {usual:g}; write {first:g}%, or {100 * first:g}% if that is meant"
        raise InputError(name, cell, allowed)
    return value


def _paying_times(file: TermFile, fields: dict[str, Any]) -> tuple[float, ...]:
    """With the past ones."""
    source, rules, parameters, maturity = file.source, fields["rules"], fields["parameters"], fields["maturity"]
    return tuple(paying_times(timetable_of(source, rules, parameters, file.state, fields["initial"], maturity)))
