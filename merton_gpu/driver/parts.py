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
) -> list[R]:
    """`join` is given the parts that need no solve, and each of the others with its result."""
    parts = list(map(parts_of, contracts))
    wanted = [part.contract for own in parts for part in own if part.contract]
    report = (lambda done: progress(done * len(contracts) / len(wanted))) if progress and wanted else None
    results, joined = iter(solve(wanted, report)), []
    if progress and not wanted:
        progress(len(contracts))
    for whole, own in zip(contracts, parts, strict=True):
        cash, solved = [], []
        for part in own:
            if part.contract:
                solved.append((part, next(results)))
            else:
                cash.append(part)
        joined.append(join(whole, cash, solved))
    return joined
