"""Many discretisations, whatever their shapes, in one flat array."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from ..support import records
from ..support.records import Table
from .discretisation import BAND_ROWS, Convolution, Discretisation, Obstacle, Remaps, Transfer

MIX_LENGTH, AMOUNTS_LENGTH = 5, 3


@dataclass(slots=True)
class Place:
    """One solve's sizes, and where each of its arrays starts. `Discretisation` says what those are."""

    count1: int
    count2: int
    mesh1: int
    """Zero if there is no jump mesh."""
    mesh2: int
    terms: int
    """Of the transfer `left`, `right`: one if it leads to the mesh, and none without jumps."""
    operators: int
    """Two if each array of the jump integral is followed by that of its transpose; else one."""
    intervals: int
    loaded_fields: int
    remaps: int
    entries: int
    """That its remaps have room for."""
    ridge: int
    """The node of the second axis that no interpolant reaches across, or −1."""
    first_ridge: int
    """That of the first."""
    multiplier: int
    nodes1: int
    nodes2: int
    bands1: int
    bands2: int
    initial: int
    loaded: int
    jump_loss: int
    left: int
    right: int
    back_left: int
    back_right: int
    obstacle: int
    """Its first, lean, second, stiffness and mix, end to end."""
    amounts: int
    growth: int
    weights: int
    """Of its remaps, which are one CSR matrix. The row starts and the columns of that are in `indices`."""
    starts: int
    sources: int


def lay_out(table: np.ndarray, lengths: Mapping[str, np.ndarray | int]) -> int:
    """Put arrays of these lengths end to end, kind by kind, and their starts in the columns of those names."""
    sizes = np.empty((len(lengths), len(table)), np.int64)
    for row, length in enumerate(lengths.values()):
        sizes[row] = length
    ends = sizes.cumsum().reshape(sizes.shape)
    for name, starts in zip(lengths, ends - sizes, strict=True):
        table[name] = starts
    return int(ends[-1, -1])


def _lengths(places: np.ndarray) -> dict[str, np.ndarray | int]:
    """The complex array comes first, where it is aligned."""
    count1, count2, mesh1, mesh2, terms = (places[name] for name in ("count1", "count2", "mesh1", "mesh2", "terms"))
    operators = places["operators"]
    return {
        "multiplier": operators * mesh1 * (mesh2 + 2),
        "nodes1": count1,
        "nodes2": count2,
        "bands1": BAND_ROWS * places["intervals"] * count1,
        "bands2": BAND_ROWS * places["intervals"] * count2,
        "initial": count1 * count2,
        "loaded": places["loaded_fields"] * count1 * count2,
        "jump_loss": 1,
        "left": operators * terms * np.where(mesh1, mesh1, count1) * count1,
        "right": operators * terms * np.where(mesh2, mesh2, count2) * count2,
        "back_left": operators * count1 * mesh1,
        "back_right": operators * count2 * mesh2,
        "obstacle": 2 * (count1 + count2) + MIX_LENGTH,
        "amounts": AMOUNTS_LENGTH,
        "growth": AMOUNTS_LENGTH * places["intervals"],
        "weights": places["entries"],
    }


@dataclass(frozen=True)
class Assembly:
    """Arrays of one kind lie together, so those of solves of one shape are a batch as they stand."""

    places: Table[Place]
    data: np.ndarray
    indices: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int32))

    @classmethod
    def empty(
        cls,
        nodes: Iterable[np.ndarray],
        meshes: Iterable[np.ndarray],
        terms: np.ndarray,
        allocate: Callable[[int], np.ndarray] = np.empty,
        **more: Any,
    ) -> "Assembly":
        """`nodes` and `meshes` have a column for each axis. `more` has other columns of `Place`."""
        places = records.array(records.blank(Place, len(terms)))
        (places["count1"], places["count2"]), (places["mesh1"], places["mesh2"]) = nodes, meshes
        for name, column in ({"terms": terms, "operators": 1, "intervals": 1} | more).items():
            places[name] = column
        data = allocate(lay_out(places, _lengths(places)))
        if not np.count_nonzero(places["remaps"]):
            return cls(places, data)
        rows = places["remaps"] * places["count1"] * places["count2"]
        count = lay_out(places, {"starts": rows + 1, "sources": places["entries"]})
        indices = allocate(-(-count // 2)).view(np.int32)[:count]  # Two to a float.
        indices[:] = 0
        return cls(places, data, indices)

    @classmethod
    def of(cls, problems: Sequence[Discretisation], allocate: Callable[[int], np.ndarray] = np.empty) -> "Assembly":
        """Copies of batches of one, each with one part of the jump integral at most."""
        nodes = np.array([own.initial.shape[1:] for own in problems])
        meshes, terms = (np.array(column) for column in zip(*map(_jump_sizes, problems), strict=True))
        assembly = cls.empty(
            nodes.T,
            meshes.T,
            terms,
            allocate,
            operators=[len(own.jump_operators) for own in problems],
            intervals=[own.bands[0].shape[1] // BAND_ROWS for own in problems],
            loaded_fields=[0 if own.loaded is None else own.loaded.shape[1] for own in problems],
            remaps=[own.remaps.starts.shape[1] // own.initial.size if own.remaps else 0 for own in problems],
            entries=[own.remaps.weights.size if own.remaps else 0 for own in problems],
        )
        for index, problem in enumerate(problems):
            _copy(assembly.part(index).batch(early=problem.obstacle is not None), problem)
        return assembly

    def part(self, start: int, count: int = 1) -> "Assembly":
        return Assembly(records.array(self.places)[start : start + count], self.data, self.indices)

    def amounts(self, solves: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The obstacle's `amounts` and `growth`, with a row for each of these solves, which have equal intervals."""
        places = records.array(self.places)[solves]
        columns = np.arange(AMOUNTS_LENGTH * places["intervals"][0]).reshape(-1, AMOUNTS_LENGTH)
        return self.data[places["amounts"][:, None] + columns[0]], self.data[places["growth"][:, None, None] + columns]

    def batch(self, early: bool) -> Discretisation:
        """A view of solves that all have one shape, with their obstacles if they may be exercised `early`."""
        (place,), batch = records.records_of(Place, records.array(self.places)[:1]), len(self.places)
        count1, count2, mesh1, mesh2 = place.count1, place.count2, place.mesh1, place.mesh2

        def view(start: int, *shape: int) -> np.ndarray:
            return np.ndarray((batch, *shape), float, self.data, start * self.data.itemsize)

        def jumps(operator: int) -> tuple[Transfer | Convolution, ...]:
            def own(start: int, *shape: int) -> np.ndarray:
                return view(start, place.operators, *shape)[:, operator]

            if not place.terms or operator >= place.operators:
                return ()
            first = Transfer(
                own(place.left, place.terms, mesh1 or count1, count1),
                own(place.right, place.terms, mesh2 or count2, count2),
            )
            if not mesh1:
                return (first,)
            back = Transfer(own(place.back_left, 1, count1, mesh1), own(place.back_right, 1, count2, mesh2))
            return (Convolution(first, own(place.multiplier, mesh1, mesh2 + 2).view(complex), back),)

        obstacle, rows = None, BAND_ROWS * place.intervals
        if early:
            shapes = view(place.obstacle, 2 * (count1 + count2) + MIX_LENGTH)
            a, lean, b, stiffness, mix = np.split(shapes, np.cumsum([count1, count1, count2, count2]), axis=1)
            growth = view(place.growth, place.intervals, AMOUNTS_LENGTH)
            obstacle = Obstacle(a, lean, b, stiffness, mix, view(place.amounts, AMOUNTS_LENGTH), growth)
        remaps = None
        if place.remaps:
            columns, starts = (
                self.indices[start : start + batch * length].reshape(batch, length)
                for start, length in (
                    (place.sources, place.entries),
                    (place.starts, place.remaps * count1 * count2 + 1),
                )
            )
            remaps = Remaps(view(place.weights, place.entries), columns, starts)
        return Discretisation(
            nodes=(view(place.nodes1, count1), view(place.nodes2, count2)),
            bands=(view(place.bands1, rows, count1), view(place.bands2, rows, count2)),
            initial=view(place.initial, count1, count2),
            jumps=jumps(0),
            jump_loss=view(place.jump_loss),
            obstacle=obstacle,
            remaps=remaps,
            loaded=view(place.loaded, place.loaded_fields, count1, count2) if place.loaded_fields else None,
            transposed_jumps=jumps(1),
        )


def _jump_sizes(problem: Discretisation) -> tuple[tuple[int, int], int]:
    """Its mesh, and the terms of its first transfer."""
    if not problem.jumps:
        return (0, 0), 0
    (part,) = problem.jumps
    if isinstance(part, Transfer):
        return (0, 0), part.left.shape[1]
    return (part.to_mesh.left.shape[2], part.to_mesh.right.shape[2]), 1


def _copy(target: Any, source: Any) -> None:
    """Every array of one nest of dataclasses and tuples into another."""
    if is_dataclass(target):
        target, source = ([getattr(nest, own.name) for own in fields(nest)] for nest in (target, source))
    if isinstance(target, np.ndarray):
        target[...] = source
    elif target is not None:
        for pair in zip(target, source, strict=True):
            _copy(*pair)
