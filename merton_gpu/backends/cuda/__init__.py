"""The CUDA back end, on CuPy. Solves run in the resident kernel, or in batches through NVIDIA's libraries."""

import os
import threading

from ...errors import BackendError
from . import selfcheck
from .backend import CudaBackend
from .libraries import BrokenDeviceError, load_libraries

_opened: dict[int, CudaBackend] = {}
_opening = threading.Lock()
if hasattr(os, "register_at_fork"):  # A child has neither the threads nor the context.
    os.register_at_fork(after_in_child=lambda: _opened.clear())


def open_device(device: int) -> CudaBackend:
    """Raises `BackendError` with the cause unless the device runs every kernel as NumPy does."""
    with _opening:
        if device not in _opened:
            libraries = load_libraries(device)
            try:
                backend = CudaBackend(libraries, device)
                selfcheck.require_agreement(backend)
            except BackendError:
                raise
            except MemoryError as error:
                raise BrokenDeviceError(f"{error}; free some, or choose another device") from error
            except Exception as error:  # CuPy raises plain errors too, as for headers that it cannot find.
                raise BrokenDeviceError.from_first_use(device, error) from error
            _opened[device] = backend
        return _opened[device]
