"""Writing a claim's event dates as a script of moves, with the payments, matrices and amounts that it refers to."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import fields
from operator import attrgetter
from statistics import median
from typing import NamedTuple

import numpy as np

from ..contracts.claims import CASH, CASH_OR_EXERCISE, EVERYWHERE, Box, Event, Flow, Payment, knock_out
from ..contracts.contract import Contract
from ..contracts.events import EventDate
from ..curve import accrued
from ..option import payout_of
from ..space.default import tables
from ..space.default.tables import EventMatrix, FinalPayment, Layout, Parameters
from ..stepping.script import ADD, ADD_DERIVATIVE, EXERCISE, JUMP, REMAP, SCALE, SWAP, Confinement, Move, Period, Script
from . import tuning
from .parameters import dividends_on_payoff

_ONES, _SOURCE, _SUM, _KEPT, _BEST, _SPARES = range(6)
"""The registers that follow the layers. Last comes a spare one for each layer."""
_FIELDS_OF_MATRIX = attrgetter(*(own.name for own in fields(EventMatrix)))


class Events(NamedTuple):
    script: Script
    payments: Sequence[FinalPayment]
    matrices: Sequence[EventMatrix]
    amounts: tuple[float, ...]


_NO_EVENTS = Events(Script(), (), (), ())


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
        self._assets = (1, 0) if parameters.swapped else (0, 1)
        self._layers = len(self._claim.payments)
        self._rebate = self._claim.rebate * (1 / contract.scale)
        self._has_source = layout.has_barriers and bool(self._rebate or parameters.american)
        self._needed = self._layers
        self._confined = frozenset(range(self._layers) if layout.has_inner_barriers else ()) - self._claim.surviving
        self._used: set[int] = set()
        self._amounts: dict[float, int] = {}
        self._cuts: dict[tuple[Box, tuple[float, float]], int] = {}
        self._matrices: dict[tuple[float, ...], int] = {}
        self._written: dict[Hashable, list[Move]] = {}

    def events(self) -> Events:
        claim, layers, periods, interval = self._claim, self._layers, [], 0
        per_money = self._per_money()
        for date, own, is_damped in zip(self._dates, per_money, self._damped(), strict=False):
            interval += date.is_pillar
            periods.append(Period(tuple(self._moves_on(date, own)), interval, is_damped, self._needed % layers))
        held = [(amount, layer) for layer, amount in enumerate(claim.holdings[: self._needed])]
        closing, confinement = [] if claim.holdings == (1.0,) else self._sum(0, held), None
        if self._confined:
            closing = self._correction([own for own in held if own[1] in self._confined]) + closing
            registers = self._register(_KEPT), self._register(_SOURCE)
            confinement = Confinement(self._confined, interval + 1, self._interior(), *registers)
        payments = [] if self._parameters.closed_form else self._payments(per_money[0])
        if _ONES in self._used:
            payments.append(self._payment(layers, Payment(1.0), 1.0, (0.0, 0.0)))
        matrices = [EventMatrix(*own) for own in self._matrices]  # type: ignore[arg-type]
        script = Script(
            tuple(periods),
            tuple(closing),
            layers,
            loaded=layers + (_ONES in self._used),
            registers=layers + max(self._used, default=-1) + 1,
            source=layers + _SOURCE if self._has_source else None,
            amounts=len(self._amounts),
            remaps=tuple(own.kind for own in matrices),
            confinement=confinement,
        )
        return Events(script, payments, matrices, tuple(self._amounts))

    def _per_money(self) -> list[float]:
        """For each period: what a unit of money that is due on its date is worth then."""
        scale, settlement, rate = self._contract.scale, self._claim.settlement, self._contract.model.rate
        if not (settlement.lag or settlement.lags):
            return [1 / scale] * (len(self._dates) - 1)
        times = np.array([date.time for date in self._dates[:-1]])
        lags = np.array([settlement.lag_at(time) for time in times.tolist()])
        return (np.exp(accrued(rate, times) - accrued(rate, times + lags)).round(15) / scale).tolist()

    def _damped(self) -> list[bool]:
        """After the payments, after a new discontinuity that has no concentration point of its own, and wherever the
        cells were made for a much shorter period."""
        if not self._claim.has_steps:
            return [False] * (len(self._dates) - 1)
        lengths = -np.diff([date.time for date in self._dates])
        is_long = lengths > tuning.DAMPED_PERIOD * min(lengths[-1], median(lengths.tolist()))
        return [
            date is self._dates[0] or any(date.dividends) or (date.may_exercise and self._layout.has_barriers) or own
            for date, own in zip(self._dates, is_long.tolist(), strict=False)
        ]

    def _moves_on(self, date: EventDate, per_money: float) -> list[Move]:
        is_maturity, has_barriers = date is self._dates[0], self._layout.has_barriers
        events = [(event, per_money) for event in reversed(date.events)]
        moves = [Move(EXERCISE, 0, 0)] if date.may_exercise else []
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
            moves += [Move(REMAP, own, own, self._interior()) for own in range(self._needed) if own in self._confined]
        if has_barriers and (moves or is_maturity):
            moves += self._set_barrier_values()
        if self._has_source and (is_maturity or date.is_pillar):
            moves += self._source()
        return moves

    def _payments_are_exercised(self, maturity: EventDate) -> bool:
        """Whether they are already the better of exercise before and after the dividends."""
        payout, (first, second) = payout_of(self._contract.option), maturity.dividends
        return self._claim.is_payoff_of(payout) and payout.a1 * first * payout.a2 * second >= 0

    def _barriers_as_event(self) -> Event:
        """A dividend may carry a price through a continuous barrier."""
        (flows,) = knock_out(self._claim.barriers, self._claim.rebate, self._parameters.american)
        return tuple(
            (Flow(1.0, layer),) if layer in self._claim.surviving else (flows[0]._replace(source=layer), flows[1])
            for layer in range(self._needed)
        )

    def _dividends(self, date: EventDate) -> list[Move]:
        time, amounts = 1 - date.time / self._dates[0].time, self._over_spots(date.dividends)
        kinds = [tables.DIVIDEND1] * bool(amounts[0]) + [tables.DIVIDEND2] * bool(amounts[1] or self._layout.shear)
        numbers = [self._matrix(EventMatrix(kind, time, *amounts)) for kind in kinds]
        return [Move(REMAP, layer, layer, number) for layer in range(self._needed) for number in numbers]

    def _exercise(self, register: int) -> list[Move]:
        self._amount(0.0)  # At maturity the obstacle is that of the clock's first row, which must be no step.
        return [Move(EXERCISE, register, register)]

    def _event(self, event: Event, date: EventDate, per_money: float) -> list[Move]:
        moves: list[Move] = []
        changed = [layer for layer, flows in enumerate(event) if flows != (Flow(1.0, layer),)]
        spares = {layer: self._register(_SPARES + layer) for layer in changed}
        for layer, spare in spares.items():
            inside: defaultdict[Box, list[tuple[float, int]]] = defaultdict(list)
            for amount, source, box, is_outside, cap in event[layer]:
                if not amount and source != CASH_OR_EXERCISE:
                    continue
                term = (amount * per_money, self._register(_ONES)) if source <= CASH else (amount, source)
                if source == CASH_OR_EXERCISE:
                    moves += self._sum(self._register(_BEST), [term]) + self._exercise(self._register(_BEST))
                    term = 1.0, self._register(_BEST)
                if cap < math.inf:  # min(v, c) = v − (v − c)⁺, and the obstacle is zero.
                    excess = self._register(_BEST)
                    moves += self._sum(excess, [(1.0, source), (-cap * per_money, self._register(_ONES))])
                    moves += self._exercise(excess) + self._sum(excess, [(-1.0, excess), (1.0, source)])
                    term = amount, excess
                inside[EVERYWHERE] += [term] * is_outside
                inside[box].append((-term[0], term[1]) if is_outside else term)
            moves += self._gather(spare, inside, date)
        return moves + [Move(SWAP, layer, spare) for layer, spare in spares.items()]

    def _gather(self, out: int, inside: dict[Box, list[tuple[float, int]]], date: EventDate) -> list[Move]:
        """out = Σ over the boxes of their terms, cut to the box."""
        everywhere, moves, total, kept = inside.pop(EVERYWHERE, []), [], self._register(_SUM), self._register(_KEPT)
        for number, (box, terms) in enumerate(inside.items()):
            is_whole = len(terms) == 1 and terms[0][0] == 1
            moves += [] if is_whole else self._sum(total, terms)
            moves.append(Move(REMAP, kept if number else out, terms[0][1] if is_whole else total, self._cut(box, date)))
            moves += [Move(ADD, out, kept, self._amount(1.0))] if number else []
        return moves + self._sum(out, everywhere if inside else everywhere or [(0.0, 0)], adds=bool(inside))

    def _set_barrier_values(self) -> list[Move]:
        """To the rebate, or the payoff if an American holder who diffuses there does better to exercise first."""
        interior, layers = self._interior(), range(self._layers)
        if not self._has_source:
            return [Move(REMAP, layer, layer, interior) for layer in layers]
        best = self._register(_BEST)
        moves = self._sum(best, [(self._rebate, self._register(_ONES))])
        moves += self._exercise(best) if self._parameters.american else []
        for layer in layers:
            moves += [Move(ADD, layer, best, self._amount(-1.0)), Move(REMAP, layer, layer, interior)]
            moves += [Move(ADD, layer, best, self._amount(1.0))]
        return moves

    def _interior(self) -> int:
        return self._matrix(EventMatrix(tables.INTERIOR))

    def _correction(self, held: list[tuple[float, int]]) -> list[Move]:
        """On and beyond an inner barrier it cancels the time derivative of the layers that end there."""
        total, change, out = self._register(_SUM), self._register(_KEPT), self._register(_SOURCE)
        moves = [*self._sum(total, held), *self._sum(change, [(0.0, total)]), Move(ADD_DERIVATIVE, change, total)]
        return [*moves, Move(REMAP, out, change, self._interior()), *self._sum(out, [(-1.0, change)], adds=True)]

    def _source(self) -> list[Move]:
        """Inside it is −rebate · J 1, for the jumps over a barrier. On a barrier it cancels the time derivative."""
        source, change, one = self._register(_SOURCE), self._register(_SUM), self._amount(1.0)
        return [
            Move(JUMP, source, self._register(_ONES)),
            Move(SCALE, source, source, self._amount(-self._rebate)),
            Move(SCALE, change, source, one),
            Move(ADD_DERIVATIVE, change, 0),
            Move(ADD, source, change, self._amount(-1.0)),
            Move(REMAP, change, change, self._interior()),
            Move(ADD, source, change, one),
        ]

    def _sum(self, out: int, terms: list[tuple[float, int]], adds: bool = False) -> list[Move]:
        return [
            Move(ADD if adds or number else SCALE, out, register, self._amount(amount))
            for number, (amount, register) in enumerate(terms)
        ]

    def _register(self, name: int) -> int:
        self._used.add(name)
        return self._layers + name

    def _amount(self, amount: float) -> int:
        return self._amounts.setdefault(amount, len(self._amounts))

    def _matrix(self, matrix: EventMatrix) -> int:
        return self._matrices.setdefault(_FIELDS_OF_MATRIX(matrix), len(self._matrices))

    def _cut(self, box: Box, date: EventDate) -> int:
        """To the prices that will be inside the box after the dividends. An axis that moves has no level in reach."""
        if (box, date.dividends) in self._cuts:
            return self._cuts[box, date.dividends]
        bounds: list[float] = []
        is_fixed = self._layout.is_fixed1, self._layout.is_fixed2
        for asset, dividend, resolves in zip(self._assets, self._over_spots(date.dividends), is_fixed, strict=True):
            bounds += [own + dividend for own in self._bounds(box, asset, resolves)]
        return self._cuts.setdefault(
            (box, date.dividends), self._matrix(EventMatrix(tables.CUT, 0.0, 0.0, 0.0, *bounds))
        )

    def _bounds(self, box: Box, asset: int, resolves: bool = True) -> tuple[float, float]:
        """Over the spot. Unless it `resolves` them, all prices count as the spot does."""
        spot, low = self._contract.spot[asset], box.low[asset]
        if not (spot and resolves):
            return -math.inf if box.holds_along(asset, spot) else math.inf, math.inf
        return -math.inf if box.holds_along(asset, 0.0) else low / spot, box.high[asset] / spot

    def _over_spots(self, amounts: tuple[float, float]) -> tuple[float, float]:
        first, second = (amounts[asset] / (self._contract.spot[asset] or math.inf) for asset in self._assets)
        return first, second

    def _payments(self, per_money: float) -> list[FinalPayment]:
        dividends = self._over_spots(dividends_on_payoff(self._contract, self._dates[0]))
        return [
            self._payment(layer, own, per_money, dividends)
            for layer, payments in enumerate(self._claim.payments)
            for own in payments
            if own.amount
        ]

    def _payment(self, layer: int, own: Payment, per_money: float, dividends: tuple[float, float]) -> FinalPayment:
        (first, second), spot = (self._bounds(own.box, asset) for asset in self._assets), self._contract.spot
        payment = FinalPayment(layer, own.amount * per_money, *first, dividends[0], *second, dividends[1])
        if payout := own.payout:
            payment.a1, payment.a2 = ((payout.a1, payout.a2)[asset] * spot[asset] for asset in self._assets)
            payment.combine, payment.sign, payment.strike = payout.combine, payout.sign, payout.strike
            payment.is_digital = payout.is_digital
        return payment
