"""A trade that no price can change any more."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..support.checks import ByAsset
from .claims import Box, Piece, Product, Receivable


@dataclass(frozen=True, kw_only=True)
class Ended(Product):
    """Called, matured or expired, as its `reason` says. It is worth what is still `owed`."""

    reason: str
    size: float
    owed: tuple[Piece, ...] = ()
    maturity: float = 0.0

    def pieces(self) -> tuple[Piece, ...]:
        return self.owed

    def scale(self, spot: ByAsset) -> float:
        return self.size

    def title(self) -> str:
        return "A trade that has ended"

    def levels(self) -> dict[str, set[Box]]:
        return {}

    def later(self, years: float) -> "Ended":
        due = [own for piece in self.owed if isinstance(own := piece.claim, Receivable)]
        return replace(self, owed=tuple(Piece(1.0, own._replace(time=max(own.time - years, 0.0))) for own in due))

    def remarks(self, spot: ByAsset) -> Iterator[str]:
        yield f"{self.reason}; {'it is worth what is still owed' if self.owed else 'nothing more is owed'}"
