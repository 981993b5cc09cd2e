"""merton-gpu calibrate."""

import io
import sys
from argparse import Namespace
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

from ..book.book import read_table
from ..book.text_files import write_text
from ..calibration import Calibration, FittedQuote, Misfit, calibrate_table
from ..driver.routes import Settings
from ..errors import InputError
from ..fitting.chains import Defaults
from ..fitting.layouts import QUOTES
from ..plots.figures import check_format
from ..support.files import replacing
from ..support.progress import progress_bar
from .common import check_output, market_and_date, read_options, rereadable
from .terminal import harmless, print_table, say, say_some

_MOST_LINES, _SHOWN = 24, 5
_LONG_FILE = 2**20
"""Bytes. From here on a log, too, says that the work has begun."""


def run(arguments: Namespace) -> bool:
    (market, _), options = market_and_date(arguments), read_options(arguments)
    assert market is not None
    settings = Settings.checked(backend=arguments.backend, workers=arguments.workers)
    outputs = [Path(own) for own in (arguments.output, arguments.plot, arguments.misfits) if own]
    if len({own.resolve() for own in outputs}) < len(outputs):
        raise InputError("output", arguments.output, "must be another file than the plot and the misfits")
    if arguments.plot:
        check_format(arguments.plot)
    with ExitStack() as stack:
        source = rereadable(arguments.quotes, stack)
        for path in outputs:
            check_output(path, quotes=source, market=None if path is outputs[0] else arguments.market)
        table = read_table(source, arguments.quotes, options, QUOTES)
        if source.stat().st_size > _LONG_FILE:
            say(f"fitting {source.stat().st_size / 2**20:.0f} MB of quotes")
        defaults = Defaults(arguments.asset, arguments.maturity, arguments.exercise, arguments.quotes)
        with progress_bar("Fitting", 1.0, shown=sys.stderr.isatty() or source.stat().st_size > _LONG_FILE) as advance:
            result = calibrate_table(table, market, options, arguments.model, defaults, settings, advance)
    result.market.save(arguments.output)
    if arguments.plot:
        result.plot(arguments.plot)
    if arguments.misfits:
        with replacing(Path(arguments.misfits)) as file:
            text = io.TextIOWrapper(file, encoding="utf-8", newline="")
            write_text(text, FittedQuote._fields, result.quotes)
            text.detach()
    _print(result)
    for notes in (result.notes, [f"row {row} is left out: {why}" for row, why in result.unusable.items()]):
        say_some(notes)
    say(f"wrote {' and '.join(map(str, outputs))}")
    return not result.unusable


def _print(result: Calibration) -> None:
    groups: defaultdict[tuple[str, str], list[Misfit]] = defaultdict(list)
    for misfit in result.misfits:
        groups[misfit.asset, misfit.maturity if len(result.misfits) <= _MOST_LINES else "all"].append(misfit)
    rows = []
    for name, smiles in groups.items():
        count, largest = sum(own.quotes for own in smiles), max(own.largest for own in smiles)
        rms = (sum(own.quotes * own.rms**2 for own in smiles) / count) ** 0.5
        rows.append([*name, str(count), f"{rms:.2f}", f"{largest:.2f}"])
    more = [["...", "", "", "", ""]] * (len(rows) > _MOST_LINES)
    rows = [*rows[:_MOST_LINES], *more, ["all", "", str(len(result.quotes)), f"{result.rms:.3f}", ""]]
    print("Misfit in volatility points, fitted less quoted")
    print_table(["asset", "maturity", "quotes", "rms", "largest"], rows, text_columns=["asset", "maturity"])
    largest_of = {(own.asset, own.maturity): own.largest for own in result.misfits}
    counted = [own for own in result.quotes if abs(own.misfit) <= largest_of[own.asset, own.maturity]]
    for own in sorted(counted, key=lambda own: -abs(own.misfit))[:_SHOWN]:
        print(f"{own.misfit:+.2f} in row {own.row}: {harmless(own.asset)}, {own.maturity}, strike {own.strike:g}")
    for first, second, rho, of_returns in result.correlations[:_SHOWN]:
        print(
            f"{harmless(first)} / {harmless(second)}: rho is {rho:g}, and the correlation of returns {of_returns:.2f}"
        )
    for line in result.arbitrage[:_SHOWN]:
        print(f"arbitrage in {harmless(line)}")
    if len(result.arbitrage) > _SHOWN:
        print(f"and {len(result.arbitrage) - _SHOWN} more arbitrages")
