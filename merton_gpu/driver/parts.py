"""Solving the parts of many products at once, and adding up each product's."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from ..contracts.contract import Contract
from ..contracts.pieces import Part, parts_of
from .routes import Progress

T = TypeVar("T")
R = TypeVar("R")


def by_parts(
    contracts: Sequence[Contract],
    progress: Progress | None,
    solve: Callable[[Sequence[Contract], Progress | None], list[T]],
    join: Callable[[Contract, Sequence[Part], Sequence[tuple[Part, T]]], R],
    choose: Callable[[Contract, int, R, R], R],
) -> list[R]:
    """`join` is given the parts that need no solve, and each of the others with its result. For a choice today,
    `choose` is given the product, whose the choice is, and what was joined for taking it and for declining it."""
    sides = [own.product.choices() if own.product else () for own in contracts]
    alternatives = [
        [parts_of(own, pieces) for pieces in own.terms.alternatives()] if chosen else [parts_of(own)]
        for own, chosen in zip(contracts, sides, strict=True)
    ]
    wanted = [part.contract for own in alternatives for parts in own for part in parts if part.contract]
    report = (lambda done: progress(done * len(contracts) / len(wanted))) if progress and wanted else None
    results, found = iter(solve(wanted, report)), []
    if progress and not wanted:
        progress(len(contracts))
    for whole, chosen, own in zip(contracts, sides, alternatives, strict=True):
        joined = [
            join(
                whole,
                [part for part in parts if not part.contract],
                [(part, next(results)) for part in parts if part.contract],
            )
            for parts in own
        ]
        for side in reversed(chosen):
            joined = [choose(whole, side, *pair) for pair in zip(joined[::2], joined[1::2], strict=True)]
        found += joined
    return found
