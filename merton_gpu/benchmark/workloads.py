"""What the benchmark prices, the most useful first."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.base import CUDA_PATHS, LIBRARIES, RESIDENT
from ..method import SCHEME_NAMES, Method
from ..stepping.schemes import SCHEMES
from ..study.sets import SETS, ParameterSet
from . import books, scenarios
from .books import Case


class Sizes(NamedTuple):
    notes: int
    americans: int
    europeans: int
    spots: int
    """For each of the paper's sets."""
    batch: int
    """Of contracts on one fixed grid, which has `batch_nodes` a side."""
    batch_nodes: int
    paper_nodes: int
    large_nodes: int
    relative_tol: float | None = None
    """In place of each workload's own."""
    on_three: Method = Method()


FULL = Sizes(256, 1024, 4096, 512, 32, 64, 100, 1024)
QUICK = Sizes(2, 2, 4, 2, 2, 12, 12, 24, 1e-2, Method(nodes=8, steps=2))

_SMALL = 32
"""A small book is this many times as small. Each unlike contract is a batch of its own for the libraries."""
_CENT = 1e-4
_WATCHES = "maturity", "maturity", "monthly", "daily"


class Workload(NamedTuple):
    group: str
    name: str
    draw: Callable[[int, int], list[Case]]
    """So many contracts, from a seed."""
    contracts: int
    backends: tuple[str, ...]
    """Those of CUDA that it runs on."""
    method: Method = Method()
    relative_tol: float | None = None
    are_scenarios: bool = False
    """Whether the contracts are one product, to be revalued from the first's market in all of theirs."""


def _notes(count: int, seed: int) -> list[Case]:
    return books.correlated(books.notes(count, seed, _WATCHES), seed)


def notes_on_three(count: int, seed: int) -> list[Case]:
    return books.with_a_third(books.notes(count, seed, _WATCHES), seed)


def _in_scenarios(draw: Callable[[int, int], list[Case]], count: int, seed: int) -> list[Case]:
    """The first is today's."""
    (case,) = draw(1, seed)
    return [case, *((case[0], *own) for own in scenarios.days(case, count - 1, seed))]


def _in_set(parameters: ParameterSet, count: int, seed: int) -> list[Case]:
    """The put on the minimum, at spots in the paper's region of interest."""
    spots = np.random.default_rng(seed).uniform(*parameters.region[0], (count, 2)).tolist()
    return [(parameters.option(), parameters.model, (s1, s2)) for s1, s2 in spots]


def workloads(sizes: Sizes, dtype: str) -> Iterator[Workload]:
    for own in _workloads(sizes):
        tol = sizes.relative_tol if sizes.relative_tol and own.method.nodes is None else own.relative_tol
        if dtype == "float32" and own.method.nodes is None:  # The default is near its floor for rounding.
            tol = tol or _CENT
        yield own._replace(method=replace(own.method, dtype=dtype), relative_tol=tol)


def _workloads(sizes: Sizes) -> Iterator[Workload]:
    by_default = "cuda", RESIDENT
    large = (
        Workload("books", "Notes, to a cent", _notes, sizes.notes, by_default, relative_tol=_CENT),
        Workload(
            "books",
            "Notes on three assets, to a cent",
            notes_on_three,
            -(-sizes.notes // 8),
            by_default,
            sizes.on_three,
        ),
        Workload("books", "Americans", partial(books.desk, exercise="american"), sizes.americans, by_default),
        Workload("books", "Europeans", books.desk, sizes.europeans, by_default),
    )
    yield from large
    on_two, on_three = (partial(_in_scenarios, own) for own in (_notes, notes_on_three))
    yield Workload(
        "scenarios",
        "Scenarios of a note, to a cent",
        on_two,
        sizes.spots + 1,
        by_default,
        Method(),
        _CENT,
        are_scenarios=True,
    )
    yield Workload(
        "scenarios",
        "Scenarios of a note on three assets, to a cent",
        on_three,
        -(-sizes.spots // 8) + 1,
        by_default,
        sizes.on_three,
        are_scenarios=True,
    )
    for own in SETS:
        yield Workload("sets", f"{own.name}, many spots", partial(_in_set, own), sizes.spots, ("cuda", *CUDA_PATHS))
    for book in large:
        yield book._replace(
            name=f"{book.name}, a small book", contracts=-(-book.contracts // _SMALL), backends=CUDA_PATHS
        )
    first, nodes = partial(_in_set, SETS[0]), sizes.batch_nodes
    for scheme in SCHEME_NAMES:
        name = f"Set 1, {scheme.upper()} on {nodes}² nodes"
        paths = (LIBRARIES,) if SCHEMES[scheme].is_imex else CUDA_PATHS
        yield Workload("schemes", name, first, sizes.batch, paths, Method(scheme=scheme, nodes=nodes, steps=nodes // 2))
    nodes = sizes.large_nodes
    yield Workload(
        "grids", f"Set 1, MCS2 on {nodes}² nodes", first, 1, CUDA_PATHS, Method(nodes=nodes, steps=8 + nodes // 16)
    )
    for own in SETS:
        for scheme in SCHEME_NAMES:
            m, n = sizes.paper_nodes, -(-sizes.paper_nodes // 3)
            steps = max(2 * n // SCHEMES[scheme].jump_products, 1)  # The paper's N′, for 2N jump products.
            method = Method.paper(s_max=own.s_max(), scheme=scheme, nodes=m, steps=steps, jump_mesh="fast")
            name = f"{own.name}, {scheme.upper()} on the paper's grid, m = {m}"
            yield Workload("paper", name, partial(_in_set, own), 1, (LIBRARIES,), method)
