"""From sums of orthants to what the grid averages: boxes, puts and calls exactly, and formulas by quadrature."""

import math
from collections.abc import Iterator, Set
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

from ..contracts.claims import EVERYWHERE, Box
from ..contracts.expressions import PAYOFF, PERFORMANCES, Expression, Node
from ..contracts.formulas import pole_of
from ..contracts.payoffs import MAX, MIN, SUM, Payoff
from .piecewise import ANYWHERE, NO_LEVEL, Orthant, above, add_to, extreme_of, meet, rounded, sum_of

Weights = dict[Orthant, float]
Initial = tuple[float | None, ...]


def box_of(orthant: Orthant, initial: Initial) -> Box:
    if orthant is ANYWHERE:
        return EVERYWHERE
    sides = zip(orthant[:3], (*initial, None), strict=False)
    return Box(tuple([-math.inf if level == NO_LEVEL else level * (own or 0.0) for level, own in sides]))


def boxes_of(weights: Weights, initial: Initial, apart: Set[Orthant] = frozenset()) -> list[tuple[float, Box]]:
    """The same sum, in fewer terms where orthants differ along one axis alone. Some may have to stay `apart`."""
    boxes = [(amount, box_of(orthant, initial)) for orthant, amount in weights.items()]
    for axis in range(len(initial)) if len(weights) > 1 and apart.isdisjoint(weights) and _may_merge(weights) else ():
        lines: dict[Box, list[tuple[float, float]]] = {}
        for amount, box in boxes:
            lines.setdefault(_with_sides(box, axis, -math.inf, math.inf), []).append((box.low[axis], amount))
        boxes = [
            (amount, _with_sides(box, axis, *sides)) for box, own in lines.items() for amount, sides in _fewest(own)
        ]
    return boxes


def _may_merge(weights: Weights) -> bool:
    return any(sum(map(float.__ne__, a[:3], b[:3])) == 1 for a in weights for b in weights if a[:3] < b[:3])


def _with_sides(box: Box, axis: int, low: float, high: float) -> Box:
    return Box((*box.low[:axis], low, *box.low[axis + 1 :]), (*box.high[:axis], high, *box.high[axis + 1 :]))


def _fewest(steps: list[tuple[float, float]]) -> list[tuple[float, tuple[float, float]]]:
    """A function that steps by these amounts at these levels, as amounts between sides."""
    levels, amounts = zip(*sorted(steps), strict=True)
    sides, least = pairwise((*levels, math.inf)), 1e-12 * max(map(abs, amounts))
    between = [own for own in zip(accumulate(amounts), sides, strict=True) if abs(own[0]) > least]
    return between if len(between) < len(steps) else [(amount, (level, math.inf)) for level, amount in steps]


def as_payoffs(item: Any, weights: Weights, cash: Weights, initial: Initial) -> dict[Payoff, Weights] | None:
    """The item times its weights, if puts or calls can stand for it, with what they add to the `cash`."""
    if any(orthant[-1] for orthant in weights):
        return None
    if isinstance(item, Node) and item.operation == PAYOFF:
        return {item.operands[1]: weights}
    operation, assets = extreme_of(item) or ("", ())
    if len(set(assets)) not in (1, sum(map(bool, initial))):
        return None
    combine = SUM if len(set(assets)) == 1 else MIN if operation == "min" else MAX
    per_price = tuple([1 / own if own and k in assets else 0.0 for k, own in enumerate(initial)])
    found: dict[Payoff, Weights] = {}
    terms = _of_least(assets, weights, cash) if combine != MAX else ((1, 0.0, *own) for own in weights.items())
    for sign, strike, orthant, amount in terms:
        add_to(found.setdefault(Payoff(combine, sign, per_price, strike), {}), orthant, amount)
    return found


def _of_least(assets: tuple[int, ...], weights: Weights, cash: Weights) -> Iterator[tuple[int, float, Orthant, float]]:
    """Signs, strikes, orthants and amounts. With w the least performance of these assets and B(K) where it is above K:

        w = K − put(K) outside B(K),
        B(L) w = call(L) + L B(L),
        B(L) put(K) = put(K) − put(L) − (K − L) (1 − B(L)).

    Puts are bounded, and so need the smaller grid. The last is used only where it removes a step.
    """

    def all_above(level: float) -> Orthant:
        return next(iter(above(assets, level)))[0]

    def vanishes_above(level: float) -> bool:
        total, orthant = Weights(), all_above(level)
        for own, amount in weights.items():
            add_to(total, meet(own, orthant), amount)
        return not total

    lowest = {orthant: min(orthant[:3][k] for k in assets) for orthant in weights}
    strike = next(filter(vanishes_above, sorted({own[:3][k] for own in weights for k in assets} - {NO_LEVEL})), None)
    for orthant, amount in weights.items():
        level = lowest[orthant]
        is_whole = level > 0 and orthant == all_above(level)
        if strike is None:
            add_to(cash, orthant, amount * level) if is_whole else None
            yield (1, level, ANYWHERE, amount) if is_whole else (1, 0.0, orthant, amount)
            continue
        add_to(cash, orthant, amount * strike)
        step = amount * (strike - level)
        if is_whole and level < strike and math.isclose(cash.get(orthant, 0.0), step, rel_tol=1e-11):
            del cash[orthant]
            add_to(cash, ANYWHERE, step)
            yield from ((-1, strike, ANYWHERE, -amount), (-1, level, ANYWHERE, amount))
        elif level < strike:
            yield -1, strike, orthant, -amount


def formula_of(weights: Weights, item: Expression | None) -> tuple[float, Expression]:
    """An amount and an expression. Weights that differ only by a factor have the same expression."""
    amount, terms = _normalised(weights)
    return amount, _weighted(terms, item, True)


def _normalised(weights: Weights) -> tuple[float, tuple[tuple[Orthant, float], ...]]:
    """The first weight, and all of them divided by it."""
    amount = next(iter(weights.values()))
    return amount, tuple([(own, rounded(each / amount)) for own, each in weights.items()])


def _weighted(terms: tuple[tuple[Orthant, float], ...], item: Expression | None, is_plain: bool) -> Expression:
    """Unless it `is_plain`, an expression that has no value counts as above its level."""

    def indicator(orthant: Orthant) -> Expression | None:
        levels = [own for own in zip(PERFORMANCES, orthant, strict=False) if own[1] != NO_LEVEL] + list(orthant[-1])
        each = tuple(Node(">", own) if is_plain else Node("not", (Node("<=", own),)) for own in levels)
        return Node("and", each) if each[1:] else each[0] if each else None

    # The levels have their margins, which a comparison must not add again.
    exact = tuple(((*own[:3], tuple((Node("-", pair), 0.0) for pair in own[3])), each) for own, each in terms)
    weight = sum_of((amount, indicator(orthant)) for orthant, amount in exact)
    if item is None or weight == 1:
        return weight if item is None else item
    where_paid = Node("if", (Node(">", (Node("abs", (weight,)), 1e-11)), item, 0.0))
    return Node("*", (weight, where_paid if _may_fail(item) else item))


def pole_in(weights: Weights, item: Expression | None) -> tuple[float, ...] | None:
    """Performances at which that product has no finite value, or depends on a comparison that has none."""
    return _pole_in(_normalised(weights)[1], item)


@lru_cache(1024)
def _pole_in(terms: tuple[tuple[Orthant, float], ...], item: Expression | None) -> tuple[float, ...] | None:
    if not any(map(_may_fail, (item, *(own for orthant, _ in terms for own, _ in orthant[-1])))):
        return None
    plain, other = (_weighted(terms, item, is_plain) for is_plain in (True, False))
    return pole_of(Node("if", (Node("==", (plain, other)), plain, math.nan)))


def _may_fail(expression: Expression | None) -> bool:
    return isinstance(expression, Node) and (
        expression.operation in ("/", "//", "%", "**", "sqrt", "log", "exp") or any(map(_may_fail, expression.operands))
    )
