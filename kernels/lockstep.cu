// Recorded programs on three axes. A solve is too large for one block, so it has one for each tile of each plane, and
// a launch takes every solve one stage further. Solves of any shapes share the launches.
//
// A call is one stage, but for a sweep, which has one for each axis; and for a jump, whose terms pass through the three
// axes one behind the other. The first stage loads the fields.

// These mirror merton_gpu/backends/cuda/lockstep.py.
struct Walk { index_t first_block, stages, stages_end, fields; };
struct Stage { int call, number; };
enum { SPARE_FIELDS = 4 };

// One row of a banded matrix times the line through the node.
__device__ __forceinline__ real along_stack(
    const real* field, const Stack& stack, const TileNode& at, const BandedMatrix& matrix, int copy,
    const Row* __restrict__ rows, const real* __restrict__ weights) {
    const int axis = matrix.axis, stride = stack.stride(axis);
    const Row row = rows[matrix.rows + copy * matrix.outputs + at.along(axis)];
    const real* source = field + at.index + (index_t)(row.first - at.along(axis)) * stride;
    real sum = 0;
    for (int k = 0; k < row.count; ++k) sum += weights[row.start + k] * source[(index_t)k * stride];
    return sum;
}

// Thomas's algorithm. One warp of each block takes lines, which spreads them over the multiprocessors.
__device__ __forceinline__ void solve_stack(
    real* out, const real* rhs, const real* onto, real* uppers, const Stack& stack, int tile, int axis, const real* bands, real weight) {
    const int count = stack.count(axis), stride = stack.stride(axis), lines = stack.size() / count;
    for (int line = tile * WARP + threadIdx.x; line < (threadIdx.x < WARP ? lines : 0); line += stack.tiles() * WARP) {
        index_t node = (index_t)(line / stride) * stride * count + line % stride;
        real upper = 0, value = 0;
        for (int k = 0; k < count; ++k, node += stride) {
            const real below = weight * bands[SPLIT * count + k], pivot = 1 / (1 - weight * bands[(SPLIT + 1) * count + k] - below * upper);
            uppers[node] = upper = weight * bands[(SPLIT + 2) * count + k] * pivot;
            out[node] = value = (rhs[node] + below * value) * pivot;
        }
        value = 0;
        for (int k = 0; k < count; ++k) {
            node -= stride, value = out[node] + uppers[node] * value;
            out[node] = onto ? onto[node] + value : value;
        }
    }
}

// The stage is `ahead` of those that have `passed`, so that a graph of these launches can be run again and again.
extern "C" __global__ __launch_bounds__(BLOCK, 2) void lockstep(
    const Place* __restrict__ places, const JumpPart* __restrict__ parts, const BandedMatrix* __restrict__ matrices,
    const Row* __restrict__ rows, const Task* __restrict__ tasks, const Walk* __restrict__ walks, const Stage* __restrict__ stages,
    const Call* __restrict__ calls, const Instruction* __restrict__ instructions, const Term* __restrict__ terms,
    const real* __restrict__ clocks, const real* __restrict__ weights, const int* __restrict__ solves, const int* passed,
    const real* __restrict__ data, real* work, real* results, int ahead) {
    const int solve = solves[blockIdx.x];
    const Walk& walk = walks[solve];
    const index_t position = walk.stages + *passed + ahead;
    if (position >= walk.stages_end) return;
    const Place& place = places[solve];
    const Task& task = tasks[solve];
    const Stage stage = stages[position];
    const Stack stack = {(int)place.axes[0].count, (int)place.axes[1].count, (int)place.axes[2].count};
    const int tile = blockIdx.x - walk.first_block;
    const TileNode at(stack, tile);
    const index_t size = stack.size(), node = at.index;
    real *const fields = work + walk.fields, *const spare = fields + task.field_count * size;
    if (stage.call < 0) {
        for (int field = 0; field < (at.is_inside ? task.field_count : 0); ++field) {
            fields[field * size + node] = field <= place.loaded_fields ? data[place.initial + field * size + node] : real(0);
        }
        return;
    }

    const Call& call = calls[task.calls + stage.call];
    const Instruction& instruction = instructions[task.instructions + call.instruction];
    const Term* const own = terms + task.terms + instruction.terms;
    const real* const now = clocks + (task.clock + call.step) * CLOCK_COLUMNS;
    const int kernel = instruction.kernel, table = instruction.table;
    real *const out = fields + instruction.out * size, *const operand = fields + instruction.operand * size;
    const real* const onto = instruction.onto < 0 ? nullptr : fields + instruction.onto * size;
    const auto weight = [&](int term) { return weigh(now, own[term].one, own[term].dt, own[term].lag); };
    const auto bands = [&](int axis) { return data + place.axes[axis].bands + table * BAND_ROWS * stack.count(axis); };
    real sum = 0;
    if (kernel == COMBINE && instruction.operand >= 0) {
        const Bands all = {bands(0), bands(1), bands(2), data + place.correlations + table * CORRELATIONS};
        sum = stack_differences(operand, stack, at, all, weight(0), weight(1));
    } else if (kernel == SWEEP) {
        const int axis = stage.number;
        return solve_stack(out, axis ? out : operand, axis == MOST_AXES - 1 ? onto : nullptr, spare, stack, tile, axis, bands(axis), weight(0));
    }
    if (!at.is_inside) return;

    if (kernel == COMBINE) {
        for (int term = 2; term < instruction.terms_end - instruction.terms; ++term) sum += weight(term) * fields[own[term].field * size + node];
        out[node] = sum;
    } else if (kernel == JUMP) {
        // Each axis leaves its product in one of two spare fields, while the next axis reads the other.
        const JumpPart& part = parts[place.parts + table];
#pragma unroll 1
        for (int axis = 0; axis < MOST_AXES; ++axis) {
            const int term = stage.number - axis;
            if (term < 0 || term >= part.terms) continue;
            real* const product = spare + (2 * axis + term % 2) * size;
            sum = along_stack(axis ? product - 2 * size : operand, stack, at, matrices[part.matrices + axis], term, rows, weights + place.weights);
            if (axis < MOST_AXES - 1) product[node] = sum;
            else out[node] = sum + (term ? out[node] : -data[place.jump_loss] * operand[node]);
        }
    } else if (kernel == ALONG) {
        out[node] = along_stack(operand, stack, at, matrices[place.matrices + table], 0, rows, weights + place.weights);
    } else if (kernel == MULTIPLY) {
        out[node] += weight(0) * operand[node] * onto[node];
    } else if (kernel == EXPORT) {
        index_t result = instruction.out;
        for (int k = 0; k < MOST_AXES; ++k) {
            const int axis = (k + 2) % MOST_AXES, within = at.along(axis) - place.axes[axis].window;
            if (within < 0 || within >= place.axes[axis].window_count) return;
            result = result * place.axes[axis].window_count + within;
        }
        results[task.results + result] = operand[node];
    } else {
        const Obstacle exercised = {data + place.obstacle, now, stack.n1, stack.n2, stack.n3, at.p};
        if (kernel == PROJECT) Projection(exercised, at.j).apply(out[node], operand[node], onto ? onto[node] : real(0), at.i);
        else if (kernel == PROJECT_TRANSPOSED) Projection(exercised, at.j).apply_transposed(out[node], operand[node], onto[node]);
        else out[node] = maximum_at(operand + node, stack.n2, exercised, at.i, at.j);
    }
}

extern "C" __global__ void pass_stages(int* passed, int count) {
    if (threadIdx.x == 0) *passed += count;
}
