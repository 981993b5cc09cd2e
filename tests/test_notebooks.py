"""Results as a notebook shows them."""

import numpy as np
import pytest

import merton_gpu as mg

from .helpers import JUMPY, PLAIN, ROOT, option, phoenix, rows_of, run_cli
from .references.lazily import pd

CASE = option(), JUMPY, (95, 105)
EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(
    ("terms", "method", "named"),
    [
        (option(), None, "by MCS2 on"),
        (option(), mg.Method(scheme="cnab", nodes=20, steps=10), "by CNAB on 20 × 20 nodes"),
        (option(), mg.Method.paper(s_max=500, scheme="sc2a", nodes=20, steps=10, jump_mesh="fast"), "the paper's SC2A"),
        (option(), mg.Method.series(), "by the series"),
        (phoenix(), None, "by exponentials"),
    ],
)
def test_a_quote_names_its_method(terms, method, named):
    quote = mg.price(terms, JUMPY, (95, 105), method=method)
    assert named in repr(quote) and f"{quote.price:.7g}" in repr(quote) and len(repr(quote)) < 100
    assert quote.to_frame().loc[0, ["price", "gamma12"]].tolist() == [quote.price, quote.gamma[0][1]]


def test_a_quote_that_missed_its_tolerance_shows_it():
    with pytest.warns(mg.AccuracyWarning):
        quote = mg.price(*CASE, tol=1e-6, method=mg.Method(dtype="float32"))
    assert "NOT CONVERGED" in repr(quote) and "was not met" in quote._repr_html_()


def test_a_surface_has_the_series_greeks_between_its_nodes():
    surface, points = mg.solve(option(), JUMPY, ((80, 120), (80, 120))), [(83.3, 111.1), (101.7, 96.2)]
    found = surface.greeks(*np.transpose(points))
    for k, point in enumerate(points):
        exact, alone = mg.price(option(), JUMPY, point, method=mg.Method.series()), surface.greeks(*point)
        assert found.price[k] == alone.price == pytest.approx(exact.price, abs=1e-3)
        np.testing.assert_allclose([found.delta[:, k], alone.delta], [exact.delta] * 2, atol=2e-4)
        np.testing.assert_allclose([found.gamma[..., k], alone.gamma], [exact.gamma] * 2, atol=1e-4)
    with pytest.raises(mg.InputError, match="s2 = 121"):
        surface.greeks(100, 121)
    table = surface.to_frame().pivot(index="s1", columns="s2")
    np.testing.assert_array_equal([table["price"], table["delta2"]], [surface.values, surface.delta[1]])
    assert "by MCS2" in repr(surface) and surface._repr_html_().count("<tr>") == 10


def test_sensitivities_and_an_outlook():
    risk, outlook = mg.sensitivities(*CASE, tol=0.01), mg.outlook(phoenix(), PLAIN, (95, 105))
    assert "the adjoint" in repr(risk) and "the series" in repr(mg.sensitivities(*CASE, method=mg.Method.series()))
    assert risk.to_frame().set_index("input").loc["jump_vol2", "sensitivity"] == risk.jump_vol[1]
    assert outlook.to_frame().to_numpy().T.tolist() == [list(outlook.times), list(outlook.called)]
    assert f"life {outlook.life:.2f}" in repr(outlook) and f"{outlook.called[1]:.7g}" in outlook._repr_html_()


def test_a_calibration_and_a_report_are_short_and_keep_text_as_text():
    fit = mg.calibrate(EXAMPLES / "quotes.csv", EXAMPLES / "market.toml", model="local-vol")
    assert "local volatility to 108 quotes" in repr(fit) and len(repr(fit)) < 120 and len(fit._repr_html_()) < 4000
    assert fit.to_frame()["misfit"].tolist() == [own.misfit for own in fit.quotes]
    rows = [{"id": "<i>", "asset1": name, "payoff": "put", "strike": 100, "maturity": 1} for name in ("BETA", "<b>")]
    report = mg.risk_report(pd.DataFrame(rows), fit.market, tol=0.05)
    assert "INCOMPLETE" in repr(report) and len(repr(report)) < 200
    assert "&lt;i&gt;" in report._repr_html_() and "<i>" not in report._repr_html_()
    assert report.to_frame()["id"].tolist() == ["<i>"] * 2 and report.to_frame("assets")["asset"].tolist() == ["BETA"]


@pytest.mark.parametrize("schemes", [["MCS2", "sc2a"], ["mcs"]])
def test_a_study_of_some_sets_and_schemes(capsys, tmp_path, schemes):
    arguments = "study", "temporal", "--quick", "--sets", 2, "--schemes", *schemes, "-o", tmp_path
    code, out, _ = run_cli(capsys, *arguments)
    rows = rows_of((tmp_path / "temporal.csv").read_text("utf-8"))
    assert code == 0 and {(own["parameters"], own["scheme"]) for own in rows} == {
        ("Set 2", own.lower()) for own in schemes
    }
    assert ("among MCS2, SC2A," in out) == (len(schemes) > 1) and "Set 3" not in out and "NOT REPRODUCED" not in out
    assert run_cli(capsys, "study", "--sets", 4)[0] == run_cli(capsys, "study", "--schemes", "adi")[0] == 2
