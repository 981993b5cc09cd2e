"""The commands, the examples and the wheel, as a user meets them."""

import json
import os
import re
import runpy
import subprocess
import sys
import zipfile
from dataclasses import replace

import pytest

import merton_gpu as mg

from ..helpers import (
    COMMAND,
    EXAMPLE_BOOK,
    JUMPY,
    KNOWN_PRICES,
    PLAIN,
    ROOT,
    option,
    order,
    prices_of,
    rows_of,
    run_cli,
    run_python,
)
from ..references import fourier_claims, rules

PUT = "--payoff put-on-min --strike 100 --maturity 1 --rate 5% --sigma1 0.2 --sigma2 0.3 --rho 0.5".split()  # noqa: SIM905
QUOTE = ["quote", *PUT, "--s1", "95", "--s2", "105"]


def test_the_example_book(capsys):
    code, out, err = run_cli(capsys, "price", EXAMPLE_BOOK)
    rows = rows_of(out)
    assert code == 0 and f"{len(rows)} rows: {len(rows)} ok" in err
    assert [float(row["price"]) for row in rows[:6]] == pytest.approx(
        [*KNOWN_PRICES["put-on-min"], *KNOWN_PRICES["put-on-average"]], abs=4e-4
    )


def test_a_book_through_pipes():
    head = "".join(EXAMPLE_BOOK.read_text(encoding="utf-8").splitlines(keepends=True)[:2])
    result = subprocess.run([*COMMAND, "price", "-"], input=head, capture_output=True, text=True, cwd=ROOT, check=True)
    assert [row["status"] for row in rows_of(result.stdout)] == ["ok"]


def test_a_quote_from_the_cache_does_not_import_scipys_blas():
    jumps = "--jump-intensity 0.5 --jump-mean1 0 --jump-mean2 0 --jump-vol1 0.2 --jump-vol2 0.2 --jump-rho 0"
    arguments = [*QUOTE, *jumps.split()]
    code = f"import sys; from merton_gpu.cli import main; print(main({arguments}), 'scipy.linalg' in sys.modules)"
    run_python(code)
    assert run_python(code).stdout.endswith("0 False\n")


def test_quote_as_json_is_the_python_quote(capsys):
    jumps = "--q1 0.01 --q2 0.03 --jump-intensity 0.8 --jump-mean1 -12% --jump_mean2 6e-2"
    jumps += " --jump-vol1 0.2 --jump-vol2 0.15 --jump-rho 0.3"
    code, out, _ = run_cli(
        capsys,
        *QUOTE,
        *jumps.split(),
        "--exercise",
        "bermudan",
        "--exercise-times",
        "0.25",
        "0.5",
        "--json",
        "--sensitivities",
        "--tol",
        0.01,
    )
    case = option(exercise="bermudan", exercise_times=(0.25, 0.5)), JUMPY, (95, 105)
    shown, quote = json.loads(out), mg.price(*case, tol=0.01)
    assert code == 0
    assert (shown["price"], shown["delta2"], shown["gamma12"], shown["status"]) == (
        quote.price,
        quote.delta[1],
        quote.gamma[0][1],
        "ok",
    )
    assert shown["d_jump_vol1"] == mg.sensitivities(*case, tol=0.01).jump_vol[0]


def test_quote_for_a_person(capsys):
    code, out, _ = run_cli(capsys, *QUOTE)
    assert code == 0 and float(re.match(r"price +(\S+)", out)[1]) == pytest.approx(
        mg.reference_price(option(), PLAIN, (95, 105)), abs=1e-3
    )


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ([*QUOTE, "--tol", "1e-6", "--dtype", "float32"], 1, "was not met"),
        ([*QUOTE, "--sigma1", "20"], 2, "sigma1 = 20.0"),
        ([*QUOTE, "--s1", "1,250"], 2, "no commas"),
        ([*QUOTE, "--jump-intensity", "1"], 2, "all six or none"),
        ([*QUOTE, "--tol", "nan"], 2, "tol = nan"),
        (["price", "no-such-book.csv"], 2, "no-such-book.csv: No such file"),
        (["price", EXAMPLE_BOOK, "-o", "no-such-folder/out.csv"], 2, "does not exist"),
        (["price", EXAMPLE_BOOK, "-o", "out.json"], 2, "must end in"),
        (["price", EXAMPLE_BOOK, "--resume"], 2, "needs -o"),
        (["price", EXAMPLE_BOOK, "--backend", "cuda:999"], 2, "CUDA is unusable"),
        (["price", EXAMPLE_BOOK, "--encoding", "klingon"], 2, "encoding = 'klingon'"),
        (["plot", *PUT, "-o", "out.gif"], 2, "must end in"),
        (["study", "everything"], 2, "must be one of grids"),
    ],
)
def test_mistakes_get_a_message_and_an_exit_code(capsys, arguments, code, message):
    result = run_cli(capsys, *arguments)
    assert result[0] == code and message in result[2]


def test_a_missing_extra_is_named(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    code, _, err = run_cli(capsys, "price", EXAMPLE_BOOK, "-o", "out.xlsx")
    assert code == 2 and '"files" extra' in err


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml")])
def test_plot(capsys, tmp_path, name, start):
    assert run_cli(capsys, "plot", *PUT, "--exercise", "american", "--tol", 0.05, "-o", tmp_path / name)[0] == 0
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize("terms", [option(maturity=0), option("basket-put", weights=(0, 0))], ids=["expired", "flat"])
def test_every_panel_is_labelled(terms):
    panels = [axes for axes in mg.solve(terms, PLAIN, ((50, 150), (50, 150)), tol=0.1).plot().axes if axes.get_title()]
    assert len(panels) == 6 and all(axes.get_xlabel() and axes.get_ylabel() for axes in panels)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_the_examples_run(script, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def blocks_of(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("backend", ["auto", pytest.param("cuda", marks=[pytest.mark.gpu, pytest.mark.slow])])
def test_the_readmes_first_python(request, capsys, backend):
    if backend == "cuda":
        request.getfixturevalue("any_card")
    *code, last = blocks_of("README.md")[0].replace('"cuda"', repr(backend)).splitlines()
    exec("\n".join([*code, f"prices = {last.removeprefix('print(').removesuffix('[:3])')}"]), names := {})
    option, model, strikes = names["option"], names["model"], names["batch"]["strike"]
    assert "<Quote 10.385" in capsys.readouterr().out
    expected = [mg.reference_price(replace(option, strike=own), model, (90, 110)) for own in strikes]
    assert names["prices"] == pytest.approx(expected, abs=1e-3)


def test_the_readmes_fair_coupon(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    exec(blocks_of("README.md")[1], names := {})
    coupon, life = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    fair = mg.price(replace(names["note"], coupon=coupon), names["model"], names["spot"], tol=0.02)
    assert fair.price == pytest.approx(985, abs=0.12) and 0.5 < life < 1.5


@pytest.mark.slow
def test_the_readmes_commands_give_the_cpus_results_on_the_imitation_card(card, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    calibrate, price, risk, _ = (line.split()[1:] for line in blocks_of("README.md", "sh")[1].splitlines()[1:])
    found = {}
    for backend in ("numba", "cuda"):
        assert run_cli(capsys, *calibrate, "--backend", backend)[0] == 0
        for command in (price, [*risk, "--days", 2, "-o", "risk.csv"]):
            assert run_cli(capsys, *command, "--backend", backend, "--relative-tol", 1e-3)[0] == 0
        vegas = [
            row for row in rows_of((tmp_path / "risk.csv").read_text("utf-8")) if row["section"] in ("vega", "history")
        ]
        found[backend] = [
            *prices_of(rows_of((tmp_path / "prices.csv").read_text())),
            *(float(row["value"]) for row in vegas),
        ]
    assert found["cuda"] == pytest.approx(found["numba"], abs=1e-6) and card.counts["kernel resident"] > 0


def test_the_tutorial(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec("\n".join(blocks_of("docs/tutorial.md")), names := {})
    assert (names["option"], names["model"]) == mg.paper_set(1)
    assert names["quote"].price == pytest.approx(KNOWN_PRICES["put-on-min"][0], abs=1e-3)
    assert [order(own) for own in names["errors"].values()] == pytest.approx([1, 2], abs=0.15)
    assert (tmp_path / "schemes.png").read_bytes().startswith(b"\x89PNG")
    american, european = names["batch"]["price"], names["quote"].price
    assert american.shape == (5, 3) and european + 0.1 < american[2, 2] < european + 2
    at_par = replace(names["note"], coupon=names["coupon"]), names["model"], (100, 100)
    assert fourier_claims.with_doubt(*at_par)[0][0] == pytest.approx(100, abs=0.01)
    mean, error = rules.simulate(names["own"], names["model"], (100, 100), 2**19)
    assert names["lead"].price == pytest.approx(mean, abs=0.01 + 4 * error)


def test_the_page_on_terms(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "terms.md").read_text("utf-8"), re.S))
    (tmp_path / "star.toml").write_text(blocks["toml"])
    (tmp_path / "stars.csv").write_text(blocks["csv"])
    assert [run_cli(capsys, *line.split()[1:])[0] for line in blocks["sh"].splitlines()] == [0, 0]
    exec(blocks["python"], names := {})
    case = names["star"], names["model"], names["spot"]
    mean, error = rules.simulate(*case, 2**18)
    assert mg.price(*case, tol=0.01).price == pytest.approx(mean, abs=0.01 + 4 * error)


def test_the_python_of_the_api_page():
    exec("\n".join(blocks_of("docs/api.md")), names := {"mg": mg})
    assert names["quote"].converged


def test_the_wheel_is_pure_and_works_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"merton_gpu/py.typed", "merton_gpu/templates/benchmark.html"} <= set(archive.namelist())
        archive.extractall(tmp_path / "site")
    code = (
        "from importlib.metadata import distribution; from merton_gpu.backends.cuda import kernels\n"
        "print(kernels.__file__, *kernels.parameters(kernels.source('float64')))\n"
        f"exit(distribution('merton-gpu').entry_points['merton-gpu'].load()({[*QUOTE, '--backend', 'numpy']}))"
    )
    # Interpreted, because this copy has no compiled cache.
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "NUMBA_DISABLE_JIT": "1"}
    out = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    ).stdout
    assert out.startswith(str(tmp_path)) and "load_lines" in out and "ok (numpy" in out
