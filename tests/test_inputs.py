import dataclasses
from dataclasses import replace

import numpy as np
import pytest

import merton_gpu as mg

from .helpers import JUMPY, PLAIN, option, run_python


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(PLAIN, sigma=(20, 0.3)), r"sigma\[0\] = 20.0: must be from 0 to 5.*for 20% write 0.2"),
        (lambda: replace(PLAIN, rate=5), "for 5% write 0.05"),
        (lambda: replace(PLAIN, sigma=0.2), "sigma = 0.2: must be two or three numbers"),
        (lambda: replace(PLAIN, sigma=(0.1, 0.2, 0.3, 0.4)), "a fourth asset"),
        (lambda: replace(PLAIN, sigma={0.1, 0.2}), "two or three numbers"),
        (lambda: replace(PLAIN, sigma=np.ones((2, 1))), r"sigma\[0\].*must be a number"),
        (lambda: replace(PLAIN, rho=np.nan), "rho = nan: must be a finite number from -1 to 1"),
        (lambda: replace(PLAIN, rho="0.5"), "must be a number"),
        (lambda: replace(PLAIN, rho=True), "must be a number"),
        (lambda: replace(PLAIN, rho=0.5j), "must be a number"),
        (lambda: replace(PLAIN, jump_vol=(0.1, -0.1)), r"jump_vol\[1\] = -0.1"),
        (lambda: option("put-on-mn"), "did you mean put-on-min"),
        (lambda: option(strike=np.inf), "strike = inf: must be a finite"),
        (lambda: option(maturity=-1), "maturity = -1.0: must be from 0 to 100"),
        (lambda: option(exercise="bermudan"), "needs from 1 to 2000 dates"),
        (lambda: option(exercise="bermudan", exercise_times=np.linspace(0, 1, 2001)), "not 2001"),
        (lambda: option(exercise="bermudan", exercise_times=[1.5]), "exercise_times = 1.5"),
        (lambda: option(exercise_times=[0.5]), "only with exercise"),
        (lambda: mg.Method(scheme="adi"), "must be one of cnfe"),
        (lambda: mg.Method(nodes=10**6), "nodes = 1000000: must be a whole number from 8 to 2048"),
        (lambda: mg.Method(steps=2.5), "whole number"),
        (lambda: mg.Method(jump_mesh="algorithm-1"), "only through Method.paper"),
        (lambda: mg.price(option(), PLAIN, (-1, 100)), r"spot\[0\] = -1.0"),
        (lambda: mg.price(option(), PLAIN, 100), "spot = 100"),
        (lambda: mg.price(PLAIN, option(), (1, 1)), "must be a merton_gpu.Option"),
        (lambda: mg.price(option(), PLAIN, (1, 1), tol=0), "tol = 0.0: must be above 0"),
        (lambda: mg.price(option(), PLAIN, (1, 1), tol=1, method=mg.Method(nodes=20)), "one or the other"),
        (lambda: mg.price(option(), PLAIN, (1, 1), backend="gpu"), "must be one of auto"),
        (
            lambda: mg.price(option(maturity=10), replace(JUMPY, jump_intensity=300), (1, 1)),
            "at most 2000, and is 3000",
        ),
        (lambda: mg.price(option(), PLAIN, (600, 1), method=mg.Method.paper(s_max=500)), "within the grid"),
        (
            lambda: mg.price_many([(option(), PLAIN, (1, 1)), (option(), PLAIN, (1, np.nan))]),
            r"contracts\[1\].spot\[1\] = nan",
        ),
        (lambda: mg.price_many([option()]), r"must be \(option, model, spot\)"),
        (lambda: mg.price_many([], workers=0), "workers = 0"),
        (lambda: mg.solve(option(), PLAIN), "region = None"),
        (lambda: mg.solve(option(), PLAIN, ((150, 50), (50, 150))), "0 < low < high"),
        (lambda: mg.reference_price(option(), PLAIN, ([1, np.nan], 1)), r"spot\[0\] = nan"),
        (lambda: mg.reference_price(option(), PLAIN, ([1, 2], [1, 2, 3])), "broadcast"),
    ],
)
def test_bad_input_names_the_field_the_value_and_what_is_allowed(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert isinstance(caught.value, mg.InputError)


def test_inputs_are_frozen_keyword_only_and_plain():
    model = mg.Merton(sigma=np.array([0.2, 0.3]), rho=np.float64(0.5), rate=0.05)
    assert model == PLAIN and hash(model) == hash(PLAIN)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.rho = 0
    with pytest.raises(TypeError):
        mg.Option("put-on-min", 100, 1)


def test_every_export_exists_and_none_is_imported_for_help():
    assert all(getattr(mg, name).__name__ == name for name in mg.__all__)
    result = run_python(
        "import sys, atexit; atexit.register(lambda: print('numpy' in sys.modules))\n"
        "from merton_gpu.cli import main; main(['--help'])"
    )
    assert result.stdout.endswith("False\n")
