"""How to price, where the default will not do."""

from dataclasses import dataclass

from .errors import InputError
from .support import checks, limits
from .support.pickles import with_later_fields

SCHEME_NAMES = ("cnfe", "cnfi", "ietr", "cnab", "mcs", "mcs2", "sc2a")
DTYPES = ("float64", "float32")
JUMP_MESHES = ("algorithm-1", "fast")

_REFINABLE = ("mcs", "mcs2")
_NODES, _STEPS = 100, 50


@with_later_fields
@dataclass(frozen=True, kw_only=True, slots=True)
class Method:
    """A time-stepping scheme, a resolution and a precision.

    With `nodes` (per axis) or `steps` given, one solve is run as asked and no error is estimated;
    the one left out is 100 nodes or 50 steps. MCS and MCS2 with neither given are refined to `tol`,
    so `Method(dtype="float32")` changes the precision alone. `iterations` is CNFI's l.
    Refined MCS2 gives way to the operators' exponentials between a contract's dates, unless `exponential` is false.
    `s_max` and `jump_mesh` belong to `Method.paper`, and `by_series` to `Method.series`.
    """

    scheme: str = "mcs2"
    nodes: int | None = None
    steps: int | None = None
    dtype: str = "float64"
    iterations: int = 2
    s_max: float | None = None
    jump_mesh: str = "fast"
    by_series: bool = False
    exponential: bool = True

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "scheme": checks.choice("scheme", self.scheme, SCHEME_NAMES),
            "dtype": checks.choice("dtype", self.dtype, DTYPES),
            "iterations": checks.whole_number("iterations", self.iterations, 1, 100),
            "jump_mesh": checks.choice("jump_mesh", self.jump_mesh, JUMP_MESHES),
        }
        if self.s_max is not None:
            checked["s_max"] = checks.positive("s_max", self.s_max)
        elif self.jump_mesh != "fast":
            raise InputError("jump_mesh", self.jump_mesh, "is available only through Method.paper")
        if (self.nodes, self.steps, self.s_max) != (None, None, None) or self.scheme not in _REFINABLE:
            nodes = _NODES if self.nodes is None else self.nodes
            steps = _STEPS if self.steps is None else self.steps
            checked["nodes"] = checks.whole_number("nodes", nodes, limits.FEWEST_NODES, limits.NODES)
            checked["steps"] = checks.whole_number("steps", steps, 1, limits.STEPS)
        if self.by_series not in (False, True) or (self.by_series and "nodes" in checked):
            raise InputError("by_series", self.by_series, "must be True or False, and False with fixed numerics")
        if self.exponential not in (False, True):
            raise InputError("exponential", self.exponential, "must be True or False")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def series(cls, *, dtype: str = "float64") -> "Method":
        """European contracts by the series, with no grid. What that cannot price goes to the solver, in `dtype`."""
        return cls(dtype=dtype, by_series=True)

    @classmethod
    def paper(
        cls,
        *,
        s_max: float,
        scheme: str = "mcs2",
        nodes: int = 150,
        steps: int = 100,
        dtype: str = "float64",
        iterations: int = 2,
        jump_mesh: str = "algorithm-1",
    ) -> "Method":
        """The discretisation of Boen and in 't Hout on [0, s_max]²: `nodes` is their m, `steps` their N′.

        `jump_mesh="fast"` keeps their grid but sizes the jump mesh by the jump density.
        """
        return cls(
            scheme=scheme,
            nodes=nodes,
            steps=steps,
            dtype=dtype,
            iterations=iterations,
            s_max=checks.positive("s_max", s_max),
            jump_mesh=jump_mesh,
        )
