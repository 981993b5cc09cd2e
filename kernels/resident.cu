// One block runs one solve's whole recorded program, so one launch holds solves of any shapes.
//
// A block reads what its own threads wrote, so nothing that it writes may be marked __restrict__:
// that would let reads go through the cache that does not see writes.

// These mirror merton_gpu/backends/program.py.
enum { COMBINE = 0, SWEEP = 1, JUMP = 2, PROJECT = 3, MAXIMUM = 4, ALONG = 5, PROJECT_TRANSPOSED = 6, MULTIPLY = 7, EXPORT = 8 };
struct Instruction { index_t kernel, out, operand, onto, table, axis, terms, terms_end; };
struct Term { real one, dt, lag; index_t field; };
struct Call { index_t instruction, step; };
struct Task { index_t calls, calls_end, instructions, terms, clock, field_count, results, results_end; };

// These mirror merton_gpu/space/assembly.py.
struct AxisPlace { index_t count, ridge, window, window_count, nodes, bands; };
struct Place {
    AxisPlace axes[MOST_AXES];
    index_t axis_count, job, jump_parts, operators, event_matrices, intervals, loaded_fields, has_obstacle;
    index_t parts, matrices, weights, initial, jump_loss, correlations, obstacle, amounts;
};
struct JumpPart { index_t mesh[2], terms, multiplier, matrices; };
struct BandedMatrix { index_t axis, copies, outputs, inputs, rows; };

// Offsets into the roots and the scratch, as in merton_gpu/backends/cuda/resident.py.
struct Scratch {
    index_t roots1, roots2, half_length;
    index_t spectra, multiplier, fields, factors, half, down, across, left, right, back_left, back_right;
    index_t left_spans, right_spans, back_left_spans, back_right_spans, rows;
};

// A call with its weights worked out and its fields as offsets.
struct alignas(16) Operation {
    Combination sum_of;
    int kernel, out, onto, table, step;
    short factors;
    bool to_field, to_shared, is_for_sweep;  // As in a `Destination`.
};

// So many calls are decoded at once, each by its own thread. Their sweeps are factorised at once too, since one
// factorisation is a chain of divisions that no more threads could shorten.
enum { DECODED = 32 };
// The factors of a sweep with up to so many segments, on both axes together, are copied to shared memory.
__device__ inline int shared_segments() { return 4 + blockDim.x / 16; }

__device__ inline int gap_of(const Grid& grid) { return REACH * grid.pitch + SEGMENT; }
__device__ inline int stride_of(const Grid& grid) { return grid.rows * grid.pitch + gap_of(grid); }

__device__ __forceinline__ void decode(
    Operation& operation, const Instruction& instruction, const Term* terms, const real* now, int stride) {
    const auto evaluate = [&](const Term& term) { return weigh(now, term.one, term.dt, term.lag); };
    const Term* own = terms + instruction.terms;
    const int count = instruction.terms_end - instruction.terms;
    Combination& sum_of = operation.sum_of;
    operation.kernel = instruction.kernel, operation.table = instruction.table;
    operation.out = (int)instruction.out * (instruction.kernel == EXPORT ? 1 : stride);
    sum_of.operand = (int)instruction.operand * stride, operation.onto = (int)instruction.onto * stride;
    sum_of.whole = count > 0 ? evaluate(own[0]) : real(0), sum_of.split = count > 1 ? evaluate(own[1]) : real(0);
    sum_of.terms = count - 2;
#pragma unroll 1
    for (int k = 2; k < count; ++k) sum_of.weights[k - 2] = evaluate(own[k]), sum_of.offsets[k - 2] = (int)own[k].field * stride;
}

// The first of the run of sweeps, up to this one, that have its matrices.
__device__ __forceinline__ int first_alike(const Operation* operations, int own) {
    int first = own;
#pragma unroll 1
    for (int other = own - 1; other >= 0; --other) {
        const Operation& operation = operations[other];
        if (operation.kernel != SWEEP) continue;
        if (operation.table != operations[own].table || operation.sum_of.whole != operations[own].sum_of.whole) break;
        first = other;
    }
    return first;
}

// Whether the field is overwritten before it is read again, but as the operand of the `first` of these operations.
__device__ __forceinline__ bool is_overwritten(int field, const Operation* first, const Operation* end) {
#pragma unroll 1
    for (const Operation* operation = first; operation < end; ++operation) {
        bool is_read = (operation != first && operation->sum_of.operand == field) || operation->onto == field;
#pragma unroll 1
        for (int k = 0; k < operation->sum_of.terms; ++k) is_read |= operation->sum_of.offsets[k] == field;
        if (is_read || operation->kernel == EXPORT) return false;
        if (operation->out == field) return operation->kernel != PROJECT && operation->kernel != PROJECT_TRANSPOSED && operation->kernel != MULTIPLY;
    }
    return false;
}

// The stencil and the sweeps hand their result to each other in shared memory, if a field `fits` there.
__device__ __forceinline__ void choose_destination(Operation* operation, const Operation* end, bool fits) {
    const Operation* next = operation + 1;
    const auto can_share = [](const Operation* own) { return own->kernel == COMBINE || own->kernel == SWEEP; };
    operation->to_shared = fits && next < end && can_share(operation) && can_share(next) && next->sum_of.operand == operation->out;
    operation->is_for_sweep = operation->to_shared && next->kernel == SWEEP;
    operation->to_field = !(operation->to_shared && is_overwritten(operation->out, next, end));
}

// What the calls of a solve share. In registers it would spill, so it lies in shared memory.
struct alignas(16) Solve {
    // The jump integral's in the order of the matrices, then its transpose's. Without a mesh two of the four serve.
    Factor jump_factors[2 * 4];
    Grid grid;
    int has_mixed, has_seven_points;
};

__device__ inline index_t one_of(int which, index_t left, index_t right, index_t back_left, index_t back_right) {
    return which == 0 ? left : which == 1 ? right : which == 2 ? back_left : back_right;
}

// In a solve's scratch each factor is followed by that of the transpose. Each group of its rows has a span.
__device__ __forceinline__ Factor factor_of(const JumpPart& part, const Scratch& own, const Grid& grid, real* work, int* spans, int number) {
    const int transposed = number / 4, which = number % 4;
    const int count = which % 2 ? grid.pitch : grid.rows, mesh = part.mesh[which % 2], terms = part.terms;
    const int outputs = which < 2 && mesh ? mesh : count, inputs = which < 2 ? count : mesh, before = transposed * terms * outputs;
    work += one_of(which, own.left, own.right, own.back_left, own.back_right);
    spans += one_of(which, own.left_spans, own.right_spans, own.back_left_spans, own.back_right_spans);
    return {work + (index_t)before * (inputs + 1), (Span*)spans + before / GROUP, terms, outputs, inputs};
}

// Lays out a solve's fields, bands and jump factors in its scratch. What the transpose has follows its `part`'s own.
__device__ __forceinline__ void load_solve(
    const Place& place, const JumpPart& part, const Scratch& own, int field_count, const Solve& solve,
    const BandedMatrix* __restrict__ matrices, const Row* __restrict__ banded_rows, const real* __restrict__ weights,
    const real* __restrict__ data, real* work, int* spans) {
    const Grid grid = solve.grid;
    const int stride = stride_of(grid), gap = gap_of(grid), given = place.loaded_fields + 1;
    real* const fields = work + own.fields;
    for (int at = threadIdx.x; at < (field_count * stride + gap) / 2; at += blockDim.x) pairs(fields)[at] = {0, 0};
    const int size1 = part.mesh[0], size2 = part.mesh[1];
    int* const rows = spans + own.rows;
    for (int k = threadIdx.x; k < size1 + size2; k += blockDim.x) {
        rows[k] = Stages(k < size1 ? size1 : size2).row_of(k < size1 ? k : k - size1);
    }
    __syncthreads();  // The fields are cleared, and the order of the rows is known.
#pragma unroll 1
    for (int number = 0; number < (size1 ? place.operators : 0); ++number) {
        const Complex* multiplier = (const Complex*)(data + part.multiplier + number * size1 * (size2 + 2));
        pack_multiplier((Complex*)(work + own.multiplier + number * size1 * size2), multiplier, rows + size1, size1, size2);
    }
#pragma unroll 1
    for (int field = 0; field < given; ++field) {
        const real* values = data + place.initial + (index_t)field * grid.n1 * grid.n2;
        for_each(grid.n1, grid.n2, [&](int i, int j) { fields[gap + field * stride + i * grid.pitch + j] = values[i * grid.n2 + j]; });
    }
    pack_bands(work + own.down, work + own.across, data + place.axes[0].bands, data + place.axes[1].bands, place.intervals, grid);
#pragma unroll 1
    for (int number = 0; number < 4 * place.operators * place.jump_parts; ++number) {
        const BandedMatrix& matrix = matrices[part.matrices + number];
        if (!matrix.copies) continue;
        const int ahead = size1 ? columns_ahead(1) : columns_ahead(2);
        pack_factor(solve.jump_factors[number], banded_rows + matrix.rows, weights + place.weights, matrix.outputs, ahead);
    }
}

// `shared` has `room` numbers of scratch. They serve if they hold a panel with a tile for each thread: a smaller one
// leaves threads idle.
__device__ __forceinline__ void jump_in_block(
    real* out, const real* operand, int transposed, const Place& place, const JumpPart& part, const Scratch& scratch, const Solve& solve,
    const real* __restrict__ roots, const real* __restrict__ data, real* work, int* spans, Pair* shared, int room) {
    const int size1 = part.mesh[0], size2 = part.mesh[1], pitch = solve.grid.pitch;
    const bool fits = max(size1 ? room_for_panel(max(size1, size2)) : GROUP * pitch, GROUP * GROUP * (int)blockDim.x) <= room;
    Pair* const panel = fits ? shared : pairs(work + scratch.half);
    if (!fits) room = scratch.half_length;
    const Factor* const factors = solve.jump_factors + 4 * transposed;
    if (!size1) return transfer(pairs(out), factors[0], pairs(operand), factors[1], pairs(operand), -data[place.jump_loss], panel, room);
    const Circulant circulant = {
        (const Complex*)(work + scratch.multiplier + transposed * size1 * size2), (const Complex*)(roots + scratch.roots1),
        (const Complex*)(roots + scratch.roots2), spans + scratch.rows, (Complex*)(work + scratch.spectra), size1, size2};
    convolve(pairs(out), pairs(operand), pitch, -data[place.jump_loss], circulant, factors, panel, room);
}

// Block b runs this `slice` of the calls of solve b, whose jump integral is row b of `parts`.
// Between slices all of its state is in the scratch.
// The launch gives it shared memory for DECODED operations, a Solve, those factors, two pairs for each thread,
// and `room` numbers more. What one call hands to the next, or one axis of a sweep or a transfer to the other, stays there if it fits.
extern "C" __global__ __launch_bounds__(BLOCK, 2) void resident(
    const Place* __restrict__ places, const JumpPart* __restrict__ parts, const BandedMatrix* __restrict__ matrices,
    const Row* __restrict__ rows, const Task* __restrict__ tasks, const Scratch* __restrict__ scratches,
    const Call* __restrict__ calls, const Instruction* __restrict__ instructions, const Term* __restrict__ terms,
    const real* __restrict__ clocks, const real* __restrict__ roots, const real* __restrict__ weights, const real* __restrict__ data,
    real* work, int* spans, real* results, int room, int slice, int slices) {
    extern __shared__ Operation operations[];
    Solve& solve = *(Solve*)(operations + DECODED);
    Pair *const own_factors = (Pair*)(&solve + 1), *const ends = (Pair*)((Factors*)own_factors + shared_segments());
    const Place& place = places[blockIdx.x];
    const Task& task = tasks[blockIdx.x];
    const Scratch& scratch = scratches[blockIdx.x];
    const JumpPart& part = parts[blockIdx.x];
    const Grid grid = {(int)place.axes[0].count, (int)place.axes[1].count, padded(place.axes[0].count), padded(place.axes[1].count)};
    const int thread = threadIdx.x, segments1 = grid.rows / SEGMENT, segments = segments1 + grid.pitch / SEGMENT;
    real* const fields = work + scratch.fields + gap_of(grid);
    Pair* const half = pairs(work + scratch.half), *const own_half = ends + 2 * blockDim.x;
    // Then each thread has one tile at most, and the stencil finds finite numbers, with no weight, round the field.
    const bool field_fits = stride_of(grid) <= room && gap_of(grid) <= 4 * blockDim.x && grid.rows * grid.pitch <= 2 * SEGMENT * blockDim.x;
    bool is_shared = false;  // Whether the next call finds its operand in shared memory.

    for (int at = thread; at < 2 * blockDim.x + room / 2; at += blockDim.x) ends[at] = {0, 0};
    if (thread < 2 * 4) solve.jump_factors[thread] = factor_of(part, scratch, grid, work, spans, thread);
    if (thread == 0) solve.grid = grid, solve.has_mixed = solve.has_seven_points = 0;
    __syncthreads();  // The solve is described.
    if (slice == 0) load_solve(place, part, scratch, task.field_count, solve, matrices, rows, weights, data, work, spans);
    // A shear that removes the correlation leaves the mixed term zero, and then the stencil takes half as long.
#pragma unroll 1
    for (int axis = 0; axis < 2; ++axis) {
        const int n = place.axes[axis].count;
        for_each(place.intervals, 7 * n, [&](int interval, int k) {
            if (data[place.axes[axis].bands + (interval * BAND_ROWS + MIXED) * n + k] == 0) return;
            if (axis == 0) solve.has_mixed = 1;
            if (k < n) solve.has_seven_points = 1;
        });
    }

    const int length = task.calls_end - task.calls, share = (length + slices - 1) / slices;
    const int end = min((slice + 1) * share, length);
#pragma unroll 1
    for (int start = slice * share; start < end; start += DECODED) {
        const int count = min(end - start, (int)DECODED), own = thread % DECODED;
        int copied = -1;
        __syncthreads();  // The decoded calls are used up.
        if (thread < count) {
            const Call& call = calls[task.calls + start + thread];
            const real* now = clocks + (task.clock + call.step) * CLOCK_COLUMNS;
            decode(operations[thread], instructions[task.instructions + call.instruction], terms + task.terms, now, stride_of(grid));
            operations[thread].step = call.step;
        }
        __syncthreads();  // The calls are decoded.
        if (thread < count) choose_destination(operations + thread, operations + count, field_fits);
        if (thread < 2 * DECODED && own < count && operations[own].kernel == SWEEP) {  // A warp for each axis.
            const bool is_second = thread >= DECODED;
            const int first = first_alike(operations, own), n = is_second ? grid.n2 : grid.n1;
            const real* bands = data + place.axes[is_second].bands + operations[own].table * BAND_ROWS * n;
            Factors* factors = (Factors*)(work + scratch.factors) + first * segments + is_second * segments1;
            if (!is_second) operations[own].factors = first;
            if (first == own) factorise(factors, bands, n, operations[own].sum_of.whole);
        }
#pragma unroll 1
        for (const Operation* operation = operations; operation < operations + count; ++operation) {
            __syncthreads();  // Between calls.
            const int kernel = operation->kernel, table = operation->table;
            real *out = fields + operation->out, *operand = fields + operation->sum_of.operand;
            const Destination destination = {pairs(out), own_half, operation->to_field, operation->to_shared, operation->is_for_sweep};
            const bool was_shared = is_shared;
            is_shared = destination.to_shared;
            if (kernel == COMBINE) {
                const real *down = work + scratch.down + table * ROW_WEIGHTS * (grid.rows + 2 * REACH);
                const real *across = work + scratch.across + table * BAND_ROWS * grid.pitch;
                const int mixed_reach = solve.has_mixed * (2 + solve.has_seven_points);
                combine_in_block(destination, was_shared ? own_half : pairs(operand), fields, operation->sum_of, down, across, mixed_reach, grid);
            } else if (kernel == SWEEP) {
                const Factors* factors = (const Factors*)(work + scratch.factors) + operation->factors * segments;
                if (segments <= shared_segments()) {  // Every warp reads all of them.
                    if (operation->factors != copied) {
                        for (int at = thread; at < segments * sizeof(Factors) / sizeof(Pair); at += blockDim.x) own_factors[at] = ((const Pair*)factors)[at];
                        __syncthreads();  // The factors are copied.
                    }
                    factors = (const Factors*)own_factors, copied = operation->factors;
                }
                Pair* const between = field_fits ? own_half : half;
                solve_lines<true>({between}, was_shared ? own_half : pairs(operand), was_shared, nullptr, false, factors + segments1, grid, ends);
                __syncthreads();  // The rows are solved.
                solve_lines<false>(destination, between, true, pairs(fields + operation->onto), operation->onto >= 0, factors, grid, ends);
            } else if (kernel == JUMP) {
                jump_in_block(out, operand, table, place, part, scratch, solve, roots, data, work, spans, ends, 4 * blockDim.x + room);
            } else if (kernel == ALONG) {
                const BandedMatrix& matrix = matrices[place.matrices + table];
                along_in_block(out, operand, rows + matrix.rows, weights + place.weights, matrix.copies, matrix.axis, grid);
            } else if (kernel == MULTIPLY) {
                multiply_in_block(out, operation->sum_of.whole, operand, fields + operation->onto, grid);
            } else if (kernel == EXPORT) {
                const int height = place.axes[0].window_count, width = place.axes[1].window_count;
                const real* window = operand + place.axes[0].window * grid.pitch + place.axes[1].window;
                real* result = results + task.results + (index_t)operation->out * height * width;
                for_each(height, width, [&](int i, int j) { result[i * width + j] = window[i * grid.pitch + j]; });
            } else {
                const Obstacle obstacle = {data + place.obstacle, clocks + (task.clock + operation->step) * CLOCK_COLUMNS, grid.n1, grid.n2, 1, 0};
                if (kernel == PROJECT) project_in_block(out, operand, operation->onto < 0 ? nullptr : fields + operation->onto, obstacle, grid);
                else if (kernel == PROJECT_TRANSPOSED) project_transposed_in_block(out, operand, fields + operation->onto, obstacle, grid);
                else for_each(grid.n1, grid.n2, [&](int i, int j) {
                    out[i * grid.pitch + j] = maximum_at(operand + i * grid.pitch + j, grid.pitch, obstacle, i, j);
                });
            }
        }
    }
}
