"""An option, a model and where to price them, checked together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from numbers import Real
from operator import itemgetter
from typing import Any, NamedTuple, cast

import numpy as np

from ..errors import InputError
from ..model import Merton, near_spot
from ..option import Option, payout_of
from ..support import checks, limits
from ..support.checks import ByAsset, Pair
from ..support.pickles import with_later_fields
from .claims import Claim, Payment, Product
from .payoffs import ON_ONE_ASSET

Region = tuple[Pair, ...]

DEFAULT_TOLERANCE, DEFAULT_ON_THREE = 1e-5, 1e-4
"""Of the scale. On three assets a tenth of the error takes ten times the work, and not six."""
_WIDEST_REGION = 1e12


class Relative(NamedTuple):
    """A tolerance as a share of each contract's scale."""

    share: float


Tolerance = float | Relative | None


@with_later_fields
@dataclass(frozen=True, slots=True)
class Contract:
    """With a `region`, `spot` is its geometric centre.

    `option` is always plain. If there is more to it, the whole is its `product`. A part of one has a `claim`.
    A product that is no variation of an option has an `unpaid_option` in its place.
    """

    option: Option
    model: Merton
    spot: ByAsset
    scale: float
    """The whole product's, in a part too."""
    region: Region | None = None
    product: Product | None = None
    claim: Claim | None = None
    share: float = 1.0
    """Of the whole's tolerance."""
    remarks: tuple[str, ...] = ()
    """On how a book's row was read."""
    target: float | None = None
    """The price that a term is to be solved for."""
    assets: tuple[str, ...] = ()
    """Their names, in a risk report."""
    accruals: tuple[float, ...] = ()
    """For solving a note's yearly coupon: the years that each coupon to come is paid for."""
    whole: object = field(default=None, compare=False, repr=False)
    """In a part that has others beside it: a token that they all have."""
    weight: float = 1.0
    """How many times a part's error counts in its whole's."""
    points: Any = field(default=None, compare=False, repr=False)
    """In a part over a region: an array with a row for each spot, if prices are wanted only at those."""
    allowances: Any = field(default=None, compare=False, repr=False)
    """An array like a reading, if the Greeks are held to it, and not to the allowances of their own sizes."""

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
        """Or else that of the plain option."""
        return self.claim or Claim(((Payment(1.0, payout=payout_of(self.option)),),))

    @property
    def matters(self) -> list[bool]:
        """Whether the value can depend on each price."""
        boxes = (
            self.claim.boxes if self.claim else set().union(*self.terms.levels().values() if self.terms.plain() else ())
        )
        return [bool(weight or any(box.levels(k) for box in boxes)) for k, weight in enumerate(self.option.weights)]

    @property
    def usual_tolerance(self) -> float:
        """Relative to the scale."""
        return DEFAULT_ON_THREE if len(self.spot) > 2 else DEFAULT_TOLERANCE

    def tolerance(self, requested: Tolerance) -> float:
        if requested is None or isinstance(requested, Relative):
            requested = (requested.share if requested else self.usual_tolerance) * self.scale
        return self.share * requested

    def allowances_times(self, share: float) -> Any:
        return None if self.allowances is None else share * self.allowances

    @property
    def all_remarks(self) -> list[str]:
        return [*self.remarks, *self.terms.remarks(self.spot)]


def wholes_of(parts: Sequence[Contract]) -> list[range]:
    """The places of each whole's parts, if it has several."""
    tokens = [(index, part.whole) for index, part in enumerate(parts) if part.whole]
    groups = (list(group) for _, group in groupby(tokens, itemgetter(1)))
    return [range(group[0][0], group[-1][0] + 1) for group in groups]


def _contract(product: Product, model: Merton, spot: ByAsset, region: Region | None = None) -> Contract:
    product = product.on_assets(len(spot))
    scale = product.scale(spot)
    option = (
        product.plain() or unpaid_option(product.maturity, scale, (*product.units(), 0.0)[: len(spot)])
    ).on_assets(len(spot))
    return Contract(option, model, spot, scale, region, None if option is product else product)


def unpaid_option(maturity: float, scale: float, units: ByAsset) -> Option:
    """It has a claim's maturity, and the sizes by which its Greeks are judged: no units for an asset that the claim
    does not read."""
    return Option(payoff="put-on-min", strike=scale, maturity=maturity, weights=units)


def check_terms(option: Any, model: Any) -> None:
    if not isinstance(option, Product):
        kind = checks.ArrayError if checks.is_array(option) else InputError
        raise kind("option", option, "must be a merton_gpu.Option, WorstOfNote or Terms")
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
    spot = checks.repeated(spot) if isinstance(spot, Real) and is_on_one_asset(option, model) else spot
    spot = tuple(checks.for_assets("spot", _checked_spot(spot), model.assets))
    return _contract(option.on_one_asset() if spot[0] == spot[1] and model.is_one_asset else option, model, spot)


def is_on_one_asset(product: Product, model: Merton) -> bool:
    return (
        model.is_one_asset or getattr(product, "payoff", "") in ON_ONE_ASSET or None in getattr(product, "initial", ())
    )


def _checked_spot(spot: Any) -> ByAsset:
    try:
        return checks.numbers_by_asset("spot", spot, 0.0, limits.AMOUNT)
    except InputError as error:
        if not (checks.is_array(error.value) and len(cast(Any, error.value)) > 1):
            raise
        many = "for many spots, merton_gpu.solve gives a surface that takes arrays"
        raise checks.ArrayError(error.field, error.value, f"{error.allowed}; {many}") from None


def over_region(option: Any, model: Any, region: Any) -> Contract:
    check_terms(option, model)
    sides = ", ".join(f"(low{k}, high{k})" for k in range(1, model.assets + 1))
    allowed = f"must be ({sides}) with 0 < low < high, and high / low at most {_WIDEST_REGION:g}"
    allowed += "; or low = high for one asset, which makes a slice" * (model.assets > 2)
    if is_on_one_asset(option, model) and isinstance(region, list | tuple) and all(map(np.isscalar, region)):
        region = (region,) * model.assets
    ranges = tuple(
        checks.pair(f"region[{axis}]", checks.two("region", side, allowed), 0.0, limits.AMOUNT)
        for axis, side in enumerate(checks.by_asset("region", region, allowed))
    )
    is_spanned = len(ranges) == model.assets and sum(low < high for low, high in ranges) >= 2
    if not (is_spanned and all(0 < low <= high <= low * _WIDEST_REGION for low, high in ranges)):
        raise InputError("region", region, allowed)
    centre = tuple(math.sqrt(low) * math.sqrt(high) if low < high else low for low, high in ranges)
    return _contract(option, model, centre, ranges)
