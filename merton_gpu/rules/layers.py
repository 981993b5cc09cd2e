"""The layers that the rules need on each date, and how each is made from those just after it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..support import limits
from .differences import Differences
from .piecewise import Orthant, Piecewise, add_to, rounded
from .timetable import LAST, Steps
from .transitions import After, Gain, State, Transitions, changed

Point = tuple[float, ...]
"""1, and the values of the sums. The value is linear in that, so a unit vector stands for its slope along one."""

_POINTS = 3
"""Of the interpolation between a sum's values."""


class Layer(NamedTuple):
    """An item: the `Difference` of a state, at a point."""

    state: State
    point: Point


Row = dict[tuple[Orthant, Any], float]
"""A value just before a date: what multiplies each orthant and item. A `Gain` then has items with their amounts."""
Rows = dict[Layer, Row]
Stage = tuple[list[float], Rows]
"""Dates in a row that are alike."""


class _Basis(NamedTuple):
    """The points that stand for all just after a date."""

    is_linear: bool
    """Whether the unit vectors do, since nobody has a choice any more."""
    spacing: float = 0.0
    """Otherwise each point stands for itself, unless the sum is interpolated between values so far apart."""
    highest: float = 0.0

    def weights(self, point: Point) -> Iterable[tuple[Point, float]]:
        if self.is_linear:
            return [(tuple([float(k == m) for m in range(len(point))]), own) for k, own in enumerate(point) if own]
        if not self.spacing:
            return [(tuple(map(rounded, point)), 1.0)]
        at = round((self.highest - point[1]) / self.spacing, 8)
        nodes = range(first := max(round(at) - _POINTS // 2, min(math.floor(at), 0)), first + _POINTS)
        weights = ((k, math.prod((at - m) / (k - m) for m in nodes if m != k)) for k in nodes)
        return [((1.0, round(self.highest - k * self.spacing, 11)), own) for k, own in weights if own]


def layers_in(items: Iterable[Any]) -> Iterator[Layer]:
    for item in items:
        if type(item) is Layer:
            yield item
        elif type(item) is Gain:
            yield from layers_in(own for own, _ in item.terms)


def _sources(rows: Rows) -> tuple[Layer, ...]:
    return tuple(sorted(set(layers_in(item for row in rows.values() for _, item in row)), reverse=True))


class Layers:
    """Forwards it lists the layers that today's need; backwards it drops those that are zero."""

    def __init__(self, transitions: Transitions) -> None:
        self._transitions, self.differences, timetable = transitions, Differences(transitions), transitions.timetable
        chosen = (
            dates.times for rule, dates in zip(timetable.rule_set.rules, timetable.dates, strict=True) if rule.side
        )
        self._last_choice = max((times[-1] for times in chosen if times), default=0.0) * bool(transitions.sums)
        self._values: dict[tuple[Steps, State], Piecewise] = {}
        self._rows: dict[tuple[Steps, Layer, _Basis], Row] = {}
        self._layers: dict[tuple[State, Point, _Basis], list[tuple[Layer, float]]] = {}
        self._terms = 0

    def holdings(self, values: Mapping[str, Any]) -> dict[Layer, float]:
        point = 1.0, *(float(values[name]) for name in self._transitions.sums)
        return dict(self._layers_of(self._transitions.state_of(values), point, _Basis(self._last_choice <= 0)))

    def stages(self, held: Iterable[Layer], spacing: float = 0.0) -> list[Stage]:
        """In the calendar's order. With a `spacing`, the one sum is interpolated."""
        return _without_zeros(list(self._forwards(tuple(sorted(held, reverse=True)), spacing)))

    def _layers_of(self, state: State, point: Point, basis: _Basis) -> list[tuple[Layer, float]]:
        if (found := self._layers.get(key := (state, point, basis))) is None:
            weights, inverse = (
                basis.weights(point),
                self.differences.inverse(changed(state, self._transitions.unknowns)),
            )
            found = self._layers[key] = [(Layer(own, at), a * b) for own, a in inverse.items() for at, b in weights]
        return found

    def _forwards(
        self, layers: tuple[Layer, ...], spacing: float
    ) -> Iterator[tuple[list[float], Rows, tuple[Layer, ...]]]:
        """The stages, each with the layers that it reads."""
        known: dict[tuple[Steps, tuple[Layer, ...], bool], tuple[Rows, tuple[Layer, ...]]] = {}
        for steps, times in self._runs():
            for k, time in enumerate(times):
                if (key := (steps, layers, time >= self._last_choice)) not in known:
                    known[key] = self._date(*key, spacing)
                rows, after = known[key]
                yield times[k:] if after == layers else [time], rows, after
                if after == layers:
                    break
                layers = after

    def _runs(self) -> Iterator[tuple[Steps, list[float]]]:
        """The last choice and the last date each stand apart."""
        runs = self._transitions.timetable.runs
        for steps, times in runs:
            is_last = times is runs[-1][1]
            if times[1:] and (is_last or times[-1] == self._last_choice):
                yield steps, times[:-1]
                times = times[-1:]
            yield (*steps, LAST) if is_last else steps, times

    def _date(
        self, steps: Steps, layers: tuple[Layer, ...], is_linear: bool, spacing: float
    ) -> tuple[Rows, tuple[Layer, ...]]:
        basis = _Basis(is_linear)
        if spacing and not is_linear:  # The points move with the highest, so most need no interpolation.
            top = max((own.point for own in layers), default=None)
            highest = _sources({own: self._row(steps, own, basis) for own in layers if own.point == top})
            basis = _Basis(False, spacing, max((own.point[1] for own in highest), default=0.0))
        after = _sources(rows := {own: self._row(steps, own, basis) for own in layers})
        if len(after) > limits.STATES and not spacing:
            raise self._too_many(after)
        return rows, after

    def _too_many(self, layers: tuple[Layer, ...]) -> InputError:
        timetable, sums = self._transitions.timetable, self._transitions.sums
        names = timetable.rule_set.state
        counts = {name: len({own.state[k] for own in layers}) for k, name in enumerate(names)}
        counts |= {name: len({own.point[k] for own in layers}) for k, name in enumerate(sums, start=1)}
        allowed = f"takes too many values: there may be {limits.STATES} states on a date. "
        allowed += "Stop a count where it no longer matters, as in min(count + 1, 10)"
        return InputError(f"{timetable.rule_set.source}state", max(names, key=counts.__getitem__), allowed)

    def _row(self, steps: Steps, layer: Layer, basis: _Basis) -> Row:
        if (steps, layer, basis) not in self._rows:
            if (steps, layer.state) not in self._values:
                self._values[steps, layer.state] = self.differences.value(steps, layer.state)
            self._rows[steps, layer, basis] = row = self._at(
                self._values[steps, layer.state].items(), layer.point, basis
            )
            self._terms += 0 if basis.spacing else len(row)
            if self._terms > limits.TRANSITIONS:
                allowed = f"have too many states on too many unlike dates: all may come to {limits.TRANSITIONS} terms"
                raise InputError(f"{self._transitions.timetable.rule_set.source}rules", self._terms, allowed)
        return self._rows[steps, layer, basis]

    def _at(self, terms: Iterable[tuple[Any, float]], point: Point, basis: _Basis) -> Row:
        row, unknowns = Row(), self._transitions.unknowns
        for (orthant, item, count), amount in terms:
            if type(item) is After:
                after = point[0], *[sum([own * point[k] for k, own in item.state[place]]) for place, _ in unknowns]
                for layer, weight in self._layers_of(item.state, after, basis):
                    add_to(row, (orthant, layer), amount * weight)
            elif type(item) is Gain:
                inside = tuple([(own, each) for (_, own), each in self._at(item.terms, point, basis).items()])
                add_to(row, (orthant, Gain(inside)), amount)
            elif point[count]:
                add_to(row, (orthant, item), amount * point[count])
        return row


def _without_zeros(stages: list[tuple[list[float], Rows, tuple[Layer, ...]]]) -> list[Stage]:
    found, known, left = list[Stage](), dict[tuple[int, frozenset[Layer]], Rows](), frozenset[Layer]()
    for times, rows, after in reversed(stages):
        for end in range(len(times), 0, -1):
            if (key := (id(rows), left)) not in known:
                are_left = left.issuperset(after)
                known[key] = {own: kept for own, row in rows.items() if (kept := row if are_left else _kept(row, left))}
            is_steady, left = known[key].keys() == left, frozenset(known[key])
            found.append((times[:end] if is_steady else times[end - 1 : end], known[key]))
            if is_steady:
                break
    return found[::-1]


def _kept(row: Row, layers: frozenset[Layer]) -> Row:
    kept: Row = {}
    for (orthant, item), amount in row.items():
        if type(item) is Gain:
            inside = _kept({(orthant, own): each for own, each in item.terms}, layers)
            if inside:
                add_to(kept, (orthant, Gain(tuple([(own, each) for (_, own), each in inside.items()]))), amount)
        elif type(item) is not Layer or item in layers:
            kept[orthant, item] = amount
    return kept
