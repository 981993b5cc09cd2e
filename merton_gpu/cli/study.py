"""merton-gpu study."""

import sys
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path

from .. import backends
from ..book.text_files import write_text
from ..driver.routes import Settings
from ..errors import optional_module
from ..method import SCHEME_NAMES
from ..plots.figures import save
from ..study import experiments, figures, findings
from ..study.sets import SETS
from ..support import checks
from ..support.progress import progress_bar
from .arguments import EXPERIMENTS
from .terminal import print_table, say


def run(arguments: Namespace) -> bool:
    chosen = [checks.choice("experiment", name, EXPERIMENTS) for name in arguments.experiments or EXPERIMENTS]
    settings = Settings.checked(backend=arguments.backend, workers=arguments.workers)
    backends.choose(settings.backend)
    optional_module("matplotlib", "plot")
    folder, sizes = Path(arguments.output), experiments.QUICK if arguments.quick else experiments.FULL
    if arguments.sets:
        numbers = sorted({checks.whole_number("--sets", own, 1, len(SETS)) for own in arguments.sets})
        sizes = replace(sizes, sets=tuple(SETS[number - 1] for number in numbers))
    if arguments.schemes:
        wanted = {checks.choice("--schemes", own.lower(), SCHEME_NAMES) for own in arguments.schemes}
        sizes = replace(sizes, schemes=tuple(name for name in SCHEME_NAMES if name in wanted))
    folder.mkdir(parents=True, exist_ok=True)
    conclusions: list[str] = []
    for name in dict.fromkeys(chosen):
        if name in figures.ILLUSTRATIONS:
            save(figures.ILLUSTRATIONS[name](), folder / f"{name}.png")
            continue
        trials = experiments.PLANS[name](sizes)
        with progress_bar(name, sum(trial.cost for trial in trials), shown=sys.stderr.isatty()) as advance:
            errors = experiments.measure(trials, settings, advance)
        rows = [asdict(error) for error in errors]
        _write(folder / f"{name}.csv", list(rows[0]), [list(row.values()) for row in rows])
        if name in figures.CONVERGENCE:
            save(figures.CONVERGENCE[name](errors), folder / f"{name}.png")
        summary = findings.SUMMARIES[name](errors)
        _write(folder / f"{name}-summary.csv", summary.header, summary.rows)
        print(f"\n{summary.title}\n")
        print_table(summary.header, summary.rows, text_columns=summary.header[:2])
        conclusions += summary.findings
    if conclusions:
        print("", *conclusions, sep="\n")
        (folder / "findings.txt").write_text("\n".join(conclusions) + "\n", encoding="utf-8")
    say(f"wrote tables and figures to {folder}")
    return True


def _write(path: Path, header: list[str], rows: list[list[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_text(file, header, rows)
