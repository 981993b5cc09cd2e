"""A note's outlook: when it is likely to be called, and how likely it is to end knocked in."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .contracts.claims import Claim, Event, Payment, Piece
from .contracts.contract import Contract, at_spot
from .contracts.notes import NoteTerms, Variant
from .curve import accrued
from .driver.quoting import is_called_today, quote_all
from .driver.routes import Settings
from .errors import AccuracyWarning
from .model import Merton
from .note import WorstOfNote
from .support import checks

TOLERANCE = 1e-3
_BUMP = 1e-5
"""Of the notional. It must be small beside the change in value over a cell at the issuer's boundary."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Outlook:
    """Risk-neutral chances, to 1e-3 if it has `converged`: that of a call of either kind at each of the `times`, and
    that of reaching maturity uncalled and `knocked_in`. `life` is the expected time until it ends, in years."""

    times: tuple[float, ...]
    called: tuple[float, ...]
    knocked_in: float
    life: float
    converged: bool = True
    message: str = ""


def outlook(
    note: WorstOfNote,
    model: Merton,
    spot: Sequence[float] | float,
    *,
    backend: str = "auto",
    workers: int | None = None,
) -> Outlook:
    """The issuer is taken to call whenever that is cheaper."""
    contract = at_spot(checks.instance("note", note, WorstOfNote), model, spot)
    found = outlook_of(contract, Settings.checked(None, None, backend, workers))
    if not found.converged:
        warnings.warn(found.message, AccuracyWarning, stacklevel=2)
    return found


def outlook_of(contract: Contract, settings: Settings) -> Outlook:
    """Each chance is the value of a unit more that is paid in that case, undiscounted."""
    note = checks.instance("note", contract.terms, WorstOfNote)
    terms = note.terms()
    times = tuple(sorted(terms.observations.keys() | terms.issuer_calls.keys()))
    if terms.ceiling() and is_called_today(contract, quote_all([contract], settings)[0]):
        return Outlook(times=times, called=(1.0, *[0.0] * (len(times) - 1)), knocked_in=0.0, life=0.0)
    cases: list[float | None] = [time for time in times if _may_call(terms, time)]
    cases += [None] * (terms.knock_in is not None or terms.knocked_in)
    ends = [terms.maturity if case is None else case for case in cases]
    paid = [time + terms.settlement.lag_at(time) for time in ends]
    units = [terms.notional * math.exp(-accrued(contract.model.rate, own) - note.funding_spread * own) for own in paid]
    contracts = [at_spot(_unit_more(note, terms, case), contract.model, contract.spot) for case in cases]
    quotes = quote_all(contracts, replace(settings, tol=TOLERANCE * min(units, default=1.0)))
    chances = {case: min(max(own.price / unit, 0.0), 1.0) for case, own, unit in zip(cases, quotes, units, strict=True)}
    called = tuple(chances.get(time, 0.0) for time in times)
    message = next((own.message for own in quotes if not own.converged), "")
    return Outlook(
        times=times,
        called=called,
        knocked_in=chances.get(None, 0.0),
        life=terms.maturity - sum(chance * (terms.maturity - time) for time, chance in zip(times, called, strict=True)),
        converged=not message,
        message=message,
    )


def _may_call(terms: NoteTerms, time: float) -> bool:
    is_automatic = time in terms.observations and terms.observations[time].call_level < math.inf
    return is_automatic or (time > 0 and time in terms.issuer_calls)


def _unit_more(note: WorstOfNote, terms: NoteTerms, case: float | None) -> Variant:
    """`case` is the time of a call, or None for a knock-in. An issuer's choice is optimal, so to first order it does
    not change when a payment does."""
    if terms.is_callable:
        up, down = (_paying_more(terms, case, step).pieces()[0].claim for step in (_BUMP, -_BUMP))
        assert isinstance(up, Claim) and isinstance(down, Claim)
        return Variant(note.plain(), (Piece(1.0, _difference(up, down, 2 * _BUMP)),))
    last, nothing = terms.maturity if case is None else case, terms.paying_nothing()
    nothing = replace(nothing, observations={time: own for time, own in nothing.observations.items() if time <= last})
    nothing = nothing if case is None else replace(nothing, knock_in=None)
    return Variant(replace(note.plain(), maturity=last), _paying_more(nothing, case, 1.0).pieces())


def _paying_more(terms: NoteTerms, case: float | None, amount: float) -> NoteTerms:
    if case is None:
        return replace(terms, if_knocked_in=(*terms.if_knocked_in, Payment(terms.notional * amount)))
    observations = {
        time: own._replace(redemption=own.redemption + amount * (time == case))
        for time, own in terms.observations.items()
    }
    calls = {time: own + amount * (time == case) for time, own in terms.issuer_calls.items()}
    return replace(terms, observations=observations, issuer_calls=calls)


def _difference(up: Claim, down: Claim, step: float) -> Claim:
    """Their layers alternate in one claim, so that they share a grid and its error."""

    def interleaved(*events: Event) -> Event:
        return tuple(
            tuple(flow._replace(source=2 * flow.source + side) if flow.source >= 0 else flow for flow in flows)
            for pair in zip(*events, strict=True)
            for side, flows in enumerate(pair)
        )

    return replace(
        up,
        payments=tuple(layer for pair in zip(up.payments, down.payments, strict=True) for layer in pair),
        events=tuple(
            (time, interleaved(one, other)) for (time, one), (_, other) in zip(up.events, down.events, strict=True)
        ),
        holdings=tuple(sign * own / step for own in up.holdings for sign in (1, -1)),
        surviving=frozenset(2 * layer + side for layer in up.surviving for side in (0, 1)),
    )
