"""A product's profit in many scenarios. With V₀ its value under its own model and Vₛ that under a scenario's,

    Vₛ(x) − V₀(x₀) = [V₀(x) − V₀(x₀)] + [Vₛ(x) − V₀(x)].

One solve gives the first term for all spots x, and `other_models` the second. Scenarios that are unlike today are
grouped round one of their own, which is priced; and any that is left, or misses its tolerance, is priced alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..contracts.contract import Contract
from ..contracts.pieces import Part, cash_value, parts_of
from ..method import Method
from ..model import Merton
from ..quote import Quote
from . import series
from .likeness import Sizes, are_alike, sizes_of
from .other_models import added_by_models, at_points, with_exercise
from .quoting import quote_all, solve_cheaply
from .routes import Settings

_SHARE_OF_A_PRICE = 1 / 3
"""Of the tolerance: for today's price, and for that of the first scenario of another group."""
_SHARE_OF_SPOTS = 0.5
"""Of a group's tolerance, if it has other models too."""
_NEAR, _FURTHEST = 0.12, 1.0
"""In ln s: how far a spot may be from its group's centre under another model, and under the same."""
_FEWEST = 12
"""So many repay a group of their own, or a grid that is wider than for those that are near."""
_SCENARIOS_AT_ONCE = 4096
_MOST_FAILURES = 16
"""After so many scenarios that have too few like them, the rest are priced alone."""


class Profits(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    """Estimated. They are NaN with fixed numerics."""
    shortfalls: dict[int, str]
    """For each scenario that missed the tolerance, why."""


class _Group(NamedTuple):
    """Scenarios that share the grids of their `centre`, which is today's contract or one of them."""

    centre: Contract
    members: np.ndarray
    parts: Sequence[Part] = ()
    cash: Sequence[Part] = ()
    """At any spot."""
    sizes: dict[int, Sizes] | None = None
    """By the numbers of its models."""


class _Scenarios:
    """Their spots; and numbers for their distinct products and models, of which today's are the first."""

    def __init__(self, today: Contract, contracts: Sequence[Contract]) -> None:
        self.contracts, self.spots = contracts, np.array([own.spot for own in contracts])
        self.products, _ = _numbered(today.terms, [own.terms for own in contracts])
        self.which, self.models = _numbered(today.model, [own.model for own in contracts])


def _numbered(first: Any, others: Sequence[Any]) -> tuple[np.ndarray, list[Any]]:
    """Most are the very object that came before. Not all can be hashed."""
    distinct, hashed, by_id = [first], dict[Any, int](), dict[int, int]()
    for own in (first, *others):
        if id(own) not in by_id:
            if isinstance(own, Merton):
                number = hashed.setdefault(own, len(hashed))
            else:
                number = distinct.index(own) if own in distinct else len(distinct)
            by_id[id(own)], distinct[number : number + 1] = number, [own]
    return np.array([by_id[id(own)] for own in others]), distinct


def profits_of(
    today: Contract, scenarios: Sequence[Contract], settings: Settings, quote: Quote | None = None
) -> Profits:
    """Never warns. Today's `quote` may save a solve."""
    tol = today.tolerance(settings.tol)
    found = Profits(np.zeros(len(scenarios)), np.zeros(len(scenarios)), {})
    if by_series := _suits_series(today, settings):
        settings, quote = replace(settings, method=Method.series(dtype=settings.method.dtype)), None
    for start in range(0, len(scenarios), _SCENARIOS_AT_ONCE):
        some = _Scenarios(today, scenarios[start : start + _SCENARIOS_AT_ONCE])
        values, errors = (own[start:][: len(some.spots)] for own in found[:2])
        is_today = (some.products == 0) & (some.which == 0) & (some.spots == today.spot).all(axis=1)
        others, alone = list[_Group](), ~is_today
        for group in () if by_series or settings.method.nodes else _groups(today, some, alone.copy()):
            room = tol if group.centre is today else (1 - 2 * _SHARE_OF_A_PRICE) * tol
            values[group.members], errors[group.members] = _within_group(group, some, room, settings)
            alone[met := group.members[errors[group.members] <= room]] = False
            others += [group._replace(members=met)] * (group.centre is not today)
        if not (others or alone.any()):
            continue
        if not (quote and (quote.error <= _SHARE_OF_A_PRICE * tol or math.isnan(quote.error))):
            (quote,) = quote_all([today], _for_price(settings, _SHARE_OF_A_PRICE * tol))
        values[alone] = errors[alone] = 0.0
        lone = [_Group(some.contracts[k], np.array([k])) for k in alone.nonzero()[0]]
        for groups, share in ((others, _SHARE_OF_A_PRICE), (lone, 1 - _SHARE_OF_A_PRICE)):
            centres = quote_all([own.centre for own in groups], _for_price(settings, share * tol))
            for (_, members, *_), centre in zip(groups, centres, strict=True):
                values[members] += centre.price - quote.price
                errors[members] += centre.error + quote.error
                if why := centre.shortfall or quote.shortfall:
                    found.shortfalls.update((start + k, why) for k in members.tolist() if not errors[k] <= tol)
    return found


def _for_price(settings: Settings, tol: float) -> Settings:
    return settings if settings.method.nodes else settings.for_price(tol)


def _suits_series(today: Contract, settings: Settings) -> bool:
    """It prices a scenario faster than the coarsest grid is set up."""
    if settings.method.nodes or len(today.spot) > 2 or today.model.has_local_vol or today.terms.plain() is None:
        return False
    parts = [own.contract for own in parts_of(today) if own.contract]
    return bool(parts) and all(map(series.suits, parts))


def _groups(today: Contract, scenarios: _Scenarios, left: np.ndarray) -> Iterator[_Group]:
    """Of the scenarios that are `left`. A choice today needs the whole price of each alternative, so it has none."""
    failures = 0
    for number in range(-1, len(left)):
        if number < 0:
            centre, product, model, fewest = today, 0, 0, 1
        elif left[number] and failures < _MOST_FAILURES:
            centre, product, model, fewest = (
                scenarios.contracts[number],
                scenarios.products[number],
                scenarios.which[number],
                _FEWEST,
            )
        else:
            continue
        members = (left & (scenarios.products == product)).nonzero()[0]
        if len(members) >= fewest and not centre.terms.choices():
            if len((group := _like(centre, model, scenarios, members, fewest)).members) >= fewest:
                left[group.members] = False
                yield group
            else:
                failures += 1


def _like(centre: Contract, model: int, scenarios: _Scenarios, members: np.ndarray, fewest: int) -> _Group:
    """Those of the `members` whose spots are in the centre's zones, and whose models its grids suit."""
    pieces, anywhere = centre.terms.pieces(), replace(centre, region=((0.0, math.inf),) * len(centre.spot))
    everywhere = parts_of(anywhere, pieces)
    parts = [own for own in parts_of(centre, pieces) if own.contract]
    for zone in (own.zone for own in everywhere if own.contract):
        members = members[
            np.broadcast_to(zone.holds(*scenarios.spots[members].T) == zone.holds(*centre.spot), len(members))
        ]
    cash = [own for own in everywhere if not own.contract]
    if not parts:
        return _Group(centre, members, parts, cash)
    with np.errstate(all="ignore"):
        distances, which = np.abs(np.log(scenarios.spots[members] / centre.spot)).max(axis=1), scenarios.which[members]
    is_near, is_far = distances <= _NEAR, (distances > _NEAR) & (distances <= _FURTHEST) & (which == model)
    is_far &= is_far.sum() >= _FEWEST
    if (is_near | is_far).sum() < fewest:
        return _Group(centre, members[:0])
    sizes = {model: sizes_of(centre.model, centre)}
    for number in set(which[is_near].tolist()) - {model}:
        if are_alike(sizes[model], found := sizes_of(scenarios.models[number], centre, sizes[model]), centre):
            sizes[number] = found
    return _Group(centre, members[is_far | (is_near & np.isin(which, list(sizes)))], parts, cash, sizes)


def _within_group(
    group: _Group, scenarios: _Scenarios, tol: float, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's price less the centre's, and its estimated error."""
    centre, spots, which = group.centre, scenarios.spots[group.members], scenarios.which[group.members]
    values, errors = _cash(group, scenarios), np.zeros(len(spots))
    if not group.sizes:
        return values, np.where(np.isfinite(values), errors, math.inf)
    own = next(iter(group.sizes))
    has_moved, is_other = (spots != centre.spot).any(axis=1), which != own
    if has_moved.any():
        share = _SHARE_OF_SPOTS if is_other.any() else 1.0
        moved, errors[has_moved] = _added_by_spots(group.parts, centre, spots[has_moved], share * tol, settings)
        values[has_moved] += moved
    if is_other.any() and (room := tol - errors.max()) > 0:
        numbers, places = np.unique(which[is_other], return_inverse=True)
        others = [group.sizes[number] for number in numbers]
        added = added_by_models(group.parts, group.sizes[own], others, places, spots[is_other], room, settings)
        values[is_other], errors[is_other] = np.add((values[is_other], errors[is_other]), added)
    else:
        errors[is_other] = math.inf
    return values, np.where(np.isfinite(values), errors, math.inf)


def _cash(group: _Group, scenarios: _Scenarios) -> np.ndarray:
    """What each member has of the parts that need no solve, less what the centre has."""
    centre, spots, which = group.centre, scenarios.spots[group.members], scenarios.which[group.members]
    values = np.zeros(len(spots))
    for part in group.cash:
        for number in np.unique(which) if part.lag else [None]:
            model = centre.model if number is None else scenarios.models[number]
            inside = part.zone.holds(*spots.T) & ((which == number) if part.lag else np.ones(len(spots), bool))
            values[inside] += cash_value(part, replace(centre, model=model), *spots[inside].T)[0]
        values -= cash_value(part, centre, *centre.spot)[0] if part.zone.holds(*centre.spot) else 0.0
    return values


def _added_by_spots(
    parts: Sequence[Part], centre: Contract, spots: np.ndarray, tol: float, settings: Settings
) -> tuple[np.ndarray, float]:
    """Under the centre's model. The corners of their box are read too, since an error can vanish at one point."""
    spots = np.vstack([centre.spot, spots])
    corners = (
        np.array(np.meshgrid(*zip(spots.min(axis=0), spots.max(axis=0), strict=True))).reshape(spots.shape[1], -1).T
    )
    points = np.vstack([spots, corners[: len(corners) * (len(spots) <= len(corners))]])
    twice = 1 if centre.option.exercise == "european" else 2  # The errors of early exercise are those of each price.
    contracts = [at_points(own.contract, points) for own in parts if own.contract]
    values, error = np.zeros(len(points)), 0.0
    for part, contract, solved in zip(
        parts, contracts, solve_cheaply(contracts, settings.for_price(tol / twice), None), strict=True
    ):
        if solved.values is None:
            return values[1 : len(spots)], math.inf
        values += part.amount * with_exercise(contract, points, np.asarray(solved.values))
        error += twice * abs(part.amount) * solved.error
    return values[1 : len(spots)] - values[0], error
