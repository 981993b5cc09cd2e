"""A child process of `benchmarks.card`: it runs `doctor`, or the GPU tests with each as a step of its own."""

from pathlib import Path
from typing import Any

from merton_gpu import cli
from merton_gpu.benchmark.steps import FAILED, OK, SKIPPED, Reporter

SECONDS_FOR_A_TEST = 60.0
_SECONDS_TO_START = 600.0
_COLLECTING = "collecting the tests"


class EachTestAStep:
    """A plugin for pytest."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter, self._problems, self._reports = reporter, list[str](), list[Any]()

    def pytest_collectreport(self, report: Any) -> None:
        if report.failed:
            self._problems.append(f"{report.nodeid}\n{report.longreprtext}")

    def pytest_collection_finish(self, session: Any) -> None:
        self._reporter.plan([_COLLECTING, *(item.nodeid for item in session.items)])
        problems = self._problems if session.items else [*self._problems, "No test was found."]
        self._reporter.end(FAILED if problems else OK, "\n".join(problems))
        session.items[:] = [item for item in session.items if item.nodeid not in self._reporter.done]

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self._reports.clear()
        self._reporter.begin(nodeid, SECONDS_FOR_A_TEST)

    def pytest_runtest_logreport(self, report: Any) -> None:
        self._reports.append(report)

    def pytest_runtest_logfinish(self) -> None:
        outcomes = {report.outcome for report in self._reports}
        status = FAILED if "failed" in outcomes else SKIPPED if "skipped" in outcomes else OK
        self._reporter.end(status, "\n".join(report.longreprtext for report in self._reports if not report.passed))


def main() -> None:
    reporter = Reporter()
    if reporter.arguments["part"] == "doctor":
        reporter.plan(["doctor"])
        reporter.begin("doctor", _SECONDS_TO_START)
        reporter.end(FAILED if cli.main(["doctor"]) else OK)
        return
    reporter.begin(_COLLECTING, _SECONDS_TO_START)
    import pytest

    options = "-m", "gpu", "-k", reporter.arguments["keywords"], "--continue-on-collection-errors", "--tb=short"
    quietly = "-qq", "-r", "N", "--no-summary", "-p", "no:cacheprovider", "-p", "no:faulthandler"
    pytest.main([*options, *quietly, str(Path(__file__).parents[1] / "tests")], [EachTestAStep(reporter)])


if __name__ == "__main__":
    main()
