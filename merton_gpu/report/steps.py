"""One unit of a row between two markets: its change in value step by step, and what its Greeks predicted."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..contracts.contract import Contract, at_spot
from ..curve import Curve, accrued, forwards
from ..driver import greeks
from ..driver.adjoints import Derivatives
from ..driver.derivatives import derivatives_of_all
from ..driver.gradient import spans_of
from ..driver.profits import profits_of
from ..driver.quoting import quote_all
from ..driver.routes import Progress, Settings
from ..local_vol import LocalVol, variances
from ..model import INPUTS, Merton, Quoted, dividends_within, later, near_spot, value_of
from ..quote import Quote
from ..support.checks import ByAsset

_FIELDS = {
    "volatility": ("sigma",),
    "rates": ("rate",),
    "dividends": ("dividend", "cash_dividends"),
    "correlation": ("rho", "quanto"),
    "jumps": ("jump_intensity", "jump_mean", "jump_vol", "jump_rho"),
}
STEPS = "time", "spots", *_FIELDS
_STEP_OF = {name: step for step, names in _FIELDS.items() for name in names}
_SAMPLES = 8
"""Of another table, between two knots."""


class Change(NamedTuple):
    before: Contract
    after: Contract
    years: float
    cash: float
    yields: tuple[Quoted, ...]
    """The earlier ones at the later rates. That of an asset in another currency holds the difference of two."""


class Explained(NamedTuple):
    before: float
    after: float
    steps: list[float]
    predicted: list[float]
    failures: list[str]


def explained(changes: Sequence[Change], settings: Settings, progress: Progress | None) -> list[Explained]:
    found, quotes = [], quote_all([own.before for own in changes], settings)
    risks = derivatives_of_all(list(map(_for_cross_terms, changes)), settings.for_price(settings.tol))
    for change, quote, (_, risk) in zip(changes, quotes, risks, strict=True):
        own = settings.for_price(change.before.tolerance(settings.tol))
        (last,) = quote_all([change.after], own)
        markets = _markets(change)
        profits = profits_of(change.after, [at_spot(change.after.terms, *each) for each in markets], own, last)
        values = [quote.price - change.cash, *(last.price + profits.values).tolist()]
        doubts = greeks.doubt({kind: getattr(quote, f"{kind}_error") for kind in quote.doubts})
        doubts = doubts or greeks.doubt_of_inputs(risk.doubts(change.before, settings))
        failures = [quote.shortfall or risk.message or doubts, last.shortfall, *profits.shortfalls.values()]
        steps, predicted = np.diff(values).tolist(), _predicted(change, markets[0][1], quote, risk)
        found.append(Explained(quote.price, last.price, steps, predicted, list(dict.fromkeys(filter(None, failures)))))
        if progress:
            progress(1)
    return found


def _for_cross_terms(change: Change) -> Contract:
    """The first market at the later spots. Its derivatives by the inputs then include those by an input and a spot.
    That is, unless today's spots decide a rule."""
    before = change.before
    if before.terms.choices() or any(own.zone for own in before.terms.pieces()):
        return before
    return replace(before, spot=change.after.spot)


def _markets(change: Change) -> list[tuple[Merton, ByAsset]]:
    """After each step. As time passes, a spot falls by its cash dividends."""
    before, after = change.before, change.after
    paid = (sum(own for _, own in dividends_within(before.model, k, change.years)) for k in range(len(before.spot)))
    model = later(before.model, change.years) if change.years else before.model
    markets = [
        (model, tuple(max(spot - own, 0.0) for spot, own in zip(before.spot, paid, strict=True))),
        (model, after.spot),
    ]
    for step, names in _FIELDS.items():
        fields: dict[str, Any] = {name: getattr(after.model, name) for name in names} | (
            {"dividend": change.yields} if step == "rates" else {}
        )
        markets.append((model := replace(model, **fields), after.spot))
    return markets


def _predicted(change: Change, start: ByAsset, quote: Quote, risk: Derivatives) -> list[float]:
    """By theta, delta and gamma, and the derivatives by the model's inputs times their changes."""
    first, last, years = change.before.model, change.after.model, change.years
    maturity, moves = change.before.option.maturity, np.subtract(change.after.spot, start)
    found = dict.fromkeys(STEPS, 0.0)
    found |= {"time": quote.theta * years, "spots": float(moves @ quote.delta + moves @ quote.gamma @ moves / 2)}
    if (left := maturity - years) <= 0:
        return list(found.values())

    def added(old: Quoted, new: Quoted) -> float:
        """To a rate's mean over the life."""
        return float(forwards(new, (0.0, left))[0] - forwards(old, (years, maturity))[0]) * left / maturity

    for one, derivative in zip(INPUTS[first.assets], risk.gradient.tolist(), strict=False):
        (name, k), old, new = one, value_of(first, one), value_of(last, one)
        if name == "dividend" and k is not None:
            found["rates"] += derivative * added(old, change.yields[k])
            paid = [
                [own for time, own in dividends_within(m, k, end) if time > since]
                for m, since, end in ((first, years, maturity), (last, 0, left))
            ]
            more = (sum(paid[1]) - sum(paid[0])) / (maturity * (start[k] or math.inf))
            found["dividends"] += derivative * (added(old, new) - added(old, change.yields[k]) + more)
        elif name != "sigma":
            found[_STEP_OF[name]] += derivative * (added(old, new) if name == "rate" else new - old)
    curves = near_spot(last, change.after.spot).sigma
    for old, new, curve, span in zip(first.sigma, last.sigma, curves, spans_of(first), strict=True):
        changes = (
            _of_table(old, new, years, maturity)
            if isinstance(old, LocalVol)
            else _of_curve(old, curve, years, maturity)
        )
        found["volatility"] += float(risk.gradient[span] @ changes)
    return list(found.values())


def _of_curve(old: float | Curve, new: float | Curve, years: float, maturity: float) -> np.ndarray:
    """The changes in its values that would give the `new` one's variances from so many `years` on."""
    times = np.array(getattr(old, "times", [maturity]))
    totals = accrued(old, times.clip(max=years), 2) + accrued(new, (times - years).clip(0), 2)
    return np.sqrt(totals / times) - getattr(old, "values", old)


def _of_table(old: LocalVol, new: Quoted, years: float, maturity: float) -> np.ndarray:
    """The same for a table, row by row. The change in ln σ is fitted by one that is linear between its knots."""
    changes, ends = [], (0.0, *old.times[:-1], max(maturity, old.times[-1]))
    for row, (start, end) in enumerate(pairwise(ends)):
        knots, end = np.log(old.prices_of(row)), min(end, maturity)
        if end <= max(start, years):
            changes.append(np.zeros(len(knots)))
            continue
        places = np.linspace(0, len(knots) - 1, _SAMPLES * (len(knots) - 1) + 1)
        logs, span = np.interp(places, range(len(knots)), knots), (max(start - years, 0.0), end - years)
        if isinstance(new, LocalVol):
            totals = np.diff(np.clip((0.0, *new.times[:-1], math.inf), *span)) @ variances(new, logs)
        else:
            totals = np.diff(accrued(new, span, 2))
        before = variances(old, logs)[row]
        ratios = (totals / before + max(years - start, 0.0)) / (end - start)
        hats = (1 - np.abs(places[:, None] - np.arange(len(knots)))).clip(0)
        changes.append(old.values[row] * np.linalg.lstsq(hats, 0.5 * np.log(ratios + 1e-300))[0])
    return np.concatenate(changes)
