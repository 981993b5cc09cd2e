// The stencil within one block. A thread takes SEGMENT rows of two columns, and reads each row of them once.

// Along the first axis the weights with which a row enters its neighbours' sums lie together: those of A, L and M, in
// that order, and for two rows of padding at each end too. Along the second axis each band is a row, as it is given.
enum { ROW_WEIGHTS = BAND_ROWS + 1, OF_SPLIT = 5, OF_MIXED = 8 };

__device__ __forceinline__ void pack_bands(
    real* down, real* across, const real* bands1, const real* bands2, int intervals, const Grid& grid) {
    for_each(intervals * ROW_WEIGHTS, grid.rows + 4, [&](int item, int row) {
        const int interval = quotient(item, ROW_WEIGHTS), k = item - interval * ROW_WEIGHTS;
        const int d = k < OF_SPLIT ? k : k < OF_MIXED ? k - OF_SPLIT + 1 : k - OF_MIXED, i = row - d;
        const int band = interval * BAND_ROWS + (k < OF_SPLIT ? OWN : k < OF_MIXED ? SPLIT - 1 : MIXED) + d;
        const bool is_given = k < BAND_ROWS && i >= 0 && i < grid.n1;
        down[(interval * (grid.rows + 4) + row) * ROW_WEIGHTS + k] = is_given ? bands1[band * grid.n1 + i] : real(0);
    });
    for_each(intervals * BAND_ROWS, grid.pitch, [&](int band, int j) {
        across[band * grid.pitch + j] = j < grid.n2 ? bands2[band * grid.n2 + j] : real(0);
    });
}

// sum += (whole * (A1 + A2 + M) + split * (L1 + L2)) on a tile. The pointers are to its first node, row and column.
template <bool has_mixed, bool has_split>
__device__ __forceinline__ void add_differences(
    Pair (&sum)[SEGMENT], const Pair* corner, const real* down, const Pair* across, int stride, real whole, real split) {
    Pair own[5], mixed[5];
    Strided<const Pair> of_own(across + OWN * stride, stride), of_split(across + SPLIT * stride, stride);
    Strided<const Pair> of_mixed(across + MIXED * stride, stride), lines(corner - 2 * stride, stride);
#pragma unroll
    for (int e = 0; e < 5; ++e) {
        own[e] = *of_own.next() * whole;
        if (has_split && e % 4) own[e] = own[e] + *of_split.next() * split;
        if (has_mixed) mixed[e] = *of_mixed.next() * whole;
    }
#pragma unroll
    for (int row = -2; row < SEGMENT + 2; ++row) {
        const Pair *line = lines.next(), left = line[-1], centre = line[0], right = line[1];
        const real value[6] = {left.x, left.y, centre.x, centre.y, right.x, right.y};
        const auto along_row = [&](const Pair (&weight)[5], Pair total) {
#pragma unroll
            for (int e = 0; e < 5; ++e) total = {total.x + weight[e].x * value[e], total.y + weight[e].y * value[e + 1]};
            return total;
        };
        if (row >= 0 && row < SEGMENT) sum[row] = along_row(own, sum[row]);
        const Pair slope = has_mixed ? along_row(mixed, {0, 0}) : Pair{0, 0};
        real weight[ROW_WEIGHTS];
        load_in_pairs(weight, down + (row + 2) * ROW_WEIGHTS);
#pragma unroll
        for (int d = 0; d < 5; ++d) {
            const int i = row + 2 - d;
            if (i < 0 || i >= SEGMENT) continue;
            if (has_split && d % 4) sum[i] = sum[i] + centre * (whole * weight[d] + split * weight[OF_SPLIT + d - 1]);
            else sum[i] = sum[i] + centre * whole * weight[d];
            if (has_mixed) sum[i] = sum[i] + slope * weight[OF_MIXED + d];
        }
    }
}

// The arguments of Workspace.combine, with its fields as offsets. An absent one is negative.
struct Combination {
    real whole, split, weights[MOST_TERMS];
    int offsets[MOST_TERMS], terms, operand;
};

// `operand` may be in shared memory.
__device__ __forceinline__ void combine_in_block(
    const Destination& out, const Pair* operand, const real* fields, const Combination& sum_of, const real* down,
    const real* across, bool has_mixed, const Grid& grid) {
    const int stride = grid.pitch / 2, tiles = grid.rows / SEGMENT * stride;
#pragma unroll 1
    for (int first = 0; first < tiles; first += blockDim.x) {
        const int tile = min(first + (int)threadIdx.x, tiles - 1), segment = small_quotient(tile, stride);
        const int column = tile - segment * stride, top = segment * SEGMENT * stride;
        const bool has_tile = first + threadIdx.x < tiles;
        Pair sum[SEGMENT] = {};
#pragma unroll 1
        for (int k = 0; k < (has_tile ? sum_of.terms : 0); ++k) {
            Strided<const Pair> field(pairs(fields + sum_of.offsets[k]) + top + column, stride);
            const real weight = sum_of.weights[k];
#pragma unroll
            for (int i = 0; i < SEGMENT; ++i) sum[i] = sum[i] + *field.next() * weight;
        }
        if (has_tile && sum_of.operand >= 0) {
            const Pair *nodes = operand + top + column, *columns = pairs(across) + column;
            const real *rows = down + segment * SEGMENT * ROW_WEIGHTS, whole = sum_of.whole, split = sum_of.split;
            if (has_mixed && split != 0) add_differences<true, true>(sum, nodes, rows, columns, stride, whole, split);
            else if (has_mixed) add_differences<true, false>(sum, nodes, rows, columns, stride, whole, split);
            else if (split != 0) add_differences<false, true>(sum, nodes, rows, columns, stride, whole, split);
            else add_differences<false, false>(sum, nodes, rows, columns, stride, whole, split);
        }
        if (out.to_shared) __syncthreads();  // The operand is read.
        if (has_tile) out.store(sum, top, column, grid);
    }
}
