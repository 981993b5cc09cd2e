"""A claim's dates as moves between a few fields, which the time loop makes without knowing what they mean."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...contracts.claims import CASH, CASH_OR_EXERCISE, EVERYWHERE, Box, Event
from ...contracts.contract import Contract
from ...contracts.timeline import Stop
from ...curve import accrued
from ..discretisation import Remap
from . import remaps
from .frame import Frame
from .grid import Staging

SCALE, ADD, REMAP, EXERCISE, SWAP = range(5)
"""out = amount · operand; out += amount · operand; out = M operand; out = max(operand, payoff); trade the two."""
ONES, SOURCE, _SUM, _KEPT, _BEST, LAYERS = range(6)
"""The registers. The layers come last, and then a spare one for each."""


class Move(NamedTuple):
    kind: int
    out: int
    operand: int
    number: int = 0
    """The remap, or the row of the clock that has the amount or the payoff."""


class Stage(NamedTuple):
    """Its moves, and then a stretch of steps for every layer."""

    moves: tuple[Move, ...]
    epoch: int
    is_damped: bool


class Script(NamedTuple):
    stages: tuple[Stage, ...]
    """From maturity back."""
    closing: tuple[Move, ...]
    """They leave the whole value in the first layer."""
    layers: int
    rows: int
    """The clock starts with this many that are no steps."""
    has_source: bool


class Writer:
    """Writes the script, and gathers the matrices and the rows that it refers to. Dates that are alike share them."""

    def __init__(self, contract: Contract, staging: Staging, frame: Frame) -> None:
        assert contract.claim is not None
        self._contract, self._claim, self._staging, self._frame = contract, contract.claim, staging, frame
        self.matrices: list[Remap] = []
        self.rows: dict[tuple[float, float], int] = {}
        """By their amounts and times."""
        self._tables: dict[Hashable, int] = {}
        self._events: dict[Hashable, list[Move]] = {}
        self._layers = range(LAYERS, LAYERS + len(self._claim.payments))

    def script(self, payments: Sequence[np.ndarray], sources: Sequence[np.ndarray]) -> Script:
        """`payments` has a field for each layer, and `sources` one for each epoch or none."""
        stops, claim, rate = self._staging.stops[:-1], self._claim, self._contract.model.rate
        times = np.array([stop.time for stop in stops])
        delays = np.exp(accrued(rate, times) - accrued(rate, times + claim.lag)).round(15) / self._contract.scale
        stages, epoch = [], len(self._frame.epochs) - 1
        for stop, per_money, is_damped in zip(stops, delays.tolist(), self._staging.damped, strict=True):
            if stop is stops[0]:
                moves = [self._load(layer, per_money * own) for layer, own in zip(self._layers, payments, strict=True)]
                moves += self._after_drop(stop)
            else:
                epoch -= stop.is_pillar
                moves = self._moves_at(stop, per_money)
            if len(sources) and (stop.is_pillar or stop is stops[0]):
                moves = [*moves, self._load(SOURCE, sources[epoch])]
            stages.append(Stage(tuple(moves), epoch, is_damped))
        closing = (
            [] if claim.holdings == (1.0,) else self._sum(LAYERS, list(zip(claim.holdings, self._layers, strict=True)))
        )
        return Script(tuple(stages), tuple(closing), len(self._layers), len(self.rows), bool(len(sources)))

    def _moves_at(self, stop: Stop, per_money: float) -> list[Move]:
        moves = self._exercise(LAYERS, stop.time) if stop.may_exercise else []
        if any(stop.drops):  # First, while the value is smooth. The event's levels are moved to match.
            moves += self._drop(stop) + self._after_drop(stop)
        for event in stop.events:
            is_timed = any(flow.source == CASH_OR_EXERCISE for flow in event[0])
            key = id(event), stop.drops, per_money, is_timed and stop.time
            if key not in self._events:
                self._events[key] = self._event(event, stop, per_money)
            moves += self._events[key]
        return moves

    def _drop(self, stop: Stop) -> list[Move]:
        rebate = self._claim.rebate / self._contract.scale * self._frame.has_walls
        tables = [self._table(own) for own in remaps.dropping(self._frame, stop.time, stop.drops)]
        moves = []
        for layer in self._layers:
            moves += [Move(ADD, layer, ONES, self._row(-rebate))] if rebate else []
            moves += [own for table in tables for own in (Move(REMAP, _SUM, layer, table), Move(SWAP, _SUM, layer))]
            moves += [Move(ADD, layer, ONES, self._row(rebate))] if rebate else []
        return moves

    def _after_drop(self, stop: Stop) -> list[Move]:
        """Going back in time, that is: an American holder may exercise just before."""
        is_american = self._contract.option.exercise == "american"
        return self._exercise(LAYERS, stop.time) if is_american and any(stop.drops) else []

    def _exercise(self, register: int, time: float) -> list[Move]:
        return [Move(EXERCISE, _SUM, register, self._row(0.0, time)), Move(SWAP, _SUM, register)]

    def _event(self, event: Event, stop: Stop, per_money: float) -> list[Move]:
        moves: list[Move] = []
        for layer, flows in zip(self._layers, event, strict=True):
            inside: defaultdict[Box, list[tuple[float, int]]] = defaultdict(list)
            for amount, source, box, is_outside in flows:
                term = (amount * per_money, ONES) if source <= CASH else (amount, LAYERS + source)
                if source == CASH_OR_EXERCISE:
                    moves += self._sum(_BEST, [term]) + self._exercise(_BEST, stop.time)
                    term = 1.0, _BEST
                if term[0]:
                    inside[EVERYWHERE] += [term] * is_outside
                    inside[box].append((-term[0], term[1]) if is_outside else term)
            moves += self._gather(layer + len(self._layers), inside, stop)
        return moves + [Move(SWAP, layer, layer + len(self._layers)) for layer in self._layers]

    def _gather(self, out: int, inside: dict[Box, list[tuple[float, int]]], stop: Stop) -> list[Move]:
        everywhere, moves = inside.pop(EVERYWHERE, []), []
        for number, (box, terms) in enumerate(inside.items()):
            table = self._shared(
                (box, stop.drops), partial(remaps.keeping, self._frame, box, stop.drops, self._staging.is_still)
            )
            is_whole = len(terms) == 1 and terms[0][0] == 1
            moves += [] if is_whole else self._sum(_SUM, terms)
            moves.append(Move(REMAP, _KEPT if number else out, terms[0][1] if is_whole else _SUM, table))
            moves += [Move(ADD, out, _KEPT, self._row(1.0))] if number else []
        return moves + self._sum(out, everywhere if inside else everywhere or [(0.0, ONES)], adds=bool(inside))

    def _sum(self, out: int, terms: list[tuple[float, int]], adds: bool = False) -> list[Move]:
        return [
            Move(ADD if adds or number else SCALE, out, register, self._row(amount))
            for number, (amount, register) in enumerate(terms)
        ]

    def _load(self, out: int, field: np.ndarray) -> Move:
        return Move(REMAP, out, ONES, self._table(remaps.scaling(field)))

    def _row(self, amount: float, time: float = 0.0) -> int:
        return self.rows.setdefault((amount, time), len(self.rows))

    def _table(self, matrix: Remap) -> int:
        self.matrices.append(matrix)
        return len(self.matrices) - 1

    def _shared(self, key: Hashable, make: Callable[[], Remap]) -> int:
        if key not in self._tables:
            self._tables[key] = self._table(make())
        return self._tables[key]
