// Products with banded factors, within one block. A thread multiplies GROUP rows of a factor by one or two pairs of columns.

enum { GROUP = 4 };

struct alignas(8) Span {
    int first, count;
};

// The rows of a group share a span of columns, and their weights lie column by column. `outputs` and `inputs` are padded.
struct Factor {
    real* weights;
    Span* spans;
    int terms, outputs, inputs;

    // The spare column moves each group's weights to other banks than its neighbours'.
    __device__ real* weights_of(int group) const { return weights + (index_t)group * (GROUP * (inputs + 1)); }
};

// The prefetch depth of `add_products`, in columns of a factor. The registers limit it.
__device__ constexpr int columns_ahead(int width) { return width == 1 ? 4 : 2; }

// From the `rows` of its terms, each of which has so many `outputs` before padding. The spans become multiples of `ahead`.
__device__ __forceinline__ void pack_factor(
    const Factor& factor, const Row* __restrict__ rows, const real* __restrict__ weights, int outputs, int ahead) {
    for_each(factor.terms, factor.outputs, [&](int term, int output) {
        const int group = (term * factor.outputs + output) / GROUP;
        int first = factor.inputs, end = 0;
        Row own = {0, 0, 0};
#pragma unroll
        for (int r = 0; r < GROUP; ++r) {
            const int other = (output & -GROUP) + r;
            const Row row = other < outputs ? rows[term * outputs + other] : Row{0, 0, 0};
            if (row.count) first = min(first, (int)row.first), end = max(end, row.first + row.count);
            if (other == output) own = row;
        }
        const int count = (max(end - first, 1) + ahead - 1) & -ahead;
        first = min(first, factor.inputs - count);
        if (output % GROUP == 0) factor.spans[group] = {first, count};
        real* weight = factor.weights_of(group) + output % GROUP;
#pragma unroll 4
        for (int k = 0; k < count; ++k) {
            const int within = first + k - own.first;
            weight[GROUP * k] = within >= 0 && within < own.count ? weights[own.start + within] : real(0);
        }
    });
}

// sum += a group of rows times `width` pairs of columns of `source`, whose rows are `stride` apart. A second pair lies half
// a row from the first, so that both loads are coalesced.
template <int width>
__device__ __forceinline__ void add_products(Pair (&sum)[width][GROUP], const Factor& factor, int group, const Pair* source, int stride) {
    constexpr int ahead = columns_ahead(width);
    const Span span = factor.spans[group];
    const Pair *next = pairs(factor.weights_of(group)), *const last = next + GROUP / 2 * (span.count - ahead);
    Strided<const Pair> row(source + span.first * stride, stride / width);
    Pair entries[ahead][width], weights[ahead][GROUP / 2];
    const auto load = [&](int k) {
#pragma unroll
        for (int r = 0; r < GROUP / 2; ++r) weights[k][r] = next[GROUP / 2 * k + r];
#pragma unroll
        for (int v = 0; v < width; ++v) entries[k][v] = *row.next();
    };
    const auto add = [&](int k) {
#pragma unroll
        for (int n = 0; n < width * GROUP; ++n) {
            const int v = n / GROUP, r = n % GROUP;
            sum[v][r] = sum[v][r] + entries[k][v] * (r % 2 ? weights[k][r / 2].y : weights[k][r / 2].x);
        }
    };
#pragma unroll
    for (int k = 0; k < ahead; ++k) load(k);
#pragma unroll 1
    while (next != last) {
        next += GROUP / 2 * ahead;
#pragma unroll
        for (int k = 0; k < ahead; ++k) add(k), load(k);
    }
#pragma unroll
    for (int k = 0; k < ahead; ++k) add(k);
}

// Rows 2 * pair and 2 * pair + 1 of column v of a 4 x 4 tile.
__device__ inline Pair from_column(const Pair (&tile)[2][GROUP], int v, int pair) {
    const Pair top = tile[v / 2][2 * pair], bottom = tile[v / 2][2 * pair + 1];
    return v % 2 ? Pair{top.y, bottom.y} : Pair{top.x, bottom.x};
}

// Where column v of a tile lies in a matrix of `vectors` columns: a tile has a pair from each half.
__device__ inline int vector_of(int column, int v, int vectors) { return 2 * column + v / 2 * (vectors / 2) + v % 2; }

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
        Pair sum[2][GROUP] = {};
#pragma unroll 1
        for (int term = 0; term < left.terms; ++term) {
            for_each_of_few(rows / GROUP, right.inputs / GROUP, [&](int own, int of_source) {
                Pair part[2][GROUP] = {};
                add_products(part, left, (term * left.outputs + top) / GROUP + own, source + of_source, right.inputs / 2);
#pragma unroll
                for (int v = 0; v < GROUP; ++v) {
                    Pair* at = half + vector_of(of_source, v, right.inputs) * (rows / 2) + 2 * own;
                    at[0] = from_column(part, v, 0), at[1] = from_column(part, v, 1);
                }
            });
            __syncthreads();  // The half product is written.
            if (group < groups) add_products(sum, right, term * groups + group, half + column, rows / 2);
            __syncthreads();  // The half product is used up.
        }
        if (group < groups) {
            int places[GROUP];
            Pair results[GROUP][2];
#pragma unroll
            for (int v = 0; v < GROUP; ++v) {
                places[v] = (top + vector_of(column, v, rows)) * (right.outputs / 2) + 2 * group;
                results[v][0] = from_column(sum, v, 0) + onto[places[v]] * weight;
                results[v][1] = from_column(sum, v, 1) + onto[places[v] + 1] * weight;
            }
#pragma unroll
            for (int v = 0; v < GROUP; ++v) out[places[v]] = results[v][0], out[places[v] + 1] = results[v][1];
        }
        first += blockDim.x;  // A row may have more groups than the block has threads.
        if (first >= groups * (rows / GROUP)) first = 0, top += height;
    }
}
