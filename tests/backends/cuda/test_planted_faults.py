"""Faults planted in the kernels and their callers. Each must close its path at first use, so the checks can fail."""

import inspect
import textwrap
from collections import Counter

import pytest

import merton_gpu as mg
from merton_gpu import backends
from merton_gpu.backends.cuda import kernels, resident, workspace
from merton_gpu.backends.cuda.gtsv import Tridiagonal
from merton_gpu.backends.cuda.workspace import CudaWorkspace

from ...helpers import ROOT, run_cli


@pytest.fixture
def refused(new_card):
    def check(reason, path=backends.LIBRARIES):
        with pytest.raises(mg.BackendError) as raised:
            backends.choose(path)
        assert reason in " ".join([str(raised.value), *new_card.violations])
        new_card.violations.clear()

    return check


def plant_in_kernels(monkeypatch, good, bad):
    source = kernels.source
    assert source("float64").count(good) == 1
    monkeypatch.setattr(kernels, "source", lambda dtype: source(dtype).replace(good, bad))


def plant_in_method(monkeypatch, method, good, bad):
    module, (owner, name) = inspect.getmodule(method), method.__qualname__.split(".")
    text, made = textwrap.dedent(inspect.getsource(method)), {}
    assert text.count(good) == 1
    exec(text.replace(good, bad), vars(module), made)
    monkeypatch.setattr(getattr(module, owner), name, made[name])


DIVERGED, RACED, OUTSIDE = "not reached by every thread", "depends on the order of the threads", "out of bounds"
# Without a barrier a thread runs ahead, and may take what was never written for an address.
BARRIERS = dict.fromkeys(
    (
        *("The ends are written", "The half product is written", "The half product is used up"),
        *(
            "Between calls",
            "The rows are solved",
            "The operand is read",
            "The factors are copied",
            "The fields are cleared",
            "The solve is described",
        ),
        *("The panel is filled", "The panel is used up"),
        *("A stage forwards is written", "The last stage is written", "A stage back is written"),
        *("The decoded calls are used up", "The calls are decoded"),
    ),
    "resident",
)


@pytest.mark.parametrize(
    ("good", "bad", "reason"),
    [
        ("    }\n    __syncthreads();\n    if (first_inner", "    __syncthreads();}\n    if (first_inner", DIVERGED),
        ("    __syncthreads();\n    if (first_inner", "    if (first_inner", RACED),
        ("if (i + d < 0 || i + d >= n1) continue;", "if (i + d < 0) continue;", OUTSIDE),
        ("tile[TILE][TILE + 1]", "tile[TILE / 2][TILE + 1]", OUTSIDE),
    ],
    ids=["barrier inside the if", "no barrier", "past the field", "past the tile"],
)
@pytest.mark.slow
def test_in_the_kernels_of_the_libraries_path(refused, monkeypatch, good, bad, reason):
    plant_in_kernels(monkeypatch, good, bad)
    refused(reason)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("good", "bad", "reason"),
    [
        *((f"__syncthreads();  // {comment}", ";  //", reason) for comment, reason in BARRIERS.items()),
        ("= end;\n    __syncthreads();  // The ends", "= end;\n    if (segment) __syncthreads();  //", DIVERGED),
        ("thread - major * inner, lines - 1 - first)", "thread - major * inner, lines)", "resident"),
        ("factors + segments1, grid", "factors, grid", "resident"),
        (" || operation.sum_of.whole != operations[own].sum_of.whole", "", "a third sweep of the resident"),
        ("operation.table != operations[own].table ||", "", "of the resident"),
        ("= matrices[place.matrices + table]", "= matrices[place.matrices]", "of the resident"),
        ("real* now = clocks + (task.clock + call.step)", "real* now = clocks + call.step", "of the resident"),
        ("(roots + scratch.roots2)", "(roots + scratch.roots1)", "resident"),
        ("multiplier, rows + size1, size1", "multiplier, rows, size1", "resident"),
        (
            "k ? (a[n] + b[n].over_i()).conjugate() : Complex{0, 0}",
            "(a[n] + b[n].over_i()).conjugate()",
            "jump integral",
        ),
        ("of_other->gains[!down]", "factors[segment].gains[!down]", "of the resident"),
        ("&& next->sum_of.operand == operation->out", "", "of the resident"),
        ("if (is_read || operation->kernel", "if (operation->kernel", "of the resident"),
        ("if (slice == 0) load_solve", "load_solve", "of the resident"),
        ("stride_of(grid) <= room &&", "", OUTSIDE),
        ("solve.jump_factors + 4 * transposed", "solve.jump_factors", "the transposed jump integral of the resident"),
        (
            "scratch.multiplier + transposed *",
            "scratch.multiplier + 0 *",
            "the transposed jump integral of the resident",
        ),
        ("if (lifted > 0) value", "if (lifted >= 0) value", "the transposed"),
        ("out[node] + weight * first[node]", "weight * first[node]", "the product of the resident"),
    ],
)
def test_in_the_resident_kernel(refused, monkeypatch, good, bad, reason):
    plant_in_kernels(monkeypatch, good, bad)
    refused(reason, backends.RESIDENT)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("good", "bad", "reason", "path"),
    [
        ("__syncthreads();  // The tile and its halo", ";  //", RACED, backends.LIBRARIES),
        ("__syncthreads();  // What M1 acts on", ";  //", RACED, backends.RESIDENT),
        ("bands.correlations[2] * across[d]", "bands.correlations[1] * across[d]", "differs", backends.LIBRARIES),
        ("bands.correlations[1] * slopes", "bands.correlations[2] * slopes", "differs", backends.RESIDENT),
        ("(2 * axis + term % 2) * size", "2 * axis * size", RACED, backends.RESIDENT),
        ("axis ? out : operand, axis ==", "operand, axis ==", "sweep", backends.RESIDENT),
        ("if (position >= walk.stages_end) return;", "", OUTSIDE, backends.RESIDENT),
        ("*passed += count", "*passed += count - 1", "resident", backends.RESIDENT),
    ],
)
def test_on_three_axes(refused, monkeypatch, good, bad, reason, path):
    plant_in_kernels(monkeypatch, good, bad)
    refused(reason, path)


@pytest.mark.slow
def test_a_wrong_number_fails_the_self_check_and_doctor(refused, monkeypatch, capsys):
    plant_in_kernels(monkeypatch, "-weight * band[2 * rows]", "-weight * band[0]")
    refused("failed its self-check")
    assert run_cli(capsys, "doctor")[0] == 1


@pytest.mark.parametrize(
    ("method", "good", "bad", "reason"),
    [
        (CudaWorkspace.sweep, "pivot1, pivot2 =", "pivot2, pivot1 =", "no diagonal dominance"),
        (CudaWorkspace.__init__, "STEP_SIZE].max(axis=0)", "STEP_SIZE].min(axis=0)", "no diagonal dominance"),
        (Tridiagonal._call, "(*self.diagonals, x)", "(*self.diagonals[::-1], x)", "dl[0]"),
        (Tridiagonal._call, "max(size, 1)", "max(size // 2, 1)", "workspace: out of bounds"),
        (CudaWorkspace._upload, "return ", "return array if array.ndim == 1 else ", "numpy.ndarray"),
        (CudaWorkspace._upload_factor, "xp.zeros", "xp.empty", "differs from NumPy"),
        (resident.Started.results, "self._done.synchronize()", "", "differs from NumPy"),
        # By one number: a longer overrun may land in the next allocation, and be caught as another fault.
        (resident.Started.__init__, "cupy.empty(results, dtype)", "cupy.empty(results - 1, dtype)", OUTSIDE),
    ],
    ids=["pivots swapped", "shortest step", "diagonals", "workspace", "host array", "uncleared", "no wait", "scratch"],
)
def test_on_the_host(refused, new_card, monkeypatch, method, good, bad, reason):
    plant_in_method(monkeypatch, method, good, bad)
    refused(reason, backends.RESIDENT if method.__qualname__.startswith("Started") else backends.LIBRARIES)
    new_card.catch_up_everywhere()


def test_a_structure_of_another_size_than_the_host_allows_does_not_compile(refused, monkeypatch):
    plant_in_kernels(monkeypatch, "    int has_mixed,", "    int more[4], has_mixed,")
    refused("the host allows 288 bytes for a Solve")


def test_the_compiler_names_the_file_and_line_of_a_mistake(refused, monkeypatch):
    good = "enum { SEGMENT = 8 };"
    line = (ROOT / "kernels" / "block.cuh").read_text(encoding="utf-8").splitlines().index(good) + 1
    plant_in_kernels(monkeypatch, good, "enum { SEGMENT = eight };")
    refused(f"block.cuh({line})")


def test_a_stale_upper_diagonal(refused, monkeypatch):
    # Written for the first sweep of the self-check only, and left as gtsv leaves it for the second.
    import cupy

    launch, seen = kernels.Kernels.launch, Counter()

    def stale(self, name, threads, *arguments, **blocks):
        seen[name] += 1
        if name == "load_lines" and seen[name] > 2:
            arguments = (*arguments[:2], cupy.empty(threads), *arguments[3:])
        launch(self, name, threads, *arguments, **blocks)

    monkeypatch.setattr(kernels.Kernels, "launch", stale)
    refused("gtsv")


def test_a_wrong_argument_type(refused, monkeypatch):
    parameters = kernels.parameters
    monkeypatch.setattr(kernels, "parameters", lambda text: parameters(text.replace("index_t step", "int step")))
    refused("must be int64")


@pytest.mark.parametrize("limit", [{"rows": 2047}, {"systems": 65_535}], ids=["long lines", "many systems"])
@pytest.mark.parametrize("routine", ["solve_strided", "solve_interleaved"])
def test_a_gtsv_that_fails_in_silence_only_at_large_sizes(refused, monkeypatch, routine, limit):
    solve = getattr(workspace.Tridiagonal, routine)

    def limited(self, x, rows, *rest, **named):
        if rows <= limit.get("rows", rows) and x.size // rows <= limit.get("systems", x.size):
            solve(self, x, rows, *rest, **named)

    monkeypatch.setattr(workspace.Tridiagonal, routine, limited)
    refused("the sweep of 33 ×")
