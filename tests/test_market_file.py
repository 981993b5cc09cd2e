import pytest

import merton_gpu as mg

TODAY = "valuation_date = 2026-12-21\n"
ASSET = "\n[assets.A]\nspot = 100\n"
ROW = "[[assets.A.local_vol]]\nuntil = {}\nprices = [50, 100]\nvalues = [{}, 0.2]\n"


@pytest.mark.parametrize(
    ("written", "times", "values"),
    [
        ('{ ON = "3%", 1y = 0.04 }', (1 / 365, 1), (0.03, 0.04)),
        ("{ 2026-12-21 = 0.02, 1y = 0.04 }", (1,), (0.04,)),
        ("{ 21.06.2027 = 0.03, 21.12.2027 = 0.04 }", (182 / 365, 1), (0.03, 0.04)),
        ("{ 0.5 = 0.03, 1.5 = 0.04 }", (0.5, 1.5), (0.03, 0.04)),
    ],
)
def test_a_curve_as_desks_write_it(written, times, values):
    assert mg.Market(text=f"{TODAY}rate = {written}").value("rate") == mg.Curve(times=times, values=values)


def test_it_rolls_forward_past_pillars_and_rows(tmp_path):
    text = TODAY + "rate = { 2027-01-21 = 0.02, 2028-02-01 = 0.04 }" + ASSET
    (path := tmp_path / "market.toml").write_text(text + ROW.format("2027-01-21", 0.5) + ROW.format("2028-02-01", 0.3))
    later = mg.Market.load(path, valuation_date="2027-02-01")
    assert later.value("rate") == mg.Curve(times=(1,), values=(0.04,))
    assert later.value("sigma", "A")(0.01, 50) == pytest.approx(0.3)
    assert mg.Market.load(path).value("sigma", "A")(0.01, 50) == pytest.approx(0.5)


def test_discount_factors_typed_as_rates_are_refused():
    with pytest.raises(mg.InputError, match="discount factors"):
        mg.Market(text=TODAY + "rate = { 1y = 0.97, 2y = 0.94 }")
    assert mg.Market(text=TODAY + 'rate = "97%"').value("rate") == 0.97


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rate = { 0.5 = 0.03, 1 = 0.03, 1.5 = 0.04 }", 'in quotation marks, as "0.5"'),
        ("rate = 3%", 'as "3%"'),
        (".".join("a" * 3000) + " = 1", "more than 16 parts"),
        ("".join(f"[assets.A{k}]\nspot = 1\n" for k in range(500_000)), "at most 100000 assets"),
        (ASSET + "sigma = 0.2\n" + ROW.format(1, 0.3), "cannot stand beside local_vol"),
        (ASSET + ROW.format(1, 30), r"assets.A.local_vol\[1\].values"),
        (ASSET + ROW.format(2, 0.3) + ROW.format(1, 0.3), "out of order"),
    ],
    ids=range(7),
)
def test_a_refusal_says_what_to_do(text, message):
    with pytest.raises(mg.InputError, match=message):
        mg.Market(text=TODAY + text)
