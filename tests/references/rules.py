"""`Terms` priced with nothing of the solver's or its compiler's: the rules' text is run as the Python that it is.

One way simulates them forwards on Sobol paths. The other, for choices on one asset, goes backwards on a fine lattice.
"""

import ast
import math
from functools import cache, reduce

import numba
import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import norm

import merton_gpu as mg

from . import paths, simulation, sobol
from .fourier_claims import accrued, times_of
from .sobol import BLOCK

_STEPS_OF_A_WATCH = 32
"""In a year. A continuous rule sees the extremes of each asset's own bridge, as `worst` and `best`."""
_SPACING, _NODES, _SHIFTS = 1.5e-4, 2**15, 16


_RUN = """def run(market, directions, shift, key, blocks, start, counts, discounts, variances, seed):
    np.random.seed(seed)
    block, points, means = paths.blank_block(market), sobol.first_block(directions), np.zeros((blocks, 1))
    x = block.x
    for number in range(blocks):
        paths.fill_block(market, points, shift, key + number * BLOCK, block)
        sobol.advance(shift, directions, number)
        for path in range(BLOCK):"""


def _schedule(terms: mg.Terms, rule: mg.Rule) -> list[float] | None:
    """With the past dates. A continuous rule has none."""
    named = terms.parameters.get(rule.on, rule.on) if isinstance(rule.on, str) else rule.on
    if named == "continuous":
        return None
    return np.round(times_of(named, terms.maturity) if isinstance(named, str) else named, 9).tolist()


def _discount(terms: mg.Terms, model: mg.Merton, time: float) -> float:
    paid = time + terms.payment_lag
    return terms.notional * math.exp(-accrued(model.rate, paid) - terms.funding_spread * paid)


class Simulation:
    """Of rules with no choice, in a model with no cash dividends."""

    def __init__(self, terms: mg.Terms, model: mg.Merton, spot: tuple[float, ...]) -> None:
        schedules, initial = [_schedule(terms, own) for own in terms.rules], [own for own in terms.initial if own]
        dates = {time for own in schedules for time in own or () if time > 0} | {round(terms.maturity, 9)}
        if None in schedules:
            dates |= {*np.linspace(0, terms.maturity, math.ceil(_STEPS_OF_A_WATCH * terms.maturity) + 1)[1:].round(9)}
        self._market = paths.market_of(model, spot, times := simulation._times(np.array(sorted(dates)), model))
        counts = [
            [own.index(time) + 1 if time in own else 0 for time in times.round(9)]
            for own in (one or [] for one in schedules)
        ]
        variances = np.outer(np.diff(times, prepend=0), np.square(model.sigma if None in schedules else spot))
        discounts = np.array([_discount(terms, model, time) for time in times])
        self._arguments = np.log(np.divide(spot[: len(initial)], initial)), np.array(counts), discounts, variances
        names = {name: np.array(own) if isinstance(own, tuple) else own for name, own in terms.parameters.items()}
        names = {f"{name}_list" if np.ndim(own) else name: own for name, own in names.items()}
        names |= {"np": np, "paths": paths, "sobol": sobol, "BLOCK": BLOCK}
        names |= {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "true": True, "false": False}
        exec(_source(terms, schedules, initial), names)
        self._run = numba.njit(fastmath={"reassoc", "afn", "contract"}, error_model="numpy")(names["run"])

    def prices(self, seed: int, count: int) -> np.ndarray:
        """The mean of each block of one scramble, as a column."""
        return self._run(self._market, *simulation._points(self._market, seed), count // BLOCK, *self._arguments, seed)


def simulate(terms: mg.Terms, model: mg.Merton, spot: tuple[float, ...], count: int) -> tuple[float, float]:
    """The price and its standard error."""
    own, seeds = Simulation(terms, model, spot), range(simulation.SCRAMBLES)
    return simulation._with_error([own.prices(seed, count // len(seeds)).mean() for seed in seeds])


def _source(terms: mg.Terms, schedules: list, initial: list[float]) -> str:
    assets = range(1, len(initial) + 1)

    def of_all(stem: str, function: str) -> str:
        return f"{function}({', '.join(f'{stem}{k}' for k in assets)})" if initial[1:] else f"{stem}1"

    def block(rule: mg.Rule, number: int) -> list[str]:
        discount = "discounts[k]" if schedules[number] else "(discounts[k] + discounts[k - 1]) / 2"
        lines = [f"_value += {discount} * ({rule.pay})"]
        lines += [f"{', '.join(rule.set)}, = {', '.join(f'({own})' for own in rule.set.values())},"] * bool(rule.set)
        lines = [f"if {rule.when}:", *(f"    {own}" for own in (*lines, *["break"] * rule.end))]
        if schedules[number] is None:
            return lines
        lists = (
            name
            for name, own in terms.parameters.items()
            if isinstance(own, tuple) and len(own) == len(schedules[number])
        )
        lines = [f"n = counts[{number}, k]", *(f"{name} = {name}_list[n - 1]" for name in lists), *lines]
        return [f"if counts[{number}, k]:", *(f"    {own}" for own in lines)]

    date = [f"x{k} = exp(x[k, {k - 1}, path] + start[{k - 1}]); s{k} = {initial[k - 1]} * x{k}" for k in assets]
    if None in schedules:
        for k in assets:
            date += [f"a, b = x[max(k - 1, 0), {k - 1}, path] + start[{k - 1}], log(x{k})"]
            for name, sign in (("low", "-"), ("high", "+")):
                reach = f"sqrt((a - b) ** 2 - 2 * variances[k, {k - 1}] * log(1 - np.random.random()))"
                date += [f"{name}{k} = exp((a + b {sign} {reach}) / 2)"]
        date += [f"worst, best = {of_all('low', 'min')}, {of_all('high', 'max')}"]
        date += [
            line for number, rule in enumerate(terms.rules) if schedules[number] is None for line in block(rule, number)
        ]
    date += [f"worst, best = {of_all('x', 'min')}, {of_all('x', 'max')}"]
    date += [f"average = ({' + '.join(f'x{k}' for k in assets)}) / {len(initial)}"]
    date += [line for number, rule in enumerate(terms.rules) for line in block(rule, number)]
    path = ["_value = 0.0", *(f"{name} = {own}" for name, own in terms.state.items()), "for k in range(len(x)):"]
    path += [*(f"    {own}" for own in date), "means[number, 0] += _value / BLOCK"]
    return _RUN + "".join(f"\n            {own}" for own in path) + "\n    return means"


class _OnArrays(ast.NodeTransformer):
    def _call(self, name: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])

    def visit(self, node: ast.AST) -> ast.AST:
        match node := self.generic_visit(node):
            case ast.IfExp():
                return self._call("where", node.test, node.body, node.orelse)
            case ast.BoolOp():
                return self._call("all" if isinstance(node.op, ast.And) else "any", *node.values)
            case ast.UnaryOp(op=ast.Not()):
                return self._call("logical_not", node.operand)
            case ast.Compare(ops=[_, _]):
                sides = node.left, *node.comparators
                return self._call("all", *(ast.Compare(sides[k], [node.ops[k]], [sides[k + 1]]) for k in (0, 1)))
        return node


@cache
def _code(text: str) -> object:
    return compile(ast.fix_missing_locations(_OnArrays().visit(ast.parse(text, mode="eval"))), "rule", "eval")


def by_induction(terms: mg.Terms, sigma: float, rate: float, spot: float) -> tuple[float, float]:
    """On one asset with no jumps, from dated rules with no lists: the price, and how far it may be off. A level falls
    anywhere in its cell, so this is the mean on lattices that are shifted against each other."""
    prices = [_on_lattice(terms, sigma, rate, spot, (k + 0.5) / _SHIFTS) for k in range(_SHIFTS)]
    return float(np.mean(prices)), float(np.ptp(prices)) / _SHIFTS + 1e-5


def _on_lattice(terms: mg.Terms, sigma: float, rate: float, spot: float, shift: float) -> float:
    model, x = (
        mg.Merton(sigma=sigma, rate=rate),
        spot / terms.initial[0] * np.exp(_SPACING * (np.arange(_NODES) - _NODES // 2 - shift)),
    )
    schedules = [_schedule(terms, own) for own in terms.rules]
    steps = sorted((time, k, n) for k, own in enumerate(schedules) for n, time in enumerate(own, start=1) if time >= 0)
    names = {name: getattr(np, name) for name in ("where", "logical_not", "exp", "log", "sqrt")} | {
        "true": True,
        "false": False,
    }
    for name, function in {"min": np.minimum, "max": np.maximum, "all": np.logical_and, "any": np.logical_or}.items():
        names[name] = lambda *values, function=function: reduce(function, values)
    names |= dict.fromkeys(("x1", "worst", "best", "average"), x) | {"s1": x * terms.initial[0]} | terms.parameters

    @cache
    def before(number: int, state: tuple, now: float) -> np.ndarray:
        """Discounted to today."""
        if number == len(steps):
            return 0 * x
        time, k, n = steps[number]
        if time > now:
            mean, deviation = (rate - sigma**2 / 2) * (time - now), sigma * math.sqrt(time - now)
            reach = int(8 * deviation / _SPACING)
            density = norm.pdf(_SPACING * np.arange(reach, -reach - 1, -1), mean, deviation)
            return fftconvolve(np.pad(before(number, state, time), reach, "edge"), density / density.sum(), "valid")
        rule, known = terms.rules[k], names | dict(state) | {"n": n}
        value = lambda text: np.broadcast_to(eval(_code(str(text)), dict(known)), x.shape)  # noqa: E731
        holds, taken = value(rule.when), _discount(terms, model, time) * value(rule.pay)
        if not holds.any() or (rule.choice and time == round(terms.maturity, 9)):
            return before(number + 1, state, now)
        new = np.array([value(rule.set.get(name, name)) for name, _ in state] or [0 * x], float).round(9)
        for own in (
            () if rule.end else {tuple(new[:, at]) for at in np.flatnonzero(np.diff(new, prepend=np.nan).any(axis=0))}
        ):
            after = before(number + 1, tuple((name, one) for (name, _), one in zip(state, own, strict=False)), now)
            taken = taken + (own == new.T).all(axis=1) * after
        declined = before(number + 1, state, now)
        best = {"holder": np.maximum, "issuer": np.minimum}.get(rule.choice, lambda own, _: own)
        return np.where(holds, best(taken, declined), declined)

    values = before(0, tuple((name, float(own)) for name, own in terms.state.items()), 0.0)
    before.cache_clear()
    return float(np.interp(spot / terms.initial[0], x, values))
