"""Writing a claim's event dates as a script of moves, with the payments, matrices and amounts that it refers to."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from ..contracts.claims import CASH, CASH_OR_EXERCISE, EVERYWHERE, FIRST_PROBE, Box, Event, Flow, Payment, knock_out
from ..contracts.contract import Contract
from ..contracts.events import EventDate
from ..contracts.formulas import Formula
from ..contracts.payoffs import SUM, Payoff
from ..curve import accrued
from ..option import payout_of
from ..space.default.quadrature import LoadedFormula
from ..space.default.tables import Action, EventMatrix, FinalPayment, Layout, Parameters
from ..stepping.script import (
    ADD,
    ADD_DERIVATIVE,
    ALONG,
    EXERCISE,
    JUMP,
    MULTIPLY,
    PROBE,
    SCALE,
    SWAP,
    Confinement,
    Matrices,
    Move,
    Period,
    Script,
)
from ..support import records
from ..support.axes import MOST_AXES
from . import tuning
from .inputs import dividends_on_payoff

_ONES, _SOURCE, _SUM, _KEPT, _BEST, _SPARES = range(6)
"""The registers that follow the layers. The flows' factors come after the first, and last is a spare for each layer."""
_NO_DIVIDENDS = (0.0,) * MOST_AXES
_UNPAID = [-math.inf, math.inf, 0.0, 0.0]
"""The `PaidPrice` of an asset that is not there."""
_CASH = Payoff(SUM, 0, (0.0,) * MOST_AXES)
_pack_matrix, _pack_payment = records.struct_of(EventMatrix).pack, records.struct_of(FinalPayment).pack


class Events(NamedTuple):
    script: Script
    payments: bytes
    """Rows of `FinalPayment`."""
    matrices: bytes
    """Rows of `EventMatrix`."""
    amounts: tuple[float, ...]
    formulas: tuple[LoadedFormula, ...] = ()


class _Term(NamedTuple):
    """An amount of a register, or of a probe that has this register as its weights."""

    amount: float
    register: int
    probe: int | None = None


_NO_EVENTS = Events(Script(), b"", b"", ())


def write_events(contract: Contract, dates: Sequence[EventDate], parameters: Parameters, layout: Layout) -> Events:
    claim, is_uneventful = contract.own_claim, len(dates) == 2 and dates[0] == EventDate(dates[0].time)
    if is_uneventful and parameters.closed_form and not claim.boxes and claim.holdings == (1.0,):
        return _NO_EVENTS
    return _Writer(contract, dates, parameters, layout).events()


class _Writer:
    """Going back in time, so in the reverse of the calendar's order. Dates that are alike share their moves."""

    def __init__(self, contract: Contract, dates: Sequence[EventDate], parameters: Parameters, layout: Layout) -> None:
        self._contract, self._claim, self._dates = contract, contract.own_claim, dates
        self._parameters, self._layout = parameters, layout
        self._assets = range(parameters.axes)[:: -1 if parameters.swapped else 1]
        self._layers = self._claim.layers
        self._factors = self._numbered_factors()
        self._rebate = self._claim.rebate * (1 / contract.scale)
        self._has_source = layout.has_barriers and bool(self._rebate or parameters.american)
        self._needed = len(self._claim.payments)
        self._confined = frozenset(range(self._layers) if layout.has_inner_barriers else ()) - self._claim.surviving
        self._used: set[int] = set()
        self._amounts: dict[float, int] = {}
        self._cuts: dict[tuple[Box, tuple[float, ...]], Matrices] = {}
        self._matrices: dict[bytes, int] = {}
        self._written: dict[Hashable, list[Move]] = {}

    def events(self) -> Events:
        claim, layers, periods, interval = self._claim, self._layers, list[Period](), 0
        (per_money, delays), alike = self._settlement(), dict[Hashable, Period]()
        for date, worth, is_damped in zip(self._dates, per_money, self._damped(), strict=False):
            interval += date.is_pillar
            is_usual = periods and len(date.events) == 1 and not (date.is_pillar or any(date.dividends))
            is_usual = is_usual and date.mark is None
            key = (id(date.events[0]), date.may_exercise, worth, interval, is_damped) if is_usual else len(periods)
            if period := alike.get(key):
                self._needed = period.layers or layers
            else:
                period = alike[key] = Period(
                    tuple(self._moves_on(date, worth)), interval, is_damped, self._needed % layers
                )
            periods.append(period)
        held = [(amount, layer) for layer, amount in enumerate(claim.holdings[: self._needed])]
        closing, confinement = [] if claim.holdings == (1.0,) else self._sum(0, held), None
        if self._confined:
            closing = self._correction([own for own in held if own[1] in self._confined]) + closing
            registers = self._register(_KEPT), self._register(_SOURCE)
            confinement = Confinement(self._confined, interval + 1, self._interior(), *registers)
        closing = self._marked(self._dates[-1]) + closing
        fields = [] if self._parameters.closed_form else self._payments(per_money[0])
        if self._factors or _ONES in self._used:
            fields.append((self._register(_ONES), Payment(1.0), _NO_DIVIDENDS))
        fields += [(register, Payment(1.0, box, own), paid) for (box, own, paid), register in self._factors.items()]
        payments = [self._payment(*own) for own in fields if not isinstance(own[1].payout, Formula)]
        formulas = [
            LoadedFormula(register, amount, own, self._contract.spot, paid)
            for register, (amount, _, own), paid in fields
            if isinstance(own, Formula)
        ]
        script = Script(
            tuple(periods),
            tuple(closing),
            layers,
            loaded=layers + (_ONES in self._used) + len(self._factors),
            registers=layers + max(self._used, default=-1) + 1 + len(self._factors),
            source=self._register(_SOURCE) if self._has_source else None,
            amounts=len(self._amounts) + len(delays),
            delayed=tuple(delays),
            matrices=len(self._matrices),
            confinement=confinement,
            axes=self._parameters.axes,
            probes=claim.probes,
        )
        amounts = *self._amounts, *delays.values()
        return Events(script, b"".join(payments), b"".join(self._matrices), amounts, tuple(formulas))

    def _numbered_factors(self) -> dict[tuple[Box, Payoff | Formula, tuple[float, ...]], int]:
        """The register of each in its box, at the prices that follow its date's dividends."""
        dates = self._dates if self._claim.factors else ()
        events = {(id(event), date.dividends): event for date in dates for event in date.events}
        flows = ((flow, paid) for (_, paid), event in events.items() for layer in event for flow in layer)
        distinct = dict.fromkeys((flow.box, flow.factor, paid) for flow, paid in flows if flow.factor)
        return {own: register for register, own in enumerate(distinct, start=self._layers + _ONES + 1)}

    def _settlement(self) -> tuple[list[float], dict[int, float]]:
        """For each period: what a unit of money that is due on its date is worth then; and where that is not zero, in
        maturities, the lag of the payments at its end less the lag of those at its start."""
        scale, settlement, rate = self._contract.scale, self._claim.settlement, self._contract.model.rate
        if not (settlement.lag or settlement.lags):
            return [1 / scale] * (len(self._dates) - 1), {}
        times = [date.time for date in self._dates[:-1]]
        lags = list(map(settlement.lag_at, times))
        worths = np.exp(accrued(rate, times) - accrued(rate, np.add(times, lags))).round(15) / scale
        changes = enumerate(pairwise([*lags, 0.0]))
        return worths.tolist(), {k: (end - start) / times[0] for k, (end, start) in changes if end != start}

    def _damped(self) -> list[bool]:
        """After the payments, after a new discontinuity that has no concentration point of its own, and wherever the
        cells were made for a much shorter period."""
        if not self._claim.has_steps:
            return [False] * (len(self._dates) - 1)
        lengths = [later.time - earlier.time for later, earlier in pairwise(self._dates)]
        longest = tuning.DAMPED_PERIOD * min(lengths[-1], median(lengths))
        is_exercise_rough = self._layout.has_barriers
        return [
            True,
            *(
                length > longest or any(date.dividends) or (date.may_exercise and is_exercise_rough)
                for date, length in zip(self._dates[1:], lengths[1:], strict=False)
            ),
        ]

    def _moves_on(self, date: EventDate, per_money: float) -> list[Move]:
        is_maturity, has_barriers = date is self._dates[0], self._layout.has_barriers
        events = [(event, per_money) for event in reversed(date.events)]
        moves = self._marked(date) + [Move(EXERCISE, 0, 0)] * date.may_exercise
        if any(date.dividends):
            # Before the events, while the value is smooth. Their levels are raised to match.
            moves += [] if is_maturity else self._dividends(date)
            if self._parameters.american and not (is_maturity and self._payments_are_exercised(date)):
                moves += self._exercise(0)
            if has_barriers or (self._confined and is_maturity):
                events.append((self._barriers_as_event(), 1 / self._contract.scale))
        for event, worth in events:
            key = event, date.dividends, worth
            if key not in self._written:
                self._written[key] = self._event(event, date, worth)
            moves += self._written[key]
            self._needed = len(event)
        if self._confined and (moves or is_maturity):
            for layer in sorted(self._confined & set(range(self._needed))):
                moves += _along(layer, layer, self._interior())
        if has_barriers and (moves or is_maturity):
            moves += self._set_barrier_values()
        if self._has_source and (is_maturity or date.is_pillar):
            moves += self._source()
        return moves

    def _marked(self, date: EventDate) -> list[Move]:
        mark = date.mark
        return [] if mark is None else [Move(PROBE, k, k, self._amount(1.0), mark) for k in range(self._needed)]

    def _payments_are_exercised(self, maturity: EventDate) -> bool:
        """Whether they are already the better of exercise before and after the dividends."""
        payoff = payout_of(self._contract.option)
        changes = [weight * paid for weight, paid in zip(payoff.weights, maturity.dividends, strict=False)]
        return self._claim.is_payoff_of(payoff) and not min(changes) < 0 < max(changes)

    def _barriers_as_event(self) -> Event:
        """A dividend may carry a price through a continuous barrier."""
        (flows,) = knock_out(self._claim.barriers, self._claim.rebate, self._parameters.american)
        return tuple(
            (Flow(1.0, layer),) if layer in self._claim.surviving else (flows[0]._replace(source=layer), flows[1])
            for layer in range(self._needed)
        )

    def _dividends(self, date: EventDate) -> list[Move]:
        time, amounts = 1 - date.time / self._dates[0].time, self._over_spots(date.dividends)
        # On a sheared grid, the first asset's dividend moves the second coordinate too.
        actions = Action.DIVIDEND, Action.SHEARED_DIVIDEND if self._layout.shear else Action.DIVIDEND, Action.DIVIDEND
        matrices = tuple(
            self._matrix(action, axis, time=time, dividends=amounts)
            for axis, action in enumerate(actions)
            if amounts[axis] or action == Action.SHEARED_DIVIDEND
        )
        return [move for layer in range(self._needed) for move in _along(layer, layer, matrices)]

    def _exercise(self, register: int, out: int | None = None) -> list[Move]:
        self._amount(0.0)  # At maturity the obstacle is that of the clock's first row, which must be no step.
        return [Move(EXERCISE, register if out is None else out, register)]

    def _event(self, event: Event, date: EventDate, per_money: float) -> list[Move]:
        changed = [layer for layer, flows in enumerate(event) if flows != (Flow(1.0, layer),)]
        spares = {layer: self._register(_SPARES + layer) for layer in changed}
        moves = [move for layer, spare in spares.items() for move in self._layer(spare, event[layer], date, per_money)]
        return moves + [Move(SWAP, layer, spare) for layer, spare in spares.items()]

    def _layer(self, out: int, flows: tuple[Flow, ...], date: EventDate, per_money: float) -> list[Move]:
        if flows and flows[0].is_positive_part:  # The obstacle is zero.
            return self._exercise(flows[0].source, out)
        moves, inside, weighted = list[Move](), defaultdict[Box, list[_Term]](list), list[Move]()
        for amount, source, box, is_outside, _, factor in flows:
            weights = self._factors[box, factor, date.dividends] if factor else None
            if weights and source >= 0:
                weighted.append(Move(MULTIPLY, out, source, self._amount(amount), weights))
            elif amount or source == CASH_OR_EXERCISE:
                term = _Term(amount, source)
                if source <= CASH:
                    probe = FIRST_PROBE - source if source <= FIRST_PROBE else None
                    term = _Term(amount * per_money, weights or self._register(_ONES), probe)
                if source == CASH_OR_EXERCISE:
                    moves += self._sum(self._register(_BEST), [term]) + self._exercise(self._register(_BEST))
                    term = _Term(1.0, self._register(_BEST))
                inside[EVERYWHERE] += [term] * is_outside
                inside[EVERYWHERE if factor else box].append(term._replace(amount=-term.amount) if is_outside else term)
        return moves + self._gather(out, inside, date) + weighted

    def _gather(self, out: int, inside: dict[Box, list[_Term]], date: EventDate) -> list[Move]:
        """out = Σ over the boxes of their terms, cut to the box."""
        everywhere, moves, total, kept = inside.pop(EVERYWHERE, []), [], self._register(_SUM), self._register(_KEPT)
        for number, (box, terms) in enumerate(inside.items()):
            is_whole = len(terms) == 1 and terms[0].amount == 1 and terms[0].probe is None
            moves += [] if is_whole else self._sum(total, terms)
            moves += _along(kept if number else out, terms[0].register if is_whole else total, self._cut(box, date))
            moves += [Move(ADD, out, kept, self._amount(1.0))] if number else []
        return moves + self._sum(out, everywhere, adds=bool(inside))

    def _set_barrier_values(self) -> list[Move]:
        """To the rebate, or the payoff if an American holder who diffuses there does better to exercise first."""
        interior, layers = self._interior(), range(self._needed)
        if not self._has_source:
            return [move for layer in layers for move in _along(layer, layer, interior)]
        best = self._register(_BEST)
        moves = self._sum(best, [(self._rebate, self._register(_ONES))])
        moves += self._exercise(best) if self._parameters.american else []
        for layer in layers:
            moves += [Move(ADD, layer, best, self._amount(-1.0)), *_along(layer, layer, interior)]
            moves += [Move(ADD, layer, best, self._amount(1.0))]
        return moves

    def _interior(self) -> Matrices:
        return tuple(
            self._matrix(Action.INTERIOR, axis)
            for axis, plan in enumerate(self._layout.axes)
            if plan.barrier_below or plan.barrier_above or plan.has_inner_barrier
        )

    def _correction(self, held: list[tuple[float, int]]) -> list[Move]:
        """On and beyond an inner barrier it cancels the time derivative of the layers that end there."""
        total, change, out = self._register(_SUM), self._register(_KEPT), self._register(_SOURCE)
        moves = [*self._sum(total, held), *self._sum(change, [(0.0, total)]), Move(ADD_DERIVATIVE, change, total)]
        return [*moves, *_along(out, change, self._interior()), *self._sum(out, [(-1.0, change)], adds=True)]

    def _source(self) -> list[Move]:
        """Inside it is −rebate · J 1, for the jumps over a barrier. On a barrier it cancels the time derivative."""
        source, change, one = self._register(_SOURCE), self._register(_SUM), self._amount(1.0)
        return [
            Move(JUMP, source, self._register(_ONES)),
            Move(SCALE, source, source, self._amount(-self._rebate)),
            Move(SCALE, change, source, one),
            Move(ADD_DERIVATIVE, change, 0),
            Move(ADD, source, change, self._amount(-1.0)),
            *_along(change, change, self._interior()),
            Move(ADD, source, change, one),
        ]

    def _sum(self, out: int, terms: Sequence[tuple[Any, ...]], adds: bool = False) -> list[Move]:
        """Each is a `_Term`, or its first two entries."""
        amounts, probes = defaultdict[int, float](float), []
        for amount, register, *probe in terms:
            if probe and probe[0] is not None:
                probes.append(Move(PROBE, out, register, self._amount(amount), probe[0]))
            else:
                amounts[register] += amount
        return [
            Move(ADD if adds or number else SCALE, out, register, self._amount(amount))
            for number, (register, amount) in enumerate((amounts if amounts or adds else {0: 0.0}).items())
        ] + probes

    def _register(self, name: int) -> int:
        self._used.add(name)
        return self._layers + name + len(self._factors) * (name > _ONES)

    def _amount(self, amount: float) -> int:
        return self._amounts.setdefault(amount, len(self._amounts))

    def _matrix(
        self,
        action: Action,
        axis: int,
        bounds: Sequence[float] = (0.0, 0.0),
        time: float = 0.0,
        dividends: Sequence[float] = _NO_DIVIDENDS,
    ) -> tuple[int, int]:
        return axis, self._matrices.setdefault(
            _pack_matrix(action, axis, *bounds, time, *dividends), len(self._matrices)
        )

    def _cut(self, box: Box, date: EventDate) -> Matrices:
        """To the prices that will be inside the box after the dividends. An axis that moves has no level in reach."""
        if (box, date.dividends) not in self._cuts:
            sides = zip(self._assets, self._over_spots(date.dividends), self._layout.axes, strict=False)
            bounds = [
                [bound + paid for bound in self._bounds(box, asset, plan.is_fixed)] for asset, paid, plan in sides
            ]
            cutting = [axis for axis, (low, high) in enumerate(bounds) if low > -math.inf or high < math.inf]
            self._cuts[box, date.dividends] = tuple(self._matrix(Action.CUT, k, bounds[k]) for k in cutting or [0])
        return self._cuts[box, date.dividends]

    def _bounds(self, box: Box, asset: int, resolves: bool = True) -> tuple[float, float]:
        """Over the spot. Unless it `resolves` them, all prices count as the spot does."""
        spot, low = self._contract.spot[asset], box.low[asset]
        if not (spot and resolves):
            return -math.inf if box.holds_along(asset, spot) else math.inf, math.inf
        return -math.inf if box.holds_along(asset, 0.0) else low / spot, box.high[asset] / spot

    def _over_spots(self, amounts: Sequence[float]) -> list[float]:
        own = [amounts[asset] / (self._contract.spot[asset] or math.inf) for asset in self._assets]
        return own + [0.0] * (MOST_AXES - len(own))

    def _payments(self, per_money: float) -> list[tuple[int, Payment, tuple[float, ...]]]:
        """Each with its layer, and the dividends that it is after."""
        dividends = dividends_on_payoff(self._contract, self._dates[0])
        return [
            (layer, payment._replace(amount=payment.amount * per_money), dividends)
            for layer, payments in enumerate(self._claim.payments)
            for payment in payments
            if payment.amount
        ]

    def _payment(self, layer: int, payment: Payment, dividends: Sequence[float]) -> bytes:
        (amount, box, payoff), prices = payment, list[float]()
        combine, sign, weights, strike, is_digital = payoff or _CASH
        for asset, dividend in zip(self._assets, self._over_spots(dividends), strict=False):
            prices += *self._bounds(box, asset), dividend, weights[asset] * self._contract.spot[asset]
        prices += _UNPAID * (MOST_AXES - len(self._assets))
        return _pack_payment(layer, amount, *prices, combine, sign, strike, is_digital)


def _along(out: int, operand: int, matrices: Matrices) -> list[Move]:
    return [Move(ALONG, out, out if k else operand, number, axis) for k, (axis, number) in enumerate(matrices)]
