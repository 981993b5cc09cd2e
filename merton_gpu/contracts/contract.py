"""An option, a model and where to price them, checked together."""

import math
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..model import Merton, near_spot
from ..option import Option
from ..support import checks, limits
from ..support.checks import Pair
from .claims import Claim, Product

Region = tuple[Pair, Pair]

DEFAULT_TOLERANCE = 1e-5
_WIDEST_REGION = 1e12


@dataclass(frozen=True, slots=True)
class Contract:
    """With a `region`, `spot` is its geometric centre.

    `option` is always plain. If there is more to it, the whole is its `product`. Each part of a whole has a `claim`.
    """

    option: Option
    model: Merton
    spot: Pair
    scale: float
    """The whole product's, in a part too."""
    region: Region | None = None
    product: Product | None = None
    claim: Claim | None = None
    share: float = 1.0
    """Of the whole's tolerance."""

    @property
    def terms(self) -> Product:
        """As they were given."""
        return self.product or self.option

    @property
    def model_near_spot(self) -> Merton:
        """It has no local volatility, and serves for sizing."""
        return near_spot(self.model, self.spot)

    @property
    def own_claim(self) -> Claim:
        assert self.claim is not None, "only a part has a claim"
        return self.claim

    @property
    def matters(self) -> tuple[bool, bool]:
        """Whether the value can depend on each price."""
        first, second = self.option.weights
        boxes = self.claim.boxes if self.claim else set().union(*self.terms.levels().values())
        if not boxes:
            return first != 0, second != 0
        return bool(first or any(own.levels(0) for own in boxes)), bool(second or any(own.levels(1) for own in boxes))

    def tolerance(self, requested: float | None) -> float:
        return self.share * (DEFAULT_TOLERANCE * self.scale if requested is None else requested)


def _contract(product: Product, model: Merton, spot: Pair, region: Region | None = None) -> Contract:
    option = checks.instance("plain()", product.plain(), Option)
    return Contract(option, model, spot, product.scale(spot), region, None if option is product else product)


def check_terms(option: Any, model: Any) -> None:
    if not isinstance(option, Product):
        raise InputError("option", option, "must be a merton_gpu.Option or a merton_gpu.WorstOfNote")
    checks.instance("model", model, Merton)
    expected_jumps = model.jump_intensity * option.maturity
    if expected_jumps > limits.EXPECTED_JUMPS:
        raise InputError(
            "jump_intensity",
            model.jump_intensity,
            f"times the maturity it must be at most {limits.EXPECTED_JUMPS:g}, and is {expected_jumps:g}",
        )


def at_spot(option: Any, model: Any, spot: Any) -> Contract:
    check_terms(option, model)
    return _contract(option, model, checks.pair("spot", spot, 0.0, limits.AMOUNT))


def over_region(option: Any, model: Any, region: Any) -> Contract:
    check_terms(option, model)
    allowed = f"must be ((low1, high1), (low2, high2)) with 0 < low < high, and high / low at most {_WIDEST_REGION:g}"
    first, second = (
        checks.pair(f"region[{axis}]", checks.two("region", side, allowed), 0.0, limits.AMOUNT)
        for axis, side in enumerate(checks.two("region", region, allowed))
    )
    if not all(0 < low < high <= low * _WIDEST_REGION for low, high in (first, second)):
        raise InputError("region", region, allowed)
    centre = math.sqrt(first[0]) * math.sqrt(first[1]), math.sqrt(second[0]) * math.sqrt(second[1])
    return _contract(option, model, centre, (first, second))
