"""merton-gpu calibrate."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from ..book.book import read_table
from ..calibration import calibrate_table
from ..fitting.quotes import QUOTES
from ..plots.figures import check_format
from .common import check_output, market_and_date, read_options, rereadable
from .terminal import harmless, print_table, say, say_some


def run(arguments: Namespace) -> bool:
    (market, _), options, output = market_and_date(arguments), read_options(arguments), Path(arguments.output)
    assert market is not None
    with ExitStack() as stack:
        source = rereadable(arguments.quotes, stack)
        for path in (output, *([check_format(arguments.plot)] if arguments.plot else [])):
            check_output(path, quotes=source)
        result = calibrate_table(read_table(source, arguments.quotes, options, QUOTES), market, options)
    result.market.save(output)
    if arguments.plot:
        result.plot(arguments.plot)
    rows = [
        [own.asset, own.maturity, str(own.quotes), f"{own.rms:.2f}", f"{own.largest:.2f}"] for own in result.misfits
    ]
    rows.append(["all", "", str(sum(own.quotes for own in result.misfits)), f"{result.rms:.3f}", ""])
    print("Misfit in volatility points")
    print_table(["asset", "maturity", "quotes", "rms", "largest"], rows, text_columns=["asset", "maturity"])
    for line in result.arbitrage:
        print(f"arbitrage in {harmless(line)}")
    for note in result.notes:
        say(note)
    say_some([f"row {row} is left out: {why}" for row, why in result.unusable.items()])
    say(f"wrote {' and '.join(filter(None, (str(output), arguments.plot)))}")
    return not result.unusable
