"""The commands and their flags. Nothing heavy is imported here, so that --help is instant."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from .. import __version__
from ..book.columns import (
    ASSETS,
    CURRENCY,
    DATES,
    DIVIDENDS,
    EXOTIC,
    FLAGS,
    INPUTS,
    JUMPS,
    LISTS,
    NOTE,
    OPTIONAL,
    REQUIRED,
    REQUIRED_ON_THREE,
    WORDS,
)

EXPERIMENTS = ("grids", "payoffs", "temporal", "stiffness", "total", "truncation", "meshes")
WORKLOADS = ("books", "scenarios", "sets", "schemes", "grids", "paper")

_EXIT_CODES = "exit codes: 0 all priced to tolerance; 1 some rows failed or did not converge; 2 nothing could be done"


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="merton-gpu",
        description="Price options, barriers and worst-of notes on up to three assets under Merton's jump-diffusion.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"merton-gpu {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary, add_flags in (
        ("price", "price a book of contracts", _price_flags),
        ("quote", "price one contract", _quote_flags),
        ("plot", "draw the price, Greeks and exercise region", _plot_flags),
        ("describe", "show each row's terms, dates and state as they are understood", _describe_flags),
        ("calibrate", "fit a local volatility, or curves and jumps, to an option chain", _calibrate_flags),
        ("risk", "report a book's Greeks, ladders, scenarios and value at risk", _risk_flags),
        ("explain", "explain a book's profit from one market to a later one, step by step", _explain_flags),
        ("flows", "list a book's expected payments by date", _flows_flags),
        ("study", "reproduce the experiments of Boen and in 't Hout", _study_flags),
        ("benchmark", "time the CPU's cores beside a CUDA device, if there is one", benchmark_flags),
        ("doctor", "compile ahead, show which back ends work here, and check each", lambda _: None),
    ):
        add_flags(
            commands.add_parser(
                name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
            )
        )
    return parser.parse_args(_with_negatives_attached(argv))


def _with_negatives_attached(argv: Sequence[str]) -> list[str]:
    """argparse would take -1e-3 or -5% for a flag."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-[0-9.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _machine_flags(parser: Any) -> None:
    parser.add_argument(
        "--backend",
        default="auto",
        metavar="B",
        help="auto (default), numba, numpy, cuda, cuda-resident or cuda-libraries; add :N for CUDA device N",
    )
    parser.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")


def _precision_flag(parser: Any) -> None:
    parser.add_argument(
        "--dtype", choices=("float64", "float32"), default="float64", help="precision (default: float64)"
    )


def _solver_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("solver")
    group.add_argument(
        "--tol",
        type=float,
        metavar="X",
        help="absolute tolerance of a price (default: 1e-5 of a note's notional, of what a digital pays, or of the "
        "largest of an option's strike and weighted spots)",
    )
    group.add_argument("--relative-tol", type=float, metavar="X", help="tolerance as a share of each contract's size")
    _precision_flag(group)
    _machine_flags(group)


def _result_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sensitivities", action="store_true", help="add the derivatives by every model input")
    parser.add_argument(
        "--greek-errors", action="store_true", help="add the estimated errors of delta, gamma and theta"
    )
    parser.add_argument(
        "--method", choices=("pide", "series"), default="pide", help="series: Europeans without a grid (default: pide)"
    )


def _contract_flags(parser: argparse.ArgumentParser) -> None:
    for title, columns in (
        ("contract (the first nine are required, unless a market file has them)", REQUIRED | OPTIONAL | DIVIDENDS),
        ("a third asset", {name: INPUTS[name] for name in REQUIRED_ON_THREE if name not in REQUIRED}),
        ("jumps (for the assets that there are, all or none)", JUMPS),
        ("digitals and barriers", EXOTIC),
        ("worst-of notes", NOTE),
        ("dates", DATES),
        ("with --market or --fixings", ASSETS | {CURRENCY: INPUTS[CURRENCY]}),
    ):
        group = parser.add_argument_group(title)
        for name, meaning in columns.items():
            shape: dict[str, Any] = (
                {"nargs": "+"}
                if name in LISTS or name.endswith("calendar")
                else {"nargs": "?", "const": "yes"}
                if name in FLAGS
                else {}
            )
            metavar = "NAME" if name in WORDS else "yes|no" if name in FLAGS else "X"
            group.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=meaning, **shape)
            if "_" in name:
                group.add_argument(f"--{name}", help=argparse.SUPPRESS, **shape)
    group = parser.add_argument_group("term files")
    _terms_flag(group)
    group.add_argument(
        "--set", nargs="+", action="extend", default=[], metavar="NAME=X", help="the file's parameters and state"
    )
    _market_flags(parser)


def _market_flags(parser: argparse.ArgumentParser, required: bool = False, fixings: bool = True) -> None:
    group = parser.add_argument_group("market and dates")
    group.add_argument("--market", metavar="FILE", required=required, help="a market file, in TOML")
    group.add_argument(
        "--valuation-date", metavar="DATE", help="dates and tenors count from this (default: the market's)"
    )
    _past_flags(group, fixings)


def _past_flags(group: Any, fixings: bool = True) -> None:
    if fixings:
        group.add_argument(
            "--fixings",
            action="append",
            metavar="FILE",
            help="past closes, for rows with a start: a file or a folder; may be given again",
        )
    group.add_argument("--date-order", metavar="ORDER", help="dmy or mdy, if the dates do not show it")


def _reading_flags(parser: argparse.ArgumentParser) -> None:
    reading = parser.add_argument_group("reading (each is found from the file unless given)")
    reading.add_argument("--encoding", metavar="NAME", help="such as utf-8, utf-16 or cp1251")
    reading.add_argument("--delimiter", metavar="CHAR", help="one character, or tab")
    reading.add_argument("--decimal", choices=("point", "comma", ".", ","), metavar="MARK", help="point or comma")
    reading.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def _terms_flag(parser: Any) -> None:
    parser.add_argument(
        "--terms",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="term files or folders; each file's stem is a payoff",
    )


def _book_flags(parser: argparse.ArgumentParser) -> None:
    _terms_flag(parser)
    parser.add_argument(
        "--carry", nargs="+", action="extend", default=[], metavar="NAME", help="columns to pass through unread"
    )
    _reading_flags(parser)


def _long_run_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--resume", action="store_true", help="go on with an interrupted run to the same output")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="price on the Dask cluster at this address")


def _price_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXIT_CODES
    parser.add_argument("book", metavar="BOOK", help="CSV, xlsx or Parquet; - for standard input")
    parser.add_argument(
        "-o", "--output", metavar="OUT", help=".csv, .tsv, .xlsx or .parquet (default: standard output)"
    )
    _result_flags(parser)
    parser.add_argument(
        "--solve-for",
        metavar="NAME",
        help="set this term of each note, or parameter of its term file, so that its price is `target`",
    )
    _long_run_flags(parser)
    _market_flags(parser)
    _solver_flags(parser)
    _book_flags(parser)


def _describe_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "exit codes: 0 every row is valid; 1 some are not; 2 the book could not be read"
    parser.add_argument("book", metavar="BOOK", help="CSV, xlsx or Parquet; - for standard input")
    _market_flags(parser)
    _book_flags(parser)


def _calibrate_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "exit codes: 0 fitted to every quote; 1 fitted, but some rows were unusable; 2 nothing was written"
    parser.add_argument("quotes", metavar="QUOTES", help="asset, maturity, strike, and implied_vol or price with type")
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help="the fitted market file")
    parser.add_argument(
        "--model",
        choices=("merton", "local-vol"),
        default="merton",
        help="local-vol fits a table on top of the market's jumps; merton (default) fits a curve and the jumps",
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the smiles: .png, .svg or .pdf")
    parser.add_argument("--misfits", metavar="FILE", help="write each quote's signed misfit, as CSV")
    defaults = parser.add_argument_group("for quotes that do not say")
    defaults.add_argument("--asset", metavar="NAME", help="default: the market's only one")
    defaults.add_argument("--maturity", metavar="DATE")
    defaults.add_argument("--exercise", choices=("european", "american"), default="european")
    _market_flags(parser, required=True, fixings=False)
    _machine_flags(parser.add_argument_group("solver, for American prices and cash dividends"))
    _reading_flags(parser)


def _risk_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXIT_CODES
    parser.add_argument("book", metavar="BOOK", help="with asset1, asset2, and any of quantity, side and multiplier")
    parser.add_argument("-o", "--output", metavar="REPORT", required=True, help=".html, .xlsx or .csv")
    parser.add_argument("--quotes", metavar="FILE", help="those that the market was fitted to, for vega by each")
    parser.add_argument("--scenarios", metavar="FILE", help="rows of scenario, factor, item, shift and tenor")
    parser.add_argument(
        "--history",
        action="append",
        metavar="FILE",
        help="closes, for value at risk: a file or a folder; may be given again",
    )
    parser.add_argument("--days", type=int, metavar="N", help="the last so many of its moves (default: 250)")
    parser.add_argument("--horizon", type=int, metavar="N", help="each over so many business days (default: 1)")
    parser.add_argument(
        "--sticky",
        choices=("strike", "moneyness", "local-vol"),
        help="what stays when a spot moves (default: strike with --quotes, and else local-vol)",
    )
    _long_run_flags(parser)
    _market_flags(parser, required=True)
    _solver_flags(parser)
    _book_flags(parser)


def _statement_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXIT_CODES
    parser.add_argument("book", metavar="BOOK", help="positions, as for risk")
    parser.add_argument("-o", "--output", metavar="OUT", help=".html, .xlsx or .csv (default: CSV on standard output)")
    _solver_flags(parser)
    _book_flags(parser)


def _explain_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("markets and dates")
    group.add_argument("--from", dest="market", metavar="FILE", required=True, help="the market that the book stood in")
    group.add_argument("--to", metavar="FILE", required=True, help="the later one")
    _past_flags(group)
    parser.set_defaults(valuation_date=None)
    _statement_flags(parser)


def _flows_flags(parser: argparse.ArgumentParser) -> None:
    _market_flags(parser)
    _statement_flags(parser)


def _quote_flags(parser: argparse.ArgumentParser) -> None:
    _contract_flags(parser)
    _result_flags(parser)
    parser.add_argument("--error-budget", action="store_true", help="list the parts of the price's error")
    parser.add_argument("--json", action="store_true", help="print JSON")
    _solver_flags(parser)


def _plot_flags(parser: argparse.ArgumentParser) -> None:
    _contract_flags(parser)
    parser.add_argument(
        "-o", "--output", default="surface.png", metavar="OUT", help=".png, .svg or .pdf (default: surface.png)"
    )
    parser.add_argument(
        "--region",
        type=float,
        nargs=4,
        metavar=("LOW1", "HIGH1", "LOW2", "HIGH2"),
        help="the spots to show (default: half to one and a half times --s1 and --s2, or else the strike). "
        "A third stays at --s3",
    )
    _solver_flags(parser)


def _study_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "experiments", nargs="*", metavar="EXPERIMENT", help=f"any of {', '.join(EXPERIMENTS)} (default: all)"
    )
    parser.add_argument("-o", "--output", default="results/study", metavar="FOLDER", help="default: results/study")
    parser.add_argument("--quick", action="store_true", help="smaller sizes, in about a minute")
    parser.add_argument("--sets", nargs="+", type=int, metavar="K", help="any of the paper's 1, 2 and 3 (default: all)")
    parser.add_argument(
        "--schemes", nargs="+", metavar="NAME", help="any of cnfe, cnfi, ietr, cnab, mcs, mcs2, sc2a (default: all)"
    )
    _machine_flags(parser)


def benchmark_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "exit codes: 0 nothing failed; 1 a step failed or hung, or prices disagree; 2 nothing could be done"
    parser.add_argument("-o", "--output", default="results", metavar="FOLDER", help="default: results")
    parser.add_argument("--time-limit", type=float, default=480, metavar="SECONDS", help="for it all (default: 480)")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, metavar="PART", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    parser.add_argument("--seed", type=int, default=2027, metavar="N", help="of the random books (default: 2027)")
    parser.add_argument("--device", type=int, default=0, metavar="N", help="the CUDA device (default: 0)")
    _precision_flag(parser)
