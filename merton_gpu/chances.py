"""A product's outlook: when it is likely to end, whether knocked in, and how likely each of its rules is to apply."""

import math
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .contracts import schedules
from .contracts.contract import Contract, at_spot
from .contracts.pieces import parts_of
from .curve import accrued
from .driver.probes import by_probes
from .driver.quoting import decisions_of, quote_all
from .driver.routes import Settings
from .errors import AccuracyWarning, InputError
from .model import Merton
from .note import WorstOfNote
from .option import Option
from .quote import caution
from .rules.forward import Today
from .rules.probes import is_final, probed
from .rules.product import RuleProduct
from .support.notebooks import Columns, Tabular
from .support.pickles import with_later_fields
from .terms import Terms

TOLERANCE = 1e-3


@with_later_fields
@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Outlook(Tabular):
    """Risk-neutral chances, to 1e-3 if it has `converged`: that of being `called`, or otherwise ended by a rule, at
    each of the `times`; and that of reaching maturity uncalled and `knocked_in`. `life` is the expected time until it
    ends, in years.

    For `Terms`, each of the `rules` has the chance that it applies, by the time of each of its dates.
    """

    times: tuple[float, ...]
    called: tuple[float, ...]
    knocked_in: float
    life: float
    converged: bool = True
    message: str = ""
    rules: tuple[dict[float, float], ...] = ()

    def __repr__(self) -> str:
        chances = f"called {sum(self.called):.1%}, knocked in {self.knocked_in:.1%}"
        return f"<Outlook by the PIDE: {chances}, life {self.life:.2f} years{caution(self)}>"

    def _columns(self) -> Columns:
        chances = {"called": dict(zip(self.times, self.called, strict=True))}
        chances |= {f"rule {number}": own for number, own in enumerate(self.rules, start=1)}
        times = sorted(set().union(*chances.values()))
        return {"time": times} | {name: [own.get(time, 0.0) for time in times] for name, own in chances.items()}


def outlook(
    note: WorstOfNote | Terms,
    model: Merton,
    spot: Sequence[float] | float,
    *,
    backend: str = "auto",
    workers: int | None = None,
) -> Outlook:
    """Each side is taken to choose what it gains by."""
    if not isinstance(note, WorstOfNote | Terms):
        raise InputError("note", note, "must be a merton_gpu.WorstOfNote or a merton_gpu.Terms")
    contract, settings = at_spot(note, model, spot), Settings.checked(None, None, backend, workers)
    product = contract.terms if isinstance(contract.terms, WorstOfNote | Terms) else note
    rules = product.as_rules()
    found = _outlook(contract, rules, _ending_times(rules), isinstance(product, Terms), settings)
    called = dict.fromkeys((product.maturity, *getattr(product, "times", ())), 0.0)
    times, chances = zip(*sorted((called | dict(zip(found.times, found.called, strict=True))).items()), strict=True)
    found = replace(found, times=times, called=chances)
    if not found.converged:
        warnings.warn(found.message, AccuracyWarning, stacklevel=2)
    return found


def call_and_knock_in(contract: Contract, settings: Settings) -> tuple[float, float, str]:
    """The chances of any call and of ending knocked in, or for an option of touching its barrier; and any problem."""
    product = contract.terms
    if isinstance(product, WorstOfNote | Terms):
        found = _outlook(contract, product.as_rules(), [product.maturity], False, settings)
        return found.called[0], found.knocked_in, found.message
    assert isinstance(product, Option) and product.barrier
    barrier = replace(product.barrier, knock="out", rebate=0.0)
    alive = Option(
        payoff="basket-call",
        strike=-1,
        maturity=product.maturity,
        weights=(0,) * len(contract.spot),
        digital=1,
        barrier=barrier,
    )
    unit = math.exp(-accrued(contract.model.rate, product.maturity))
    (quote,) = quote_all([at_spot(alive, contract.model, contract.spot)], settings.for_price(TOLERANCE * unit))
    return 0.0, max(1 - quote.price / unit, 0.0), "" if quote.converged else quote.message


def _ending_times(product: RuleProduct) -> list[float]:
    """An end at any time counts at the end of its week."""
    timetable = product.timetable
    rules = [k for k, rule in enumerate(timetable.rule_set.rules) if rule.end and not is_final(product, k)]
    times = {time for k in rules for time in timetable.dates[k].times}
    if any(timetable.rule_set.rules[k].is_continuous for k in rules):
        weeks = schedules.listed("on", "weekly", product.maturity, most=sys.maxsize)
        times.update(schedules.snapped(weeks, [*timetable.steps, product.maturity], product.maturity))
    return sorted(times)


def _outlook(
    contract: Contract, product: RuleProduct, times: list[float], by_rule: bool, settings: Settings
) -> Outlook:
    timetable, count = product.timetable, len(product.timetable.dates)
    today = Today(timetable, product.state, decisions_of(contract, settings))
    paths, applied = today.run(contract.spot)
    rules = [dict.fromkeys(own.times, 0.0) for own in timetable.dates]
    for step, (applies, _) in zip(today.steps, applied, strict=True):
        rules[step.rule] |= {0.0: 1.0} if applies and rules[step.rule] else {}
    is_alive = bool(paths.is_alive) or any(is_final(product, k) and own.get(0.0) for k, own in enumerate(rules))
    knocked_in: float = is_alive * any(paths.state[name] == own for name, own in timetable.rule_set.knocked_in.items())
    alive, message = {time: float(is_alive) for time in times}, ""
    if is_alive and product.maturity:
        state = {name: np.asarray(own).item() for name, own in paths.state.items()}
        later = probed(product, state, [time for time in times if time], by_rule)
        chances, message = _chances(replace(contract, product=later), later, settings)
        rules = [own | found for own, found in zip(rules, chances[:count], strict=True)]
        alive, (knocked_in,) = alive | chances[count], chances[-1].values()
    called = [max(before - after, 0.0) for before, after in pairwise([1.0, *alive.values()])]
    return Outlook(
        times=tuple(times),
        called=tuple(called),
        knocked_in=float(knocked_in),
        life=product.maturity - sum(own * (product.maturity - time) for time, own in zip(times, called, strict=True)),
        converged=not message,
        message=message,
        rules=tuple(rules) * by_rule,
    )


def _chances(contract: Contract, product: RuleProduct, settings: Settings) -> tuple[list[dict[float, float]], str]:
    """For each rule that has probes. A chance is the value of a unit that is paid in that case, with interest until
    then."""
    dates, settlement = product.timetable.dates, product.settlement
    paid = np.array([time + settlement.lag_at(time) for own in dates if own.first_probe >= 0 for time in own.times])
    units = np.exp(accrued(contract.model.rate, paid) + settlement.spread * paid) / product.notional
    alive = slice(dates[-2].first_probe, dates[-1].first_probe)

    def read(derivatives: np.ndarray) -> np.ndarray:
        """The chances of ending follow them, so that their errors count too."""
        return np.append(own := units * derivatives, np.diff(own[alive]))

    found, message = by_probes(contract, parts_of(contract), len(units), read, TOLERANCE, settings)
    message = message and f"the chances did not converge: {message}"
    chances = iter(found.clip(0, 1).tolist())
    return [{time: next(chances) for time in own.times if own.first_probe >= 0} for own in dates], message
