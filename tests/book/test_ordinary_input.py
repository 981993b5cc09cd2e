"""Books as desks really keep them: each is priced rightly, or refused with the cause."""

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu.book.cells import Notation
from merton_gpu.book.row import Row
from merton_gpu.book.timeline import Timeline

from ..helpers import rows_of, run_cli
from ..references.lazily import pd

ROW = {"payoff": "put-on-min", "s1": 100, "s2": 95, "strike": 120, "maturity": 1, "rate": 0.05}
ROW |= {"sigma1": 0.2, "sigma2": 0.3, "rho": 0.4}
EUROPEAN, AMERICAN = 29.007, 30.318


def parse_times(cell, decimal):
    return Timeline(Row({"maturity": 1, "times": cell}, Notation(decimal)), {}).schedule("times") or ()


def price_of(frame):
    return mg.price_frame(frame, tol=0.01)["price"].tolist()


@pytest.fixture
def priced(capsys, tmp_path):
    def price(*rows, **writing):
        pd.DataFrame([ROW | row for row in rows]).to_csv(tmp_path / "book.csv", index=False, **writing)
        code, out, err = run_cli(capsys, "price", tmp_path / "book.csv", "--tol", 0.01)
        return code, rows_of(out), err

    return price


@pytest.mark.parametrize("levels", [["id", "exercise"], ["exercise"], ["payoff", "strike", "exercise"]])
@pytest.mark.parametrize("drop", [True, False])
def test_inputs_in_the_index_are_read_and_stay_there(levels, drop):
    frame = pd.DataFrame([ROW | {"id": 7, "exercise": style} for style in ("american", "european")]).set_index(
        levels, drop=drop
    )
    priced = mg.price_frame(frame, tol=0.01)
    assert priced["price"].tolist() == pytest.approx([AMERICAN, EUROPEAN], abs=0.011)
    assert priced.index.equals(frame.index) and list(priced)[: frame.shape[1] + 1] == [*frame, "price"]


def test_an_index_that_contradicts_a_column_or_looks_like_an_input_is_refused():
    frame = pd.DataFrame([ROW | {"exercise": "european"}])
    for name, value, message in (("exercise", "american", "appears twice"), ("dvd_rate1", 0.06, "looks like q1")):
        with pytest.raises(mg.InputError, match=message):
            price_of(frame.set_axis(pd.Index([value], name=name)))
    assert price_of(frame.set_axis(pd.Index(["x"], name="price"))) == pytest.approx([EUROPEAN], abs=0.011)


@pytest.mark.parametrize(
    ("name", "harmless", "harmful", "column"),
    [
        ("dvd_rate1", 0, 0.06, "q1"),
        ("DivRate_2", "0%", "6%", "q2"),
        ("asset1 cont. dividend yield", 0.0, 0.06, "q1"),
        ("dividend_yield_a", None, 0.06, "q1"),
        ("isEuropean", True, False, "exercise"),
        ("european_flag", "Y", "N", "exercise"),
        ("IS_AMERICAN", 0, 1, "exercise"),
        ("exer_style", "European", "American", "exercise"),
        ("basket_wgt1", 1, 0.6, "weight1"),
        ("jmp_freq", 0, 2, "jump_intensity"),
    ],
)
def test_a_column_that_looks_like_a_missing_input_is_refused_unless_it_says_the_default(
    priced, name, harmless, harmful, column
):
    code, _, err = priced({name: harmless}, {name: harmful})
    assert code == 2 and f"looks like {column}" in err
    code, rows, _ = priced({name: harmless})
    assert code == 0 and float(rows[0]["price"]) == pytest.approx(EUROPEAN, abs=0.011)


def test_unrelated_columns_are_still_carried(priced):
    names = "EUR", "division", "am", "basket", "region", "volume", "early", "quantity", "expiry", "kind"
    code, rows, _ = priced(dict.fromkeys(names, "American"))
    assert code == 0 and all(rows[0][name] == "American" for name in names)


def test_an_option_chains_greeks_and_an_empty_barrier_are_carried(priced):
    code, rows, _ = priced({"delta": 0.56, "gamma": 0.014, "theta": -5.5, "barrier": None})
    assert code == 0 and (rows[0]["gamma"], rows[0]["barrier"], rows[0]["input_theta"]) == ("0.014", "", "-5.5")
    assert priced({"barrier": None}, {"barrier": 70})[0] == priced({"gamma1": -0.1})[0] == 2


def test_exercise_styles_by_their_letters(priced):
    code, rows, _ = priced({"exercise": "A"}, {"exercise": "e"}, {"exercise": "B", "exercise_times": "1"})
    assert code == 0 and [float(row["price"]) for row in rows] == pytest.approx(
        [AMERICAN, EUROPEAN, EUROPEAN], abs=0.011
    )
    assert priced({"payoff": "A"})[1][0]["message"].startswith("payoff = 'A'")


TIMES = [0.25, 1.0]


@pytest.mark.parametrize("decimal", [".", ",", None])
@pytest.mark.parametrize(
    "cell",
    [
        *map(str, (TIMES, tuple(TIMES), set(TIMES), np.array(TIMES), list(np.array(TIMES)), list(map(str, TIMES)))),
        *(repr(np.array(TIMES)), repr(np.array(TIMES, "f4")), "[0.25,1]", "[0.25\n 1.  ]", "(0.25, 1,)"),
    ],
)
def test_a_list_as_python_writes_it(cell, decimal):
    assert sorted(parse_times(cell, decimal)) == TIMES


@pytest.mark.parametrize(
    ("cell", "decimal", "times"),
    [
        ("[]", ".", ()),
        ("()", ".", ()),
        ("(0.5,)", ".", (0.5,)),
        ("(0.5)", ".", (-0.5,)),
        ("(0.5) (0.25)", ".", (-0.5, -0.25)),
        ("[0,5]", ",", (0.5,)),
        ("[1,2]", ".", (1, 2)),
        ("[0,25; 0,5]", ",", (0.25, 0.5)),
        ("[0,25 0,5]", ",", (0.25, 0.5)),
    ],
)
def test_lists_that_could_be_misread(cell, decimal, times):
    assert parse_times(cell, decimal) == times


def test_a_list_that_numpy_cut_short_is_refused():
    with pytest.raises(mg.InputError, match=r"'\.\.\.'"):
        parse_times(str(np.linspace(0, 1, 2000)), ".")


def test_pythons_lists_do_not_unsettle_a_book_of_decimal_commas(priced):
    code, rows, _ = priced({"exercise": "B", "exercise_times": [0.5, 1.0], "s1": 100.125}, sep=";", decimal=",")
    assert code == 0 and (rows[0]["exercise_times"], rows[0]["s1"]) == ("0.5 1.0", "100.125")


@pytest.mark.parametrize(
    ("maturity", "times", "kept"),
    [
        (1, (-0.1, 0.5, 1), (0.5, 1)),
        (1, (-2, -1e-9), (1,)),
        (0.16666667, (0.0833, 0.1667), (0.0833, 0.16666667)),
        (1 / 3, (0.3333,), (1 / 3,)),
        (1 / 6, (0.17,), (1 / 6,)),
        (0.0833, (1 / 12,), (0.0833,)),
    ],
)
def test_past_times_drop_out_and_a_rounded_one_is_the_maturity(maturity, times, kept):
    terms = {"payoff": "put-on-min", "strike": 100, "maturity": maturity, "exercise": "bermudan"}
    assert mg.Option(**terms, exercise_times=times).exercise_times == kept


@pytest.mark.parametrize(("maturity", "time"), [(0.6, 1), (0.16, 0.2), (1, 1.004), (1 / 6, 0.1668)])
def test_a_time_that_is_truly_later_is_refused(maturity, time):
    with pytest.raises(mg.InputError, match="the maturity"):
        mg.Option(payoff="put-on-min", strike=100, maturity=maturity, exercise="bermudan", exercise_times=(time,))


@pytest.mark.parametrize("name", ["rho", "jump_rho"])
def test_a_correlation_a_rounding_beyond_one_is_one(name):
    def accepted(value):
        return getattr(mg.Merton(**{"sigma": (0.2, 0.3), "rho": 0, "rate": 0, name: value}), name)

    assert (accepted(1.0000000000000002), accepted(np.nextafter(np.float32(-1), np.float32(-2)))) == (1, -1)
    with pytest.raises(mg.InputError, match=name):
        accepted(1.0000001)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_foreign_header_is_told_what_it_lacks(capsys, tmp_path, suffix):
    frame = pd.DataFrame(
        [{"ref": 7, "spot": 50, "strike": 52, "years": 0.3, "interest": 0.04, "vol": 0.3, "kind": "put"}]
    )
    getattr(frame, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(path := tmp_path / f"book.{suffix}", index=False)
    code, _, err = run_cli(capsys, "price", path)
    assert code == 2 and "lacks payoff, s1, s2, maturity, rate, sigma1, sigma2, rho;" in err
    assert "'spot' looks like s1 or s2, 'years' looks like maturity, 'interest' looks like rate" in err


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_what_excel_saves_keeps_its_text(capsys, tmp_path, encoding):
    names = ["Zürich", "Genève", "£ and € – “desk”"]
    pd.DataFrame([ROW | {"desk": name} for name in names]).to_csv(tmp_path / "book.csv", index=False, encoding=encoding)
    code, out, _ = run_cli(capsys, "price", tmp_path / "book.csv", "--tol", 0.1)
    assert code == 0 and [row["desk"] for row in rows_of(out)] == names


def test_valid_utf_8_is_never_taken_for_a_code_page(capsys, tmp_path):
    pd.DataFrame([ROW | {"desk": "蓖缎炒蹲"}]).to_csv(tmp_path / "book.csv", index=False)
    assert rows_of(run_cli(capsys, "price", tmp_path / "book.csv", "--tol", 0.1)[1])[0]["desk"] == "蓖缎炒蹲"


def test_a_stray_byte_changes_no_price_and_is_told(capsys, tmp_path):
    text = pd.DataFrame([ROW | {"desk": name} for name in ("Zürich", "Gen#ve")]).to_csv(index=False)
    (tmp_path / "book.csv").write_bytes(text.encode().replace(b"#", b"\xe8"))
    code, out, err = run_cli(capsys, "price", tmp_path / "book.csv", "--tol", 0.01)
    assert code == 0 and "not UTF-8" in err and rows_of(out)[1]["desk"] == "Genève"
    assert float(rows_of(out)[1]["price"]) == pytest.approx(EUROPEAN, abs=0.011)
    assert run_cli(capsys, "price", tmp_path / "book.csv", "--encoding", "utf-8")[0] == 2
