"""Steps that run in a child process, so that one which hangs or crashes loses only itself.

The parent calls `supervise`. The child is a module that makes a `Reporter`, and tells it where each step begins and
ends. After a step that ended the child, another is started for the steps that are left.
"""

import faulthandler
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO, Any, NamedTuple

OK, FAILED, HUNG, SKIPPED, OUT_OF_TIME = "ok", "failed", "hung", "skipped", "out of time"

PYTHON = [sys.executable]
"""What starts a child, before `-m MODULE`."""

_MARK = "\x1e"
"""It sets a child's reports apart from whatever else it prints."""
_GRACE = 1.0
"""Seconds that a child has to write where it stands."""


class Step(NamedTuple):
    name: str
    status: str
    seconds: float = 0.0
    output: str = ""
    """What it printed. If it hung or crashed, that ends with where each thread stood."""
    remark: str = ""
    """What the child reported of it, such as why it failed."""
    result: Any = None


class Reporter:
    """In the child."""

    def __init__(self) -> None:
        job = json.load(sys.stdin)
        self.arguments: dict[str, Any] = job["arguments"]
        self.done: dict[str, str] = job["done"]
        """The status of each step that an earlier child took."""
        self._deadline = job["deadline"]
        self._stream = os.fdopen(os.dup(1), "w", buffering=1)  # pytest redirects the descriptor itself.
        faulthandler.enable(self._stream)

    def _send(self, **report: Any) -> None:
        self._stream.write(f"{_MARK}{json.dumps(report)}\n")

    def plan(self, names: Iterable[str]) -> None:
        self._send(plan=list(names))

    def begin(self, name: str, seconds: float) -> None:
        """After so many seconds, or at the deadline, the child ends. That needs no GIL, and no answer from a card."""
        left = self._deadline - time.time()
        self._send(begin=name, on_timeout=HUNG if seconds < left else OUT_OF_TIME)
        faulthandler.dump_traceback_later(max(min(seconds, left), 1e-3), file=self._stream, exit=True)

    def end(self, status: str, remark: str = "", result: Any = None) -> None:
        faulthandler.cancel_dump_traceback_later()
        self._send(end=status, remark=remark, result=result)
        if status == FAILED and _has_lost_cuda():
            os._exit(1)


def _has_lost_cuda() -> bool:
    """After a fault in a kernel, every call to CUDA fails until the process ends."""
    if cupy := sys.modules.get("cupy"):
        try:
            cupy.cuda.runtime.memGetInfo()
        except cupy.cuda.runtime.CUDARuntimeError:
            return cupy.cuda.is_available()
    return False


def supervise(
    module: str, arguments: Mapping[str, Any], seconds: float, echo: Callable[[str], None]
) -> Generator[Step, None, None]:
    """Each step of `module` as it ends, all within so many seconds. `echo` gets each line that the child prints."""
    deadline, planned, done = time.time() + seconds - 2 * _GRACE, list[str](), dict[str, str]()
    while time.time() < deadline:
        before = len(done)
        for step in _steps_of_child(
            module, {"arguments": arguments, "done": done, "deadline": deadline}, planned, echo
        ):
            if done.get(step.name) != step.status:  # Each child starts with the same steps.
                done[step.name] = step.status
                yield step
        if len(done) == before or done.keys() >= set(planned):
            break
    status = OUT_OF_TIME if time.time() >= deadline else SKIPPED
    yield from (Step(name, status) for name in planned or [module] * (not done) if name not in done)


def _steps_of_child(
    module: str, job: dict[str, Any], planned: list[str], echo: Callable[[str], None]
) -> Iterator[Step]:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    environment = os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"}
    child = subprocess.Popen(
        [*PYTHON, "-m", module], **pipes, env=environment, encoding="utf-8", errors="replace", start_new_session=True
    )
    assert child.stdin and child.stdout
    begun, output, started = dict[str, str](), list[str](), time.time()
    try:
        with suppress(BrokenPipeError), child.stdin:
            json.dump(job, child.stdin)
        for line in _lines(child, child.stdout, job["deadline"] + _GRACE):
            text, _, sent = line.partition(_MARK)
            report = json.loads(sent or "{}")
            if text:
                output.append(text)
                echo(text.rstrip("\n"))
            if "plan" in report:
                planned[:] = report["plan"]
            elif "begin" in report:
                begun, output, started = report, [], time.time()
            elif "end" in report:
                said = "".join(output), report["remark"]
                yield Step(begun["begin"], report["end"], time.time() - started, *said, report["result"])
                begun, output = {}, []
    finally:
        _kill(child)
    if begun or not planned:
        is_late = time.time() >= job["deadline"]
        has_timed_out = is_late or any(line.startswith("Timeout (") for line in output)
        status = begun.get("on_timeout", OUT_OF_TIME) if has_timed_out else FAILED
        ending = f"The process ended with code {child.returncode}." * (status == FAILED)
        yield Step(begun.get("begin", f"starting {module}"), status, time.time() - started, "".join(output), ending)


def _lines(child: "subprocess.Popen[str]", stream: IO[str], deadline: float) -> Iterator[str]:
    """Until the child has ended, or the deadline. A process that it started may hold the pipe open for longer."""
    lines: SimpleQueue[str] = SimpleQueue()

    def read() -> None:
        with stream:
            for line in stream:
                lines.put(line)
        lines.put("")

    threading.Thread(target=read, daemon=True).start()
    while time.time() < deadline:
        has_ended = child.poll() is not None
        try:
            if not (line := lines.get(timeout=0.2)):
                return
        except Empty:
            if has_ended:
                return
        else:
            yield line


def _kill(child: "subprocess.Popen[str]") -> None:
    """With all that it started. One that is stuck in a driver may outlast this, and is not waited for."""
    with suppress(subprocess.TimeoutExpired):
        child.wait(0.1)
    if sys.platform == "win32":
        child.kill()
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
    with suppress(subprocess.TimeoutExpired):
        child.wait(_GRACE / 2)
