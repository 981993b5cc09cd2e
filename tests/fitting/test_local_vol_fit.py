import math
from datetime import date

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.fitting.quotes import forward_of
from merton_gpu.fitting.vanillas import implied_deviation

from ..helpers import option, rows_of, run_cli
from ..references.lazily import pd
from .helpers import EXPIRIES, MARKET, SPOTS, VOLS, black, fitted, lines, smile, years

JUMPS = "jump_intensity = {}\n" + SPOTS + "jump_mean = -0.12\njump_vol = 0.08\n"
OTHER = "[assets.B]\nspot = 50\nsigma = 0.1\njump_mean = -0.3\njump_vol = 0.1\n[[pairs]]\nassets = ['AAA', 'B']\n"


def solved_vol(market, expiry, strike):
    forward, time = forward_of(market, "AAA", years(expiry)), years(expiry)
    terms = option("basket-put" if strike < forward else "basket-call", strike=strike, maturity=time, weights=(1, 0))
    price = mg.price(terms, market.model("AAA", "AAA"), (100, 100), tol=1e-4).price * math.exp(0.03 * time) / forward
    return implied_deviation(np.array([strike / forward]), np.array([price]))[0] / time**0.5


@pytest.mark.parametrize(
    "text", [MARKET.text, JUMPS.format(0.3), SPOTS + "cash_dividends = { 2027-05-03 = 1, 2027-11-01 = 1 }\n"]
)
def test_the_written_file_reprices_the_quotes_on_the_solver(text, tmp_path):
    result = fitted(tmp_path, VOLS, mg.Market(text=text))
    result.market.save(tmp_path / "fitted.toml")
    market = mg.Market.load(tmp_path / "fitted.toml")
    assert result.rms < 0.06 and market.value("jump_intensity") == mg.Market(text=text).value("jump_intensity")
    for quote in result.quotes[1::3]:
        vol = solved_vol(market, date.fromisoformat(quote.maturity), quote.strike)
        assert vol == pytest.approx(quote.fitted, abs=2e-4) and quote.misfit == pytest.approx(
            100 * (quote.fitted - quote.implied_vol)
        )


def test_the_wing_beyond_the_quotes_goes_on_with_the_skew(tmp_path):
    market = fitted(tmp_path, VOLS).market
    assert solved_vol(market, EXPIRIES[-1], 50) == pytest.approx(smile(EXPIRIES[-1], 50), abs=0.02)
    assert all(0.02 <= value <= 3 for row in market.value("sigma", "AAA").values for value in row)


def test_the_fit_moves_smoothly_with_a_quote(tmp_path):
    def table(step):
        text = lines(
            "maturity,strike,iv", lambda day, k: f"{day},{k},{smile(day, k) + step * ((day, k) == (EXPIRIES[1], 90))}"
        )
        return np.concatenate(fitted(tmp_path, text).market.value("sigma", "AAA").values)

    base, once, twice = (table(step) for step in (0, 2e-4, 4e-4))
    assert np.abs(twice - 2 * once + base).max() < 0.05 * np.abs(once - base).max()


@pytest.mark.slow
def test_jumps_that_leave_no_room_are_named_with_an_intensity_that_fits(tmp_path):
    (note,) = [own for own in fitted(tmp_path, VOLS, mg.Market(text=JUMPS.format(3))).notes if "no room" in own]
    assert "until 2027-" in note
    intensity = float(note.split("jump_intensity of ")[1].split()[0])
    assert intensity > 0 and not fitted(tmp_path, VOLS, mg.Market(text=JUMPS.format(intensity))).notes


@pytest.mark.parametrize("model", ["local-vol", "merton"])
@pytest.mark.parametrize("column", ["weight", "spread"])
def test_a_doubtful_quote_counts_for_little(model, column, tmp_path):
    def row(day, strike):
        is_off, sign = (day, strike) == (EXPIRIES[1], 95), 1 if strike > 100 else -1
        vol, half = 0.2 + 0.03 * is_off, 0.05 if is_off else 0.001
        if column == "weight":
            return f"{day},{strike},{vol},{1e-4 if is_off else 1}"
        bid, ask = (black(day, strike, sign, own) for own in (vol - half, vol + half))
        return f"{day},{strike},{'C' if sign > 0 else 'P'},{bid},{ask}"

    header = "maturity,strike," + ("implied_vol,weight" if column == "weight" else "type,bid,ask")
    misfits = sorted(own.misfit for own in fitted(tmp_path, lines(header, row), model=model).quotes)
    assert misfits[0] == pytest.approx(-3, abs=0.1) and np.abs(misfits[1:]).max() < 0.05


def test_the_correlation_of_returns_is_that_of_simulated_ones_and_is_named_when_far_from_rho(tmp_path):
    market = mg.Market(text=JUMPS.format(0.5) + OTHER + "rho = 0.1\njump_rho = 0.9\n")
    result = fitted(tmp_path, VOLS, market, asset="AAA")
    (found,), random = result.correlations, np.random.default_rng(0)
    sigma = np.mean([result.market.value("sigma", "AAA")(time, 100) ** 2 for time in np.linspace(0, 1, 50)]) ** 0.5
    counts = random.poisson(0.5, (200_000, 1))
    returns = random.multivariate_normal((0, 0), [[1, 0.1], [0.1, 1]], len(counts)) * (sigma, 0.1) - counts * (
        0.12,
        0.3,
    )
    returns += counts**0.5 * random.multivariate_normal((0, 0), [[1, 0.9], [0.9, 1]], len(counts)) * (0.08, 0.1)
    assert found.of_returns == pytest.approx(np.corrcoef(returns.T)[0, 1], abs=0.03)
    assert any("far from their rho of 0.1" in own for own in result.notes)


def test_a_flat_smile_needs_no_jumps_and_the_bound_is_named(tmp_path):
    result = fitted(tmp_path, lines("maturity,strike,iv", lambda day, strike: f"{day},{strike},0.25"), model="merton")
    assert result.market.value("sigma", "AAA").values == pytest.approx([0.25] * 3, abs=1e-5)
    assert "jump_intensity rests on its bound of 0" in result.notes


@pytest.mark.parametrize("inline", [False, True])
def test_comments_survive_calibration_after_calibration(inline, tmp_path):
    asset = "[assets]\nAAA = { spot = 100, sigma = 0.2 } # Two.\n" if inline else "[assets.AAA]\nspot = 100 # Two.\n"
    text = "# One.\nvaluation_date = 2026-12-21\nrate = 0.03\n\n" + asset + "\n# Three.\n[assets.B]\nspot = 5 # Four.\n"
    market = mg.Market(text=text)
    for model in ("merton", "merton", "local-vol", "local-vol", "merton"):
        market = fitted(tmp_path, VOLS, market, model=model, asset="AAA").market
        assert [market.text.count(f"# {own}.") for own in ("One", "Two", "Three", "Four")] == [1] * 4
        assert isinstance(market.value("sigma", "AAA"), mg.LocalVol) == (model == "local-vol")
        assert "# Three.\n[assets.B]" in market.text


@pytest.mark.parametrize("model", ["local-vol", "merton"])
def test_the_command_prints_a_page_and_writes_every_misfit(model, tmp_path, capsys):
    rows = [(day, strike, smile(day, strike)) for day in EXPIRIES for strike in np.linspace(70, 125, 1000)]
    pd.DataFrame(rows, columns=["maturity", "strike", "iv"]).to_csv(quotes := tmp_path / "quotes.csv", index=False)
    MARKET.save(market := tmp_path / "market.toml")
    outputs = "-o", tmp_path / "out.toml", "--misfits", tmp_path / "misfits.csv", "--plot", tmp_path / "smiles.png"
    code, out, err = run_cli(capsys, "calibrate", quotes, "--market", market, "--model", model, *outputs)
    misfits = [float(row["misfit"]) for row in rows_of((tmp_path / "misfits.csv").read_text())]
    assert code == 0 and len((out + err).splitlines()) < 30 and (tmp_path / "smiles.png").stat().st_size
    assert len(misfits) == 3000 and min(misfits) < 0 < max(misfits)


@pytest.mark.parametrize(("output", "message"), [("smiles.png", "another file"), ("no/such/out.toml", "folder")])
def test_an_unusable_output_is_refused_before_the_quotes_are_read(output, message, tmp_path, capsys):
    (quotes := tmp_path / "quotes.csv").write_text("not,quotes\n")
    MARKET.save(market := tmp_path / "market.toml")
    flags = "--market", market, "-o", tmp_path / output, "--plot", tmp_path / "smiles.png"
    code, _, err = run_cli(capsys, "calibrate", quotes, *flags)
    assert code == 2 and message in err


@pytest.mark.slow
@pytest.mark.parametrize("model", ["local-vol", "merton"])
def test_100_000_quotes_fit_as_well_as_a_sample_of_them(model):
    days = pd.date_range("2027-04-01", periods=5, freq="91D").date
    rows = [(day, strike, smile(day, strike)) for day in days for strike in np.linspace(75, 120, 20_000)]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "iv"])
    whole, sample = (mg.calibrate(own, MARKET, model=model) for own in (quotes, quotes[100::200]))
    assert len(whole.quotes) == 100_000 and whole.rms == pytest.approx(sample.rms, rel=0.1, abs=0.005)
