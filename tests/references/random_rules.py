"""Seeded random term sheets, with their markets."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

import merton_gpu as mg

Case = tuple[mg.Terms, mg.Merton, tuple[float, ...]]


class _Writer:
    def __init__(self, random: np.random.Generator, assets: int, has_choices: bool) -> None:
        self._random, self._assets, self._has_choices = random, assets, has_choices
        self.maturity = float(random.choice([0.5, 0.8, 1.0, 1.5, 2.0]))

    def _one_of(self, *options: object) -> object:
        return options[self._random.integers(len(options))]

    def _number(self, low: float, high: float) -> float:
        return round(self._random.uniform(low, high), 2)

    def _asset(self) -> str:
        return f"x{self._random.integers(self._assets) + 1}"

    def performance(self) -> str:
        last = f"x{self._assets}"
        others = f"sqrt(x1 * {last})", f"(0.8 * x1 + 0.2 * {last})", f"(x1 / {last})" if self._assets > 1 else "x1 ** 2"
        return self._one_of(
            "worst", "worst", "worst", "best", self._asset(), "average", "average", self._one_of(*others)
        )

    def at_level(self) -> str:
        own, low, high = self.performance(), self._number(0.65, 0.97), self._number(1.0, 1.25)
        return self._one_of(
            f"{own} >= {low}", f"{own} <= {low}", f"{own} >= {high}", f"{own} < {high}", f"{low} < {own} <= {high}"
        )

    def condition(self) -> str:
        of_state = self._one_of("hit", "not hit", "count >= 2", "count == 1", "n > 1", "n % 2 == 1")
        joined = f"{self.at_level()} {self._one_of('and', 'or')} {self._one_of(self.at_level(), of_state, of_state)}"
        return self._one_of(self.at_level(), self.at_level(), joined, joined, f"not ({joined})")

    def coupon(self) -> str:
        own, strike, size = self.performance(), self._number(0.8, 1.15), round(self._random.uniform(-0.02, 0.05), 3)
        factor = self._one_of(
            "1", "1", "n", "(1 + total)", "count", own, f"5 * max({strike} - {own}, 0)", f"abs(log({own}))"
        )
        return f"{size} * {factor}" + self._one_of("", "", f" if {self.condition()} else 0")

    def redemption(self) -> str:
        own, strike = self.performance(), self._number(0.8, 1.1)
        loss = self._one_of(f"min({own} / {strike}, 1)", own, f"max({own}, {strike - 0.15:.2f})", f"{own} ** 2 / 2")
        gain = self._one_of(
            "1", "1", f"1 + min(max({self.performance()} - 1, 0), 0.3)", f"1 + abs({own} - 1)", "1 + 0.01 * total"
        )
        return f"{loss} if {self._one_of('hit', self.condition(), f'hit and {own} < 1')} else {gain}"

    def schedule(self) -> object:
        listed = sorted({round(own, 2) for own in self._random.uniform(0.05, self.maturity, 3)})
        return self._one_of("monthly", "quarterly", "quarterly", "semiannual", listed)

    def rule(self) -> mg.Rule:
        kinds = [
            {"when": self.at_level(), "set": {"hit": True}},
            {"pay": self.coupon()},
            {"when": self.condition(), "pay": self.coupon()},
            {"when": self.condition(), "pay": f"1 + {self.coupon()}", "end": True},
            {"when": self.condition(), "set": {"count": "min(count + 1, 3)"}},
            {"pay": "0.01 * total", "set": {"total": f"0 if {self.condition()} else total + 1"}},
            {
                "when": self.condition(),
                "set": {"total": "total + 1", "hit": self._one_of("not hit", False, self.at_level())},
            },
        ]
        return mg.Rule(on=self.schedule(), **self._one_of(*kinds))

    def choice(self) -> mg.Rule:
        kinds = [
            {"pay": self._number(0.9, 1.05), "end": True},
            {"pay": f"0.95 + {self.coupon()}", "end": True, "when": self.condition()},
            {"pay": self.performance(), "end": True},
            {"pay": -self._number(0.01, 0.05), "set": {"hit": False}},
            {"when": "count < 2", "pay": f"0.2 * ({self._asset()} - 1)", "set": {"count": "count + 1"}},
        ]
        return mg.Rule(on=self.schedule(), choice=self._one_of("holder", "issuer"), **self._one_of(*kinds))

    def rules(self) -> list[mg.Rule]:
        rules = [self.rule() for _ in range(self._random.integers(1, 5))]
        rules += [self.choice() for _ in range(self._random.integers(1, 3) * self._has_choices)]
        return [
            *(rules[k] for k in self._random.permutation(len(rules))),
            mg.Rule(on="maturity", pay=self.redemption()),
        ]


def _model(random: np.random.Generator, assets: int, has_jumps: bool) -> mg.Merton:
    def each(low: float, high: float) -> object:
        return tuple(random.uniform(low, high, assets)) if assets > 1 else random.uniform(low, high)

    inputs = {"sigma": each(0.12, 0.4), "rate": random.uniform(0, 0.06)}
    inputs |= {"rho": random.uniform(-0.4, 0.92)} if assets > 1 else {}
    if has_jumps:
        inputs |= {
            "jump_intensity": random.uniform(0.1, 1),
            "jump_mean": each(-0.15, 0.05),
            "jump_vol": each(0.05, 0.15),
        }
        inputs |= {"dividend": each(0, 0.04)} | ({"jump_rho": random.uniform(0, 0.8)} if assets > 1 else {})
    return mg.Merton(**inputs)


def _cases(seed: int, shares: tuple[float, ...], has_choices: bool) -> Iterator[Case]:
    """A sheet with a rule that can never apply is refused, and left out."""
    random = np.random.default_rng([seed, 36])
    while True:
        assets = int(random.choice([1, 2, 3], p=shares))
        writer, initial = _Writer(random, assets, has_choices), (100.0, 50.0, 2000.0)[:assets]
        model, spot = (
            _model(random, assets, not has_choices and random.random() < 0.5),
            initial * random.uniform(0.88, 1.08, assets),
        )
        fields = {"notional": 100, "initial": initial if assets > 1 else initial[0], "maturity": writer.maturity}
        fields |= {"payment_lag": 0.02, "funding_spread": 0.01} if random.random() < 0.2 else {}
        rules, terms = writer.rules(), None
        try:
            terms = mg.Terms(**fields, rules=rules, state={"hit": False, "count": 0, "total": 0})
        except mg.InputError as error:
            if "can never apply" not in error.allowed:
                raise
        if terms:
            yield terms, model, tuple(np.resize(spot, max(assets, 2)).tolist())


def random_terms(count: int, seed: int, shares: tuple[float, ...] = (0.25, 0.65, 0.1)) -> list[Case]:
    """The `shares` are those on one, two and three assets."""
    return list(islice(_cases(seed, shares, False), count))


def random_choices(count: int, seed: int) -> list[Case]:
    """On one asset with no jumps."""
    return list(islice(_cases(seed, (1, 0, 0), True), count))
