"""A note's outlook: when it is likely to be called, and how likely it is to end knocked in."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .contracts.claims import Claim, Event, Payment, Piece
from .contracts.contract import Contract, at_spot
from .contracts.note_terms import NoteTerms
from .contracts.notes import Variant, pieces_of
from .curve import accrued
from .driver.quoting import is_called_today, quote_all
from .driver.routes import Settings
from .errors import AccuracyWarning
from .model import Merton
from .note import WorstOfNote
from .option import Option
from .quote import caution
from .support import checks
from .support.notebooks import Columns, Tabular

Case = tuple[float, ...]
"""A call at any of these times; or with none, a knock-in."""

TOLERANCE = 1e-3
_SHARE_IF_CALLABLE = 0.25
"""A chance steps at the issuer's boundary, so its error swings with that boundary's place in its cell."""
_BUMP = 1e-5
"""Of the notional. It must be small beside the change in value over a cell at the issuer's boundary."""


@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Outlook(Tabular):
    """Risk-neutral chances, to 1e-3 if it has `converged`: that of a call of either kind at each of the `times`, and
    that of reaching maturity uncalled and `knocked_in`. `life` is the expected time until it ends, in years."""

    times: tuple[float, ...]
    called: tuple[float, ...]
    knocked_in: float
    life: float
    converged: bool = True
    message: str = ""

    def __repr__(self) -> str:
        chances = f"called {sum(self.called):.1%}, knocked in {self.knocked_in:.1%}"
        return f"<Outlook by the PIDE: {chances}, life {self.life:.2f} years{caution(self)}>"

    def _columns(self) -> Columns:
        return {"time": self.times, "called": self.called}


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
    note = checks.instance("note", contract.terms, WorstOfNote)
    terms = note.terms()
    times = tuple(sorted(terms.observations.keys() | terms.issuer_calls.keys()))
    if _is_called_today(contract, settings):
        return Outlook(times=times, called=(1.0, *[0.0] * (len(times) - 1)), knocked_in=0.0, life=0.0)
    (*called, knocked_in), message = _chances(contract, note, [*((time,) for time in times), ()], settings)
    return Outlook(
        times=times,
        called=tuple(called),
        knocked_in=knocked_in,
        life=terms.maturity - sum(chance * (terms.maturity - time) for time, chance in zip(times, called, strict=True)),
        converged=not message,
        message=message,
    )


def call_and_knock_in(contract: Contract, settings: Settings) -> tuple[float, float, str]:
    """The chances of any call and of ending knocked in, or for an option of touching its barrier; and any problem."""
    product = contract.terms
    if isinstance(product, WorstOfNote):
        if _is_called_today(contract, settings):
            return 1.0, 0.0, ""
        times = tuple({*product.times, *product.terms().issuer_calls})
        (called, knocked_in), message = _chances(contract, product, [times, ()], settings)
        return called, knocked_in, message
    assert isinstance(product, Option) and product.barrier
    barrier = replace(product.barrier, knock="out", rebate=0.0)
    alive = Option(
        payoff="basket-call",
        strike=-1,
        maturity=product.maturity,
        weights=(0,) * len(contract.spot),
        digital=1,
        barrier=barrier,
    )
    unit = math.exp(-accrued(contract.model.rate, product.maturity))
    (quote,) = quote_all([at_spot(alive, contract.model, contract.spot)], settings.for_price(TOLERANCE * unit))
    return 0.0, max(1 - quote.price / unit, 0.0), "" if quote.converged else quote.message


def _is_called_today(contract: Contract, settings: Settings) -> bool:
    return bool(contract.terms.ceiling()) and is_called_today(contract, quote_all([contract], settings)[0])


def _chances(
    contract: Contract, note: WorstOfNote, cases: Sequence[Case], settings: Settings
) -> tuple[list[float], str]:
    """Each is the value of a unit more that is paid in that case, with interest until it is paid."""
    terms, variants = note.terms(), {}

    def grown(time: float) -> float:
        paid = time + terms.settlement.lag_at(time)
        return math.exp(accrued(contract.model.rate, paid) + note.funding_spread * paid)

    for case in cases:
        calls = {time: grown(time) for time in case if _may_call(terms, time)}
        if calls or not (case or (terms.knock_in is None and not terms.knocked_in)):
            variants[case] = _with_more(note, terms, calls, 0.0 if case else grown(terms.maturity))
    contracts = [at_spot(own, contract.model, contract.spot) for own in variants.values()]
    tol = TOLERANCE * terms.notional * (_SHARE_IF_CALLABLE if terms.is_callable else 1.0)
    quotes = quote_all(contracts, settings.for_price(tol))
    found = {case: min(max(own.price / terms.notional, 0.0), 1.0) for case, own in zip(variants, quotes, strict=True)}
    return [found.get(case, 0.0) for case in cases], next((own.message for own in quotes if not own.converged), "")


def _may_call(terms: NoteTerms, time: float) -> bool:
    is_automatic = time in terms.observations and terms.observations[time].call_level < math.inf
    return is_automatic or (time > 0 and time in terms.issuer_calls)


def _with_more(note: WorstOfNote, terms: NoteTerms, calls: dict[float, float], if_knocked_in: float) -> Variant:
    """What these further amounts add. An issuer's choice is optimal, so to first order they do not change it."""

    def paying(own: NoteTerms, share: float) -> tuple[Piece, ...]:
        observations = {
            time: one._replace(redemption=one.redemption + share * calls.get(time, 0.0))
            for time, one in own.observations.items()
        }
        by_issuer = {time: one + share * calls.get(time, 0.0) for time, one in own.issuer_calls.items()}
        lost = (*own.if_knocked_in, Payment(share * own.notional * if_knocked_in))
        return pieces_of(replace(own, observations=observations, issuer_calls=by_issuer, if_knocked_in=lost))

    if terms.is_callable:
        up, down = (paying(terms, step)[0].claim for step in (_BUMP, -_BUMP))
        assert isinstance(up, Claim) and isinstance(down, Claim)
        return Variant(note.plain(), (Piece(1.0, _difference(up, down, 2 * _BUMP)),))
    last, nothing = max(calls, default=terms.maturity), terms.paying_nothing()
    nothing = replace(nothing, observations={time: own for time, own in nothing.observations.items() if time <= last})
    return Variant(
        replace(note.plain(), maturity=last), paying(replace(nothing, knock_in=None) if calls else nothing, 1.0)
    )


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
        states=None,
    )
