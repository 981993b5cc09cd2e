"""The paper's three parameter sets (its Table 1) and its truncations."""

from dataclasses import dataclass

from ..model import Merton
from ..option import Option
from ..support import checks

PAYOFFS = ("put-on-min", "put-on-average")


@dataclass(frozen=True)
class ParameterSet:
    name: str
    model: Merton
    strike: float
    maturity: float
    reach: tuple[float, float]
    """S_max / K for each of `PAYOFFS`."""

    def option(self, payoff: str = "put-on-min", exercise: str = "european") -> Option:
        return Option(payoff=payoff, strike=self.strike, maturity=self.maturity, exercise=exercise)

    def s_max(self, payoff: str = "put-on-min") -> float:
        return self.strike * self.reach[PAYOFFS.index(payoff)]

    @property
    def region(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The region of interest."""
        side = 0.5 * self.strike, 1.5 * self.strike
        return side, side


def _model(*row: float) -> Merton:
    sigma1, sigma2, rho, intensity, mean1, mean2, jump_rho, vol1, vol2 = row
    return Merton(
        sigma=(sigma1, sigma2),
        rho=rho,
        rate=0.05,
        jump_intensity=intensity,
        jump_mean=(mean1, mean2),
        jump_vol=(vol1, vol2),
        jump_rho=jump_rho,
    )


SETS = (
    ParameterSet("Set 1", _model(0.12, 0.15, 0.30, 0.6, -0.10, 0.10, -0.20, 0.17, 0.13), 100, 1.0, (5, 5)),
    ParameterSet("Set 2", _model(0.30, 0.30, 0.50, 2.0, -0.50, 0.30, -0.60, 0.40, 0.10), 40, 0.5, (30, 15)),
    ParameterSet("Set 3", _model(0.20, 0.30, 0.70, 8.0, -0.05, -0.20, 0.50, 0.45, 0.06), 40, 1.0, (50, 25)),
)


def paper_set(k: int, *, payoff: str = "put-on-min", exercise: str = "european") -> tuple[Option, Merton]:
    """The option and the model of Set k of Boen and in 't Hout. Their other payoff is "put-on-average"."""
    parameters = SETS[checks.whole_number("k", k, 1, len(SETS)) - 1]
    return parameters.option(payoff, exercise), parameters.model
