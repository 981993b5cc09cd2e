"""Compiling ahead of need, by pricing tiny contracts that between them reach every compiled function."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from .. import backends
from ..backends.selfcheck import TOLERANCES, disagreement
from ..contracts.contract import at_spot, over_region
from ..driver.profits import profits_of
from ..driver.quoting import quote_all
from ..driver.routes import Settings
from ..local_vol import LocalVol
from ..method import Method
from ..model import Merton
from ..option import Option
from ..risk import sensitivities_of_all
from ..rules.rule_set import Rule
from ..support import compiled
from ..support.host import usable_cores
from ..surface import surfaces_of
from ..terms import Terms

_OPTION = Option(payoff="put-on-max", strike=100, maturity=0.5, exercise="american")
_PUT = Option(payoff="put-on-min", strike=100, maturity=0.5)
_DIGITAL = replace(_OPTION, exercise="european", digital=1)
_PLAIN = Merton(sigma=(0.2, 0.3), rho=0.5, rate=0.05)
_WIDE_JUMPS = Merton(sigma=(0.2, 0.3), rho=0.5, rate=0.05, jump_intensity=1, jump_vol=(0.4, 0.4), jump_rho=0.5)
_FIXED_JUMPS = Merton(sigma=(0.2, 0.3), rho=0.5, rate=0.05, jump_intensity=1, jump_mean=(-0.1, -0.1))
_SKEW = LocalVol(times=(1.0,), prices=(80.0, 120.0), values=((0.25, 0.2),))
_SPOT, _REGION = (95, 105), ((80, 120), (80, 120))


def compile_everything() -> None:
    """For this processor. Given a second core and a cache to share, another process compiles the loop meanwhile."""
    if compiled.NUMBA_FAILURE:
        return
    helper = None
    if usable_cores() > 1 and compiled.has_cache():
        code = f"import sys; sys.path.insert(0, sys.argv[1]); import {__name__} as ahead; ahead.compile_loop()"
        helper = subprocess.Popen([sys.executable, "-c", code, Path(__file__).parents[2]], stderr=subprocess.DEVNULL)
    try:
        _compile_set_up()
    finally:
        if helper:
            helper.wait()
    compile_loop()
    sensitivities_of_all([at_spot(own, _PLAIN, _SPOT) for own in (_DIGITAL, _PUT)], Settings(0.5, backend="numba"))


def compile_loop() -> None:
    compiled.start_compiling(natively=True)
    for dtype in TOLERANCES:
        disagreement(backends.choose("numba"), dtype)
    quote_all([at_spot(_PUT, _PLAIN, _SPOT)], Settings(method=Method.series()))
    paper = Settings(method=Method.paper(nodes=12, steps=2, s_max=400, jump_mesh="fast"), backend="numba")
    quote_all([at_spot(_PUT, _WIDE_JUMPS, _SPOT)], paper)


def _compile_set_up() -> None:
    compiled.start_compiling(natively=True)
    refined, fixed = Settings(0.5, backend="numpy"), Settings(method=Method(nodes=160, steps=2), backend="numpy")
    quote_all([at_spot(_OPTION, _FIXED_JUMPS, _SPOT)], refined)
    surfaces_of([over_region(_OPTION, _WIDE_JUMPS, _REGION)], fixed)
    sensitivities_of_all([at_spot(_OPTION, replace(_PLAIN, sigma=(_SKEW, 0.3)), _SPOT)], refined)
    quote_all([at_spot(_OPTION, replace(_PLAIN, cash_dividends=(((0.2, 1.0),), ())), _SPOT)], refined)
    quote_all([at_spot(_DIGITAL, own, _SPOT) for own in (_PLAIN, replace(_PLAIN, sigma=(_SKEW, 0.3)))], refined)
    power = Terms(notional=100, initial=(100, 100), maturity=0.5, rules=[Rule(on="maturity", pay="sqrt(x1 * x2)")])
    quote_all([at_spot(power, _PLAIN, _SPOT)], refined)
    profits_of(at_spot(_DIGITAL, _PLAIN, _SPOT), [at_spot(_DIGITAL, _PLAIN, _SPOT[::-1])], refined)
    three = Merton(sigma=(0.2, 0.3, 0.25), rho=0.5, rate=0.05, jump_intensity=1, jump_vol=(0.1, 0.1, 0.1), jump_rho=0.5)
    quote_all([at_spot(_PUT, three, (*_SPOT, 100))], Settings(method=Method(nodes=8, steps=2), backend="numpy"))
