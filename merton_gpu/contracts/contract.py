"""An option, a model and where to price them, checked together."""

import math
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..model import Merton
from ..option import Option
from ..support import checks, limits
from ..support.checks import Pair

Region = tuple[Pair, Pair]

DEFAULT_TOLERANCE = 1e-5
_WIDEST_REGION = 1e12


@dataclass(frozen=True, slots=True)
class Contract:
    """With a `region`, `spot` is its geometric centre."""

    option: Option
    model: Merton
    spot: Pair
    region: Region | None = None

    @property
    def scale(self) -> float:
        """The largest of the strike's size and the weighted spots; 1 if all are zero."""
        weights = self.option.weights
        return max(abs(self.option.strike), weights[0] * self.spot[0], weights[1] * self.spot[1]) or 1.0

    def tolerance(self, requested: float | None) -> float:
        return DEFAULT_TOLERANCE * self.scale if requested is None else requested


def check_terms(option: Any, model: Any) -> None:
    checks.instance("option", option, Option)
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
    return Contract(option, model, checks.pair("spot", spot, 0.0, limits.AMOUNT))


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
    return Contract(option, model, centre, (first, second))
