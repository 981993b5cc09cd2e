"""Running a block of a tape: forwards, or transposed and in reverse. The methods are named as those of `Tape`."""

from itertools import count
from typing import NamedTuple

from ..backends.base import ONE, ZERO, Field, Terms, Weight, Workspace
from .exponential import Step, take_step
from .state import UNUSED, Confined, State, along_each
from .tape import OWN_ROW, PERTURBATION, Block

_LIFT = 2.0**-27
"""The slope of `maximum`, with its averaged kink, is the difference over this much more of its operand."""


class Memory(NamedTuple):
    """Where the adjoint finds things in its workspace."""

    ones: Field
    sums_of_jumps: tuple[tuple[Field, ...], ...]
    """Those of J v and of v, each times the adjoint of J v."""
    scratch: tuple[Field, Field, Field]
    first_variable: Field
    """Those before it are constants, or sums."""
    first_adjoint: Field
    intervals: int
    """Their transposes follow them; then come the differences for values, and those for jump products."""
    matrices: int
    """Their transposes follow them."""


class Forward:
    """With no `first_kept`, nothing is kept."""

    def __init__(self, on: Workspace, memory: Memory, first_kept: Field | None) -> None:
        self._on, self._memory, self._first_kept = on, memory, first_kept
        self.sweep, self.along, self.multiply = on.sweep, on.along, on.multiply

    def run(self, block: Block, row: int) -> None:
        for method, step, self._on.interval, arguments in block.calls:
            self._on.step = max(row, 0) if step == OWN_ROW else step
            getattr(self, method)(*arguments)

    def combine(self, out: Field, terms: Terms, operand: Field | None, whole: Weight, split: Weight) -> None:
        self._on.combine(out, tuple([own for own in terms if own[1] != PERTURBATION]), operand, whole, split)

    def jump(self, out: Field, operand: Field, kept_out: int, kept_operand: int) -> None:
        self._on.jump(out, operand)
        self.keep(kept_out, ((ONE, out),))
        self.keep(kept_operand, ((ONE, operand),))

    def project(self, value: Field, multiplier: Field, jump: Field | None, kept: int) -> None:
        self._on.project(value, multiplier, jump)
        self.keep(kept, ((ONE, multiplier),))

    def maximum(self, out: Field, operand: Field, kept: int) -> None:
        self._on.maximum(out, operand)
        if self._first_kept is not None:
            lifted, result, _ = self._memory.scratch
            self._on.combine(lifted, ((ONE, operand), (Weight(one=_LIFT), self._memory.ones)))
            self._on.maximum(result, lifted)
            self.keep(kept, ((Weight(one=1 / _LIFT), result), (Weight(one=-1 / _LIFT), out)))

    def exponential(self, value: Field, step: Step, first_row: int, confined: Confined) -> None:
        take_step(_state(self._on, self._memory, value, confined, is_transposed=False), step, first_row)

    def keep(self, kept: int, terms: Terms) -> None:
        if self._first_kept is not None:
            self._on.combine(self._first_kept + kept, terms)

    def keep_jump(self, kept: int, operand: Field) -> None:
        if self._first_kept is not None:
            self._on.jump(self._first_kept + kept, operand)

    def correlate(self, *_: object) -> None:
        """Only on the way back."""


def _state(on: Workspace, memory: Memory, value: Field, confined: Confined, is_transposed: bool) -> State:
    rhs, jump, _ = memory.scratch
    return State(on, 0.0, 0, True, value, UNUSED, rhs, jump, UNUSED, UNUSED, (), (), confined, is_transposed)


class Reverse:
    """`adjoints` says where that of each field is. One that is missing is zero: nothing later reads its field."""

    def __init__(self, on: Workspace, memory: Memory, first_kept: Field, adjoints: dict[Field, Field]) -> None:
        self._on, self._memory, self._first_kept, self.adjoints = on, memory, first_kept, adjoints

    def run(self, block: Block, row: int) -> None:
        for method, step, interval, arguments in reversed(block.calls):
            written = arguments[2 if method == "correlate" else 0]
            if written in self.adjoints and not method.startswith("keep"):
                self._on.step = max(row, 0) if step == OWN_ROW else step
                self._on.interval = self._memory.intervals + interval
                getattr(self, method)(*arguments)
        self.adjoints.pop(PERTURBATION, None)

    def _free(self) -> Field:
        taken = self.adjoints.values()
        return next(own for own in count(self._memory.first_adjoint) if own not in taken)

    def _is_constant(self, field: Field) -> bool:
        return 0 <= field < self._memory.first_variable

    def _add(
        self, field: Field, terms: Terms, operand: Field | None = None, whole: Weight = ZERO, split: Weight = ZERO
    ) -> Field:
        """To the adjoint of `field`. Returns where that is."""
        if field not in self.adjoints:
            self.adjoints[field] = self._free()
        elif terms or operand is not None:
            terms = (ONE, self.adjoints[field]), *terms
        else:
            return self.adjoints[field]
        self._on.combine(self.adjoints[field], terms, operand, whole, split)
        return self.adjoints[field]

    def _add_whole(self, field: Field, addition: Field) -> None:
        """Of a field that is free from now on, and so need not be copied."""
        if field in self.adjoints:
            self._add(field, ((ONE, addition),))
        elif not self._is_constant(field):
            self.adjoints[field] = addition

    def combine(self, out: Field, terms: Terms, operand: Field | None, whole: Weight, split: Weight) -> None:
        own = self.adjoints[out]
        for weight, field in terms:
            if field != out and not self._is_constant(field):
                self._add(field, ((weight, own),))
        if operand is not None:
            self._add(operand, (), own, whole, split)
        left = tuple([(weight, own) for weight, field in terms if field == out])
        if not left:
            del self.adjoints[out]
        elif left != ((ONE, own),):
            self._on.combine(own, left)

    def sweep(self, out: Field, rhs: Field, theta: float, onto: Field | None) -> None:
        solved = self._free()
        self._on.sweep(solved, self.adjoints[out], theta, self.adjoints.get(rhs))
        self.adjoints[rhs], own = solved, self.adjoints.pop(out)
        if onto is not None:
            self._add_whole(onto, own)

    def jump(self, out: Field, operand: Field, *kept: int) -> None:
        for sums, own in zip(self._memory.sums_of_jumps, kept, strict=True):
            self.correlate(sums, ONE, out, own, None)
        product = self._free()
        self._on.jump(product, self.adjoints.pop(out), transposed=True)
        self._add_whole(operand, product)

    def along(self, out: Field, operand: Field, axis: int, matrix: int) -> None:
        product, own = self._free(), self.adjoints.pop(out)
        if not self._is_constant(operand):
            self._on.along(product, own, axis, self._memory.matrices + matrix)
            self._add_whole(operand, product)

    def project(self, value: Field, multiplier: Field, _: Field | None, kept: int) -> None:
        self._on.project_transposed(self.adjoints[value], self._add(multiplier, ()), self._first_kept + kept)

    def multiply(self, out: Field, weight: Weight, first: Field, second: Field) -> None:
        self._on.multiply(self._add(second, ()), weight, first, self.adjoints[out])

    def maximum(self, out: Field, operand: Field, kept: int) -> None:
        self._on.multiply(self._add(operand, ()), ONE, self.adjoints.pop(out), self._first_kept + kept)

    def exponential(self, value: Field, step: Step, first_row: int, confined: Confined) -> None:
        take_step(_state(self._on, self._memory, self.adjoints[value], confined, is_transposed=True), step, first_row)

    def correlate(self, sums: tuple[Field, ...], weight: Weight, field: Field, kept: int, confined: Confined) -> None:
        on, step, values = self._on, 0 if weight == ONE else self._on.step, self._memory.scratch[-1]
        arguments, on.interval = (sums, weight, step, self.adjoints[field], values, confined), 0
        on.combine(values, ((ONE, self._first_kept + kept),))  # From one place, the calls that follow are repeats.
        on.repeat(arguments, lambda: self._add_products(*arguments))

    def _add_products(
        self, sums: tuple[Field, ...], weight: Weight, step: int, density: Field, values: Field, confined: Confined
    ) -> None:
        on, (inside, differences, _) = self._on, self._memory.scratch
        on.step = step
        if confined:
            along_each(on, inside, density, confined[0], differences)
            density = inside
        on.multiply(sums[0], weight, density, values)
        first = 2 * self._memory.intervals + (len(sums) - 1) * (sums in self._memory.sums_of_jumps)
        for on.interval, total in enumerate(sums[1:], start=first):
            on.combine(differences, (), values, ONE)
            on.multiply(total, weight, density, differences)
