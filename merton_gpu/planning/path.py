"""One asset between today and the maturity, as its axis needs to know it. Lengths are in x = ln(s / spot)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..contracts.contract import Contract
from ..contracts.events import EventDate
from ..curve import Curve, accrued
from ..local_vol import LocalVol
from ..model import mean_jump_return
from ..space.default.tables import Parameters
from . import tuning
from .local import Skew


@dataclass(slots=True)
class Path:
    """The lists have an entry for each event date, today first."""

    asset: int
    spot: float
    moves: bool
    half_width: float
    deviation: float
    """Of the diffusion over the life."""
    spread: float
    """With the jumps."""
    smoothing: float
    """No grid is made for a narrower deviation than this."""
    skew: Skew | None
    times: list[float]
    variances: dict[float, float]
    """Of the diffusion, up to each of the times."""
    forwards: list[float]
    """The x that a path with no jump, no diffusion and no dividend has reached."""
    dividends: dict[int, float]
    """Over the spot, by the number of their date."""

    def x(self, price: float) -> float:
        return math.log(price / self.spot)

    def deviations(self, times: Sequence[float], is_floored: bool = True) -> list[float]:
        """From today to the first, and from each to the next."""
        least, total = is_floored * (tuning.LEAST_SMOOTHING * self.smoothing) ** 2 / self.times[-1], self.variances
        deviations, start, before = [], 0.0, 0.0
        for end in times:
            variance, floor = total[end] - before, least * (end - start)
            deviations.append((variance if variance > floor else floor) ** 0.5)
            start, before = end, total[end]
        return deviations

    def deviation_between(self, start: float, end: float) -> float:
        return self.deviations((start, end))[-1]

    def stretch(self, x: float) -> float:
        """The deviation round x, over that round the spot."""
        return self.skew.ratio(x) if self.skew else 1.0

    def after_dividends(self) -> list[float]:
        """Where that path is on each date if it pays them, down to nearly nothing."""
        if not self.dividends:
            return self.forwards
        path, left = [], 1.0
        for number, forward in enumerate(self.forwards):
            left -= self.dividends.get(number, 0.0) * math.exp(-forward)
            path.append(forward + math.log(max(left, 1e-300)))
        return path


def _accrued(quoted: float | Curve, times: list[float], power: int = 1) -> list[float]:
    """NumPy is slow on so few."""
    if isinstance(quoted, Curve):
        return accrued(quoted, times, power).tolist()
    rate = quoted**power
    return [rate * time for time in times]


def path_of(contract: Contract, dates: Sequence[EventDate], parameters: Parameters, asset: int) -> Path:
    model = contract.model_near_spot
    scaled = parameters.assets[asset]
    spot = contract.spot[asset]
    table = contract.model.sigma[asset]
    of_jumps = parameters.jumps * (model.jump_mean[asset] ** 2 + model.jump_vol[asset] ** 2)
    spread, times = math.sqrt(scaled.deviation**2 + of_jumps), [date.time for date in reversed(dates)]
    compensation = model.jump_intensity * mean_jump_return(model, asset)
    growths = zip(times, _accrued(model.rate, times), _accrued(model.dividend[asset], times), strict=True)
    paid = enumerate(reversed(dates)) if spot and contract.model.cash_dividends[asset] else ()
    return Path(
        asset,
        spot,
        scaled.moves,
        scaled.half_width,
        scaled.deviation,
        spread,
        smoothing=max(scaled.deviation, tuning.LEAST_SMOOTHING * spread, tuning.NARROWEST_SMOOTHING),
        skew=Skew(table, spot, times[-1], of_jumps) if scaled.moves and isinstance(table, LocalVol) else None,
        times=times,
        variances=dict(zip(times, _accrued(model.sigma[asset], times, 2), strict=True)),
        forwards=[interest - income - compensation * time for time, interest, income in growths],
        dividends={number: date.dividends[asset] / spot for number, date in paid if date.dividends[asset]},
    )
