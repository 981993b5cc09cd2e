"""The tables of a report's scenarios, and of its history."""

import math

import numpy as np

from ..contracts.contract import Relative
from .profits import USUAL_TOLERANCE
from .sections import Section
from .sticky import IN_WORDS
from .totals import Totals

_LEVELS = {"99%": 100, "97.5%": 40}
"""One move in so many lies in the tail."""


def loss_weights(profits: np.ndarray, one_in: int) -> np.ndarray:
    """For value at risk. They pick the ⌈n / one_in⌉-th worst."""
    weights = np.zeros(len(profits))
    weights[np.argsort(profits, kind="stable")[-(-len(profits) // one_in) - 1]] = 1.0
    return weights


def shortfall_weights(profits: np.ndarray, one_in: int) -> np.ndarray:
    """They average the worst n / one_in, of which the last counts by its fraction."""
    weights, count = np.zeros(len(profits)), len(profits) / one_in
    weights[np.argsort(profits, kind="stable")] = (count - np.arange(len(profits))).clip(0, 1) / count
    return weights


_MEASURES = {"loss": loss_weights, "shortfall": shortfall_weights}
_BY_POSITION = ("99%", "loss"), ("97.5%", "shortfall")


def _loss(level: str, measure: str, ranked: np.ndarray, profits: np.ndarray) -> float | None:
    """Of these `profits`, in the moves that are worst for the `ranked` ones. There is none if any is unknown."""
    return None if np.isnan(ranked).any() else float(-_MEASURES[measure](ranked, _LEVELS[level]) @ profits) + 0.0


def _how_found(totals: Totals) -> str:
    if isinstance(totals.tol, float):
        tol = f"{totals.tol:g} for each unit"
    elif isinstance(totals.tol, Relative):
        tol = f"{totals.tol.share:g} of its notional or strike"
    else:
        tol = "{:g} of its notional or strike, or on three assets {:g}".format(*USUAL_TOLERANCE.values())
    return (
        f"A move of a spot holds fixed {IN_WORDS[totals.sticky]}. A position's profit is within a tolerance of {tol}."
    )


def of_history(totals: Totals) -> list[Section]:
    if not (days := totals.days):
        return []
    book = sum(totals.history.values(), np.zeros(len(days)))
    by_position = [
        (own.row, own.id, *(_loss(*kind, ranked, profits) for kind in _BY_POSITION for ranked in (profits, book)))
        for own in totals.positions
        if (profits := totals.history.get(own.row)) is not None
    ]
    span = "a day" if totals.horizon == 1 else f"{totals.horizon} days"
    return [
        Section(
            "var",
            "Value at risk",
            f"The {len(days)} moves over {span} that ended from {days[0]} to {days[-1]} are applied to today's book, "
            "with no time passing. The loss is the least of those in the tail beyond each level, and the shortfall is "
            f"their mean. {_how_found(totals)}",
            ("level", *_MEASURES),
            [(level, *(_loss(level, measure, book, book) for measure in _MEASURES)) for level in _LEVELS],
        ),
        Section(
            "history",
            "The history",
            "The book's profit and loss for the move that ended on each date.",
            ("date", "profit"),
            [(day, None if math.isnan(own) else own) for day, own in zip(days, book.tolist(), strict=True)],
        ),
        Section(
            "var by position",
            "Value at risk by position",
            "Each position's figure alone; and its share of the book's, which is its loss in the book's worst moves. "
            "The shares add up to the book's figure.",
            ("row", "id", *(" ".join((*kind, own)) for kind in _BY_POSITION for own in ("alone", "share"))),
            by_position,
            is_uniform=True,
        ),
    ]


def of_scenarios(totals: Totals) -> list[Section]:
    meaning = f"Profit and loss. It is empty if a row could not be priced in that scenario. {_how_found(totals)}"
    whole = Section("scenarios", "Scenarios", meaning, ("scenario", "profit"), list(totals.scenarios.items()))
    header = "row", "id", *(f"scenario {name}" if name in ("row", "id") else name for name in totals.scenarios)
    rows = [(own.row, own.id, *totals.in_scenarios[own.row]) for own in totals.positions if own.row in totals.greeks]
    each = Section(
        "scenarios by position", "Scenarios by position", "Each position's profit and loss.", header, rows, True
    )
    return [whole, each] if totals.scenarios else [whole]
