"""Options and notes on up to three assets under Merton's jump-diffusion model, priced by solving the PIDE."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import AccuracyWarning, BackendError, InputError, SolverError

if TYPE_CHECKING:
    from .barrier import Barrier
    from .book.frames import price_frame
    from .calibration import Calibration, calibrate
    from .chances import Outlook, outlook
    from .curve import Curve
    from .inversion import implied
    from .local_vol import LocalVol
    from .market import Market
    from .method import Method
    from .model import Merton
    from .note import WorstOfNote
    from .option import Option
    from .pricing import price, price_many, solve
    from .quote import ErrorBudget, Quote
    from .reference.mixture import reference_price
    from .report.api import RiskReport, explain, flows, risk_report
    from .report.statement import Statement
    from .revaluation import Revaluation, revalue
    from .risk import Sensitivities, sensitivities
    from .rules.rule_set import Rule
    from .study.sets import paper_set
    from .surface import Surface
    from .terms import Terms

__version__ = "0.4.0"

__all__ = [
    "AccuracyWarning",
    "BackendError",
    "Barrier",
    "Calibration",
    "Curve",
    "ErrorBudget",
    "InputError",
    "LocalVol",
    "Market",
    "Merton",
    "Method",
    "Option",
    "Outlook",
    "Quote",
    "Revaluation",
    "RiskReport",
    "Rule",
    "Sensitivities",
    "SolverError",
    "Statement",
    "Surface",
    "Terms",
    "WorstOfNote",
    "calibrate",
    "explain",
    "flows",
    "implied",
    "outlook",
    "paper_set",
    "price",
    "price_frame",
    "price_many",
    "reference_price",
    "revalue",
    "risk_report",
    "sensitivities",
    "solve",
]

# Imported on first use, so that `merton-gpu --help` does not wait for NumPy and Numba.
_HOMES = {
    "Barrier": "barrier",
    "Calibration": "calibration",
    "Curve": "curve",
    "ErrorBudget": "quote",
    "LocalVol": "local_vol",
    "Market": "market",
    "Merton": "model",
    "Method": "method",
    "Option": "option",
    "Outlook": "chances",
    "Quote": "quote",
    "Revaluation": "revaluation",
    "RiskReport": "report.api",
    "Rule": "rules.rule_set",
    "Sensitivities": "risk",
    "Statement": "report.statement",
    "Surface": "surface",
    "Terms": "terms",
    "WorstOfNote": "note",
    "calibrate": "calibration",
    "explain": "report.api",
    "flows": "report.api",
    "implied": "inversion",
    "outlook": "chances",
    "paper_set": "study.sets",
    "price": "pricing",
    "price_frame": "book.frames",
    "price_many": "pricing",
    "reference_price": "reference.mixture",
    "revalue": "revaluation",
    "risk_report": "report.api",
    "sensitivities": "risk",
    "solve": "pricing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
