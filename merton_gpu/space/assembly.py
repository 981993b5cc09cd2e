"""Many discretisations, whatever their shapes, in one flat array."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..support import records
from ..support.records import Table
from .discretisation import BAND_ROWS, Convolution, Discretisation, Obstacle, Transfer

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
    multiplier: int
    nodes1: int
    nodes2: int
    bands1: int
    bands2: int
    initial: int
    jump_loss: int
    left: int
    right: int
    back_left: int
    back_right: int
    obstacle: int
    """Its first, lean, second, stiffness and mix, end to end."""
    amounts: int
    growth: int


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
    return {
        "multiplier": mesh1 * (mesh2 + 2),
        "nodes1": count1,
        "nodes2": count2,
        "bands1": BAND_ROWS * count1,
        "bands2": BAND_ROWS * count2,
        "initial": count1 * count2,
        "jump_loss": 1,
        "left": terms * np.where(mesh1, mesh1, count1) * count1,
        "right": terms * np.where(mesh2, mesh2, count2) * count2,
        "back_left": count1 * mesh1,
        "back_right": count2 * mesh2,
        "obstacle": 2 * (count1 + count2) + MIX_LENGTH,
        "amounts": AMOUNTS_LENGTH,
        "growth": AMOUNTS_LENGTH,
    }


@dataclass(frozen=True)
class Assembly:
    """Arrays of one kind lie together, so those of solves of one shape are a batch as they stand."""

    places: Table[Place]
    data: np.ndarray

    @classmethod
    def empty(
        cls, nodes: np.ndarray, meshes: np.ndarray, terms: np.ndarray, allocate: Callable[[int], np.ndarray] = np.empty
    ) -> "Assembly":
        """`nodes` and `meshes` have a pair for each solve."""
        places = records.array(records.blank(Place, len(nodes)))
        (places["count1"], places["count2"]), (places["mesh1"], places["mesh2"]) = nodes.T, meshes.T
        places["terms"] = terms
        return cls(places, allocate(lay_out(places, _lengths(places))))

    def part(self, index: int) -> "Assembly":
        return Assembly(records.array(self.places)[index : index + 1], self.data)

    def amounts(self, solves: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The obstacle's `amounts` and `growth`, with a row for each of these solves."""
        places, columns = records.array(self.places)[solves], np.arange(AMOUNTS_LENGTH)
        return self.data[places["amounts"][:, None] + columns], self.data[places["growth"][:, None] + columns]

    def batch(self, early: bool) -> Discretisation:
        """A view of solves that all have one shape, with their obstacles if they may be exercised `early`."""
        (place,), batch = records.records_of(Place, records.array(self.places)[:1]), len(self.places)
        count1, count2, mesh1, mesh2 = place.count1, place.count2, place.mesh1, place.mesh2

        def view(start: int, *shape: int) -> np.ndarray:
            return np.ndarray((batch, *shape), float, self.data, start * self.data.itemsize)

        jumps: tuple[Transfer | Convolution, ...] = ()
        if place.terms:
            first = Transfer(
                view(place.left, place.terms, mesh1 or count1, count1),
                view(place.right, place.terms, mesh2 or count2, count2),
            )
            jumps = (first,)
            if mesh1:
                back = Transfer(view(place.back_left, 1, count1, mesh1), view(place.back_right, 1, count2, mesh2))
                jumps = (Convolution(first, view(place.multiplier, mesh1, mesh2 + 2).view(complex), back),)
        obstacle = None
        if early:
            shapes = view(place.obstacle, 2 * (count1 + count2) + MIX_LENGTH)
            parts = np.split(shapes, np.cumsum([count1, count1, count2, count2]), axis=1)
            obstacle = Obstacle(*parts, *(view(start, AMOUNTS_LENGTH) for start in (place.amounts, place.growth)))
        return Discretisation(
            nodes=(view(place.nodes1, count1), view(place.nodes2, count2)),
            bands=(view(place.bands1, BAND_ROWS, count1), view(place.bands2, BAND_ROWS, count2)),
            initial=view(place.initial, count1, count2),
            jumps=jumps,
            jump_loss=view(place.jump_loss),
            obstacle=obstacle,
        )
