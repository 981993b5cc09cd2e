"""The results so far, as one page and one JSON file. Both are replaced whole after each step."""

import json
import platform
import time
from collections import Counter
from pathlib import Path
from typing import Any

from .. import __version__
from ..support.files import replacing
from ..support.host import available_bytes, processor, usable_cores
from ..support.templates import render
from .steps import FAILED, HUNG, OK, Step

ONE_CORE, ALL_CORES = "numba, one core", "numba, all cores"
COMPILING, STARTING_CUDA = "compiling", "starting CUDA"
BENCHMARK = "benchmark"


class Results:
    def __init__(self, folder: Path, name: str, settings: dict[str, Any]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.page, self._started = folder / f"{name}.html", time.monotonic()
        self._machine = {
            "card": "none",
            "processor": processor(),
            "cores": usable_cores(),
            "memory, GiB": round(available_bytes() / 2**30),
            "Python": platform.python_version(),
            "merton-gpu": __version__,
        }
        self._settings = settings
        self.steps: list[tuple[str, Step]] = []
        """Each with the part that it is of."""
        self.write()

    @property
    def problems(self) -> list[tuple[str, Step]]:
        return [(part, step) for part, step in self.steps if step.status in (FAILED, HUNG)]

    def add(self, part: str, step: Step) -> None:
        if step.name == STARTING_CUDA and step.result:
            self._machine |= step.result
        self.steps.append((part, step))
        self.write()

    def counts(self) -> dict[str, str]:
        """For each part, how many of its steps ended in each way."""
        parts: dict[str, Counter[str]] = {}
        for part, step in self.steps:
            parts.setdefault(part, Counter())[step.status] += 1
        return {part: ", ".join(f"{count} {status}" for status, count in own.items()) for part, own in parts.items()}

    def write(self, is_finished: bool = False) -> None:
        measured = [step for part, step in self.steps if part == BENCHMARK and step.name != STARTING_CUDA]
        content = {
            "format": 1,
            "finished": is_finished,
            "seconds": time.monotonic() - self._started,
            "machine": self._machine,
            "settings": self._settings,
            "summary": self.counts(),
            "measurements": [step.result | {"status": step.status} for step in measured if step.result],
            "steps": [
                {"part": part, "name": step.name, "status": step.status, "seconds": step.seconds}
                | {"output": step.output + step.remark}
                for part, step in self.steps
            ],
        }
        with replacing(self.page.with_suffix(".json")) as file:
            file.write(json.dumps(content, indent=2).encode())
        with replacing(self.page) as file:
            file.write(render("benchmark.html", **content).encode(errors="replace"))


def in_words(step: Step) -> str:
    """One line for a terminal."""
    if step.status != OK:
        return f"{step.name}: {step.status.upper() if step.status in (FAILED, HUNG) else step.status}"
    if "ms_per_contract" not in (figures := step.result or {}):
        return f"{step.name}: {figures.get('card', step.status)}, in {step.seconds:.1f} s"
    ratios = (
        f", {figures[key]:.3g} times as fast as {what}"
        for key, what in (("speed_over_one_core", "one core"), ("speed_over_all_cores", "all cores"))
        if figures[key] and not figures["backend"].endswith(what)
    )
    return f"{step.name}: {figures['ms_per_contract']:.3g} ms a contract{''.join(ratios)}"
