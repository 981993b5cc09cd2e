"""The `merton-gpu` command."""

import atexit
import gc
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ..errors import BackendError, InputError, SolverError
from .arguments import parse
from .terminal import say

SOME_FAILED, NOTHING_DONE, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # Collecting Numba's objects at exit would take a tenth of a short run.
        atexit.register(gc.freeze)
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may lack the letters of a user's names.
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(message)s")
    try:
        succeeded = import_module(f".{arguments.command}", __name__).run(arguments)
        sys.stdout.flush()
        return 0 if succeeded else SOME_FAILED
    except (InputError, BackendError, SolverError) as error:
        say(f"error: {error}")
    except MemoryError:
        say("error: out of memory")
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            say(f"error: {error.filename or 'the output'}: {error.strerror or error}")
        if error.filename is None and sys.__stdout__ and sys.stdout is sys.__stdout__:
            # Python would otherwise fail again, flushing standard output at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.__stdout__.fileno())
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    return NOTHING_DONE
