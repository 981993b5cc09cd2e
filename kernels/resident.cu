// One block runs one solve's whole recorded program, so one launch holds solves of any shapes.
//
// A block reads what its own threads wrote, so nothing that it writes may be marked __restrict__:
// that would let reads go through the cache that does not see writes.

// These mirror merton_gpu/backends/program.py.
enum { COMBINE = 0, SWEEP = 1, JUMP = 2, PROJECT = 3, MAXIMUM = 4, REMAP = 5, EXPORT = 6 };
struct Instruction { index_t kernel, out, operand, onto, table, stage, terms, terms_end; };
struct Term { real one, dt, lag; index_t field; };
struct Call { index_t instruction, step; };

// Offsets into `data` and `indices`, as in merton_gpu/space/assembly.py.
struct Place {
    index_t count1, count2, mesh1, mesh2, terms, intervals, loaded_fields, remaps, entries, ridge;
    index_t multiplier, nodes1, nodes2, bands1, bands2, initial, loaded, jump_loss;
    index_t left, right, back_left, back_right, obstacle, amounts, growth, weights, starts, sources;
};

// Offsets into everything else, as in merton_gpu/backends/cuda/resident.py.
struct Task {
    index_t calls, calls_end, instructions, terms, clock, clock_stride, roots1, roots2, field_count;
    index_t mesh, fields, factors, half, packed, spans, results;
};

__device__ inline real evaluate(const Term& term, const real* now) { return weigh(now, term.one, term.dt, term.lag); }

__device__ __forceinline__ void combine_in_block(
    real* out, const real* operand, const real* fields, const Term* terms, int count, const real* now,
    const real* bands1, const real* bands2, int n1, int n2) {
    const real whole = evaluate(terms[0], now), split = evaluate(terms[1], now);
    for (int node = threadIdx.x; node < n1 * n2; node += BLOCK) {
        real sum = 0;
#pragma unroll 1
        for (int k = 2; k < count; ++k) sum += evaluate(terms[k], now) * fields[terms[k].field * (n1 * n2) + node];
        if (operand) sum += differences(operand + node, bands1, bands2, node / n2, node % n2, n1, n2, whole, split);
        out[node] = sum;
    }
}

// The four factors of the jump integral, in the order of `Place`, as they lie in a task's scratch.
__device__ __forceinline__ Factor factor_of(const Place& place, real* packed, int* spans, int which) {
    Factor factor = {packed, spans, 0, 0, 0};
#pragma unroll 1
    for (int k = 0; k <= which; ++k) {
        factor.weights += (index_t)factor.terms * factor.outputs * factor.inputs;
        factor.spans += 2 * factor.terms * factor.outputs;
        const int count = k % 2 ? place.count2 : place.count1, mesh = k % 2 ? place.mesh2 : place.mesh1;
        factor.terms = place.terms;
        factor.outputs = k < 2 && mesh ? mesh : count;
        factor.inputs = k < 2 ? count : mesh;
    }
    return factor;
}

extern "C" __global__ __launch_bounds__(BLOCK, 2) void resident(
    const Place* __restrict__ places, const Task* __restrict__ tasks, const Call* __restrict__ calls,
    const Instruction* __restrict__ instructions, const Term* __restrict__ terms, const real* __restrict__ clocks,
    const real* __restrict__ roots, const int* __restrict__ indices, const real* __restrict__ data,
    real* work, int* spans, real* results) {
    __shared__ Tile tile;
    const Place& place = places[blockIdx.x];
    const Task& task = tasks[blockIdx.x];
    const int n1 = place.count1, n2 = place.count2, nodes = n1 * n2;
    real* const fields = work + task.fields;

    for (int node = threadIdx.x; node < nodes; node += BLOCK) {
        fields[node] = data[place.initial + node];
#pragma unroll 1
        for (index_t field = 1; field < task.field_count; ++field) {
            fields[field * nodes + node] = field <= place.loaded_fields ? data[place.loaded + (field - 1) * nodes + node] : real(0);
        }
    }
#pragma unroll 1
    for (int which = 0; which < (place.mesh1 ? 4 : 2); ++which) {
        const index_t dense = which == 0 ? place.left : which == 1 ? place.right : which == 2 ? place.back_left : place.back_right;
        pack_factor(factor_of(place, work + task.packed, spans + task.spans, which), data + dense);
    }

    int factorised_interval = -1;
    real factorised_for = 0;
#pragma unroll 1
    for (index_t position = task.calls; position < task.calls_end; ++position) {
        __syncthreads();  // Between instructions.
        const Instruction& instruction = instructions[task.instructions + calls[position].instruction];
        const Term* own = terms + task.terms + instruction.terms;
        const real* now = clocks + task.clock + calls[position].step * task.clock_stride;
        const int table = instruction.table;
        const real *bands1 = data + place.bands1 + table * BAND_ROWS * n1, *bands2 = data + place.bands2 + table * BAND_ROWS * n2;
        real* out = fields + instruction.out * nodes;
        real* operand = instruction.operand < 0 ? nullptr : fields + instruction.operand * nodes;
        const real* onto = instruction.onto < 0 ? nullptr : fields + instruction.onto * nodes;

        if (instruction.kernel == COMBINE) {
            combine_in_block(out, operand, fields, own, instruction.terms_end - instruction.terms, now, bands1, bands2, n1, n2);
        } else if (instruction.kernel == SWEEP) {
            real *factors1 = work + task.factors, *factors2 = factors1 + 3 * n1;
            const real weight = evaluate(own[0], now);
            if (table != factorised_interval || weight != factorised_for) {
                // In two warps, so that both run at once.
                if (threadIdx.x == 0 || threadIdx.x == 32) {
                    const bool first = threadIdx.x == 0;
                    factorise(first ? factors1 : factors2, first ? bands1 : bands2, first ? n1 : n2, weight);
                }
                factorised_interval = table, factorised_for = weight;
            }
            solve_lines<true>(out, operand, nullptr, factors2, n1, n2, tile);
            solve_lines<false>(out, out, onto, factors1, n2, n1, tile);
        } else if (instruction.kernel == JUMP) {
            // With a mesh the first transfer leads there and a second back; without, the first is all.
            real* mesh = work + task.mesh;
            const int last = place.mesh1 ? 2 : 0;
#pragma unroll 1
            for (int which = 0; which <= last; which += 2) {
                const real* source = operand;
                if (which) {
                    source = convolve(mesh, place.mesh1, place.mesh2, data + place.multiplier, roots + task.roots1, roots + task.roots2);
                }
                const Factor left = factor_of(place, work + task.packed, spans + task.spans, which);
                const Factor right = factor_of(place, work + task.packed, spans + task.spans, which + 1);
                const real* lost = which == last ? operand : nullptr;
                transfer(which == last ? out : mesh, left, source, right, lost, -data[place.jump_loss], work + task.half);
            }
        } else if (instruction.kernel == REMAP) {
            const int *starts = indices + place.starts + (index_t)table * nodes, *sources = indices + place.sources;
            for (int node = threadIdx.x; node < nodes; node += BLOCK) {
                real sum = 0;
#pragma unroll 1
                for (int k = starts[node]; k < starts[node + 1]; ++k) sum += data[place.weights + k] * operand[sources[k]];
                out[node] = sum;
            }
        } else {
            const Obstacle obstacle = {data + place.obstacle, now, n1, n2};
            for (int node = threadIdx.x; node < nodes; node += BLOCK) {
                if (instruction.kernel == PROJECT) project_at(out + node, operand + node, onto ? onto[node] : real(0), obstacle, node / n2, node % n2);
                if (instruction.kernel == MAXIMUM) out[node] = maximum_at(operand + node, obstacle, node / n2, node % n2);
                if (instruction.kernel == EXPORT) results[task.results + instruction.out * nodes + node] = operand[node];
            }
        }
    }
}
