// Products with banded factors, within one block. A thread multiplies GROUP rows of a factor by GROUP vectors.

enum { GROUP = 4 };

// The rows of a group share a span of columns: its first, and its length, which is even. Their weights
// lie column by column. `outputs` and `inputs` are padded.
struct Factor {
    real* weights;
    int* spans;
    int terms, outputs, inputs;

    // The spare column moves each group's weights to other banks than its neighbours'.
    __device__ index_t start_of(int group) const { return (index_t)group * GROUP * (inputs + 1); }
};

// From `dense`, of shape (terms, outputs, inputs) before padding. `spans` has room for those of the rows as well.
__device__ __forceinline__ void pack_factor(const Factor& factor, const real* dense, int outputs, int inputs) {
    int* const of_rows = factor.spans + 2 * factor.terms * factor.outputs / GROUP;
    for_each(factor.terms, factor.outputs, [&](int term, int row) {
        int first = factor.inputs, end = 0;
#pragma unroll 8
        for (int k = 0; k < (row < outputs ? inputs : 0); ++k) {
            if (dense[((index_t)term * outputs + row) * inputs + k] != 0) first = min(first, k), end = k + 1;
        }
        int* span = of_rows + 2 * (term * factor.outputs + row);
        span[0] = first, span[1] = end;
    });
    __syncthreads();  // The rows' spans are known.
    for_each(factor.terms, factor.outputs, [&](int term, int row) {
        const int group = (term * factor.outputs + row) / GROUP, *span = of_rows + 2 * GROUP * group;
        int first = factor.inputs, end = 0;
#pragma unroll
        for (int r = 0; r < GROUP; ++r) first = min(first, span[2 * r]), end = max(end, span[2 * r + 1]);
        const int count = (max(end - first, 0) + 1) & -2;
        first = min(first, factor.inputs - count);
        if (row % GROUP == 0) factor.spans[2 * group] = first, factor.spans[2 * group + 1] = count;
        real* weight = factor.weights + factor.start_of(group) + row % GROUP;
#pragma unroll 4
        for (int k = 0; k < count; ++k) {
            const bool is_given = row < outputs && first + k < inputs;
            weight[GROUP * k] = is_given ? dense[((index_t)term * outputs + row) * inputs + first + k] : real(0);
        }
    });
}

// For each of GROUP vectors, the results of a group of rows.
typedef Pair Tile[GROUP][2];

// The vectors are columns of `source`, two from each half of its rows, so that both loads are coalesced.
__device__ inline int vector_of(int column, int v, int vectors) { return 2 * column + v / 2 * (vectors / 2) + v % 2; }

__device__ __forceinline__ void add_products(Tile& sum, const Factor& factor, int group, const Pair* source, int column, int vectors) {
    const int first = factor.spans[2 * group], count = factor.spans[2 * group + 1], stride = vectors / 2;
    const Pair* weights = pairs(factor.weights + factor.start_of(group));
    Strided<const Pair> entries(source + first * stride + column, stride / 2);
#pragma unroll 1
    for (const Pair* const end = weights + 2 * count; weights != end; weights += 4) {
#pragma unroll
        for (int k = 0; k < 2; ++k) {  // With more columns at once the registers spill.
            const Pair low = *entries.next(), high = *entries.next();
            const real entry[GROUP] = {low.x, low.y, high.x, high.y};
#pragma unroll
            for (int v = 0; v < GROUP; ++v) {
                sum[v][0] = sum[v][0] + weights[2 * k] * entry[v], sum[v][1] = sum[v][1] + weights[2 * k + 1] * entry[v];
            }
        }
    }
}

// out = weight * onto + the sum over the terms of left source right'. `half` has `room` numbers of scratch.
//
// It goes by panels of so many rows that each thread has one tile of them, which stays in registers for all the terms.
// Each product is stored transposed, so the second runs as the first does.
__device__ __forceinline__ void transfer(
    Pair* out, const Factor& left, const Pair* source, const Factor& right, const Pair* onto, real weight, Pair* half, int room) {
    const int groups = right.outputs / GROUP, thread = threadIdx.x;
    const int height = GROUP * max(min(small_quotient(blockDim.x, groups), quotient(room, GROUP * right.inputs)), 1);
#pragma unroll 1
    for (int top = 0, first = 0; top < left.outputs;) {
        const int rows = min(height, left.outputs - top), group = small_quotient(first + thread, rows / GROUP);
        const int column = first + thread - group * (rows / GROUP);
        Tile sum = {};
#pragma unroll 1
        for (int term = 0; term < left.terms; ++term) {
            for_each(rows / GROUP, right.inputs / GROUP, [&](int own, int of_source) {
                Tile part = {};
                add_products(part, left, (term * left.outputs + top) / GROUP + own, source, of_source, right.inputs);
#pragma unroll
                for (int v = 0; v < GROUP; ++v) {
                    Pair* at = half + vector_of(of_source, v, right.inputs) * (rows / 2) + 2 * own;
                    at[0] = part[v][0], at[1] = part[v][1];
                }
            });
            __syncthreads();  // The half product is written.
            if (group < groups) add_products(sum, right, term * groups + group, half, column, rows);
            __syncthreads();  // The half product is used up.
        }
        if (group < groups) {
            int places[GROUP];
#pragma unroll
            for (int v = 0; v < GROUP; ++v) {
                places[v] = (top + vector_of(column, v, rows)) * (right.outputs / 2) + 2 * group;
                if (onto) sum[v][0] = sum[v][0] + onto[places[v]] * weight, sum[v][1] = sum[v][1] + onto[places[v] + 1] * weight;
            }
#pragma unroll
            for (int v = 0; v < GROUP; ++v) out[places[v]] = sum[v][0], out[places[v] + 1] = sum[v][1];
        }
        first += blockDim.x;  // A row may have more groups than the block has threads.
        if (first >= groups * (rows / GROUP)) first = 0, top += height;
    }
}
