"""Device facts and energy from NVML. Whatever a card or driver does not report is None."""

from collections.abc import Callable
from typing import Any


class Telemetry:
    """NVML numbers devices its own way, so the device is named by its PCI address."""

    def __init__(self, pci_bus_id: str | None = None) -> None:
        self.failure = ""
        self._nvml: Any = None
        try:
            import pynvml
        except ImportError:
            self.failure = "nvidia-ml-py is not installed"
            return
        try:
            pynvml.nvmlInit()
            if pci_bus_id is None:
                self._handle = pynvml.nvmlDeviceGetHandleByIndex(0)
            else:
                self._handle = pynvml.nvmlDeviceGetHandleByPciBusId(pci_bus_id)
        except pynvml.NVMLError as error:
            self.failure = str(error)
        else:
            self._nvml = pynvml

    def _ask(self, question: Callable[[Any], Any]) -> Any:
        if self._nvml is None:
            return None
        try:
            return question(self._nvml)
        except self._nvml.NVMLError:
            return None

    def name(self) -> str | None:
        return self._ask(lambda nvml: nvml.nvmlDeviceGetName(self._handle))

    def driver(self) -> str | None:
        return self._ask(lambda nvml: nvml.nvmlSystemGetDriverVersion())

    def total_bytes(self) -> int | None:
        return self._ask(lambda nvml: nvml.nvmlDeviceGetMemoryInfo(self._handle).total)

    def used_bytes(self) -> int | None:
        return self._ask(lambda nvml: nvml.nvmlDeviceGetMemoryInfo(self._handle).used)

    def joules(self) -> float | None:
        """Since the driver was loaded."""
        return self._ask(lambda nvml: nvml.nvmlDeviceGetTotalEnergyConsumption(self._handle) / 1000)
