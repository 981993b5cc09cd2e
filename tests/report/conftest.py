import pytest

from merton_gpu.report import request


@pytest.fixture
def interruption(monkeypatch):
    """Interrupts a report at its second piece. Lists the rows of each piece that is begun."""
    calls = []

    def interrupted(*given, measure=request.measure):
        calls.append(len(given[1]))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return measure(*given)

    monkeypatch.setattr(request, "measure", interrupted)
    return calls
