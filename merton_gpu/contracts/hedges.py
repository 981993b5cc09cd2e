"""Hedges that are linear in one asset: the asset itself, and a forward on it."""

from dataclasses import dataclass, replace

from ..option import Option
from ..support import checks, limits
from ..support.checks import ByAsset
from .claims import Box, Payment, Piece, Product, Receivable


@dataclass(frozen=True, kw_only=True)
class Forward(Product):
    """It pays `weight` × s₁ − `strike` at `maturity`. With neither of those it is the asset."""

    strike: float = 0.0
    maturity: float = 0.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        checks.number("strike", self.strike, -limits.AMOUNT, limits.AMOUNT)
        self.plain()

    @property
    def is_stock(self) -> bool:
        return not (self.maturity or self.strike)

    def plain(self) -> Option:
        return Option(payoff="call", strike=0.0, maturity=self.maturity, weights=(self.weight, 0.0))

    def pieces(self) -> tuple[Piece, ...]:
        return Piece(1.0, None), *[Piece(1.0, Receivable(self.maturity, Payment(-self.strike)))] * bool(self.strike)

    def scale(self, spot: ByAsset) -> float:
        return max(abs(self.strike), self.weight * spot[0]) or 1.0

    def title(self) -> str:
        return "Stock" if self.is_stock else f"Forward, strike {self.strike:g}, maturity {self.maturity:g} y"

    def levels(self) -> dict[str, set[Box]]:
        return {}

    def later(self, years: float) -> "Forward":
        return replace(self, maturity=max(self.maturity - years, 0.0))
