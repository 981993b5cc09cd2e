// The stencil within one block. A thread takes SEGMENT rows of two columns, and reads each row of them once.

// Along the first axis the weights with which a row enters its neighbours' sums lie together: those of A, L and M, in
// that order, and for REACH rows of padding at each end too. Along the second axis each band is a row, as it is given.
enum { ROW_WEIGHTS = BAND_ROWS + 1, OF_SPLIT = 5, OF_MIXED = 8 };

__device__ __forceinline__ void pack_bands(
    real* down, real* across, const real* bands1, const real* bands2, int intervals, const Grid& grid) {
    for_each(intervals * ROW_WEIGHTS, grid.rows + 2 * REACH, [&](int item, int row) {
        const int interval = quotient(item, ROW_WEIGHTS), k = item - interval * ROW_WEIGHTS;
        const int away = k - (k < OF_SPLIT ? 2 : k < OF_MIXED ? OF_SPLIT + 1 : OF_MIXED + 3), i = row - REACH - away;
        const int band = interval * BAND_ROWS + (k < OF_SPLIT ? OWN + 2 : k < OF_MIXED ? SPLIT + 1 : MIXED + 3) + away;
        const bool is_given = k < BAND_ROWS && i >= 0 && i < grid.n1;
        down[(interval * (grid.rows + 2 * REACH) + row) * ROW_WEIGHTS + k] = is_given ? bands1[band * grid.n1 + i] : real(0);
    });
    for_each(intervals * BAND_ROWS, grid.pitch, [&](int band, int j) {
        across[band * grid.pitch + j] = j < grid.n2 ? bands2[band * grid.n2 + j] : real(0);
    });
}

// sum += (whole * (A1 + A2 + M) + split * (L1 + L2)) on a tile. The pointers are to its first node, row and column.
// The mixed term reaches `mixed_reach` nodes each way: 2, or 0 if there is none. With 3, it alone is added.
template <int mixed_reach, bool has_split>
__device__ __forceinline__ void add_differences(
    Pair (&sum)[SEGMENT], const Pair* corner, const real* down, const Pair* across, int stride, real whole, real split) {
    constexpr bool has_own = mixed_reach < 3;
    constexpr int reach = has_own ? 2 : 3;
    Pair own[2 * reach + 1], mixed[2 * reach + 1];
    Strided<const Pair> of_own(across + OWN * stride, stride), of_split(across + SPLIT * stride, stride);
    Strided<const Pair> of_mixed(across + (MIXED + 3 - reach) * stride, stride), lines(corner - reach * stride, stride);
#pragma unroll
    for (int e = 0; e <= 2 * reach; ++e) {
        if (has_own) own[e] = *of_own.next() * whole;
        if (has_split && e % 4) own[e] = own[e] + *of_split.next() * split;
        if (mixed_reach) mixed[e] = *of_mixed.next() * whole;
    }
#pragma unroll
    for (int row = -reach; row < SEGMENT + reach; ++row) {
        const Pair *line = lines.next(), left = line[-1], centre = line[0], right = line[1];
        const real first = reach > 2 ? line[-2].y : real(0), last = reach > 2 ? line[2].x : real(0);
        const real value[8] = {first, left.x, left.y, centre.x, centre.y, right.x, right.y, last};
        const auto along_row = [&](const Pair* weight, int nodes, Pair total) {
#pragma unroll
            for (int e = 0; e <= 2 * nodes; ++e) {
                total = {total.x + weight[e].x * value[3 - nodes + e], total.y + weight[e].y * value[4 - nodes + e]};
            }
            return total;
        };
        if (has_own && row >= 0 && row < SEGMENT) sum[row] = along_row(own, 2, sum[row]);
        const Pair slope = mixed_reach ? along_row(mixed, reach, {0, 0}) : Pair{0, 0};
        real weight[ROW_WEIGHTS];
        load_in_pairs(weight, down + (row + REACH) * ROW_WEIGHTS);
#pragma unroll
        for (int away = -reach; away <= reach; ++away) {
            const int i = row - away, d = away + 2;
            if (i < 0 || i >= SEGMENT) continue;
            if (has_split && d % 4) sum[i] = sum[i] + centre * (whole * weight[d] + split * weight[OF_SPLIT + d - 1]);
            else if (has_own) sum[i] = sum[i] + centre * whole * weight[d];
            if (mixed_reach) sum[i] = sum[i] + slope * weight[OF_MIXED + 3 + away];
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
    const real* across, int mixed_reach, const Grid& grid) {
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
            // On seven points M has a pass of its own, since with the rest it would spill registers.
            if (mixed_reach == 3) add_differences<3, false>(sum, nodes, rows, columns, stride, whole, split);
            if (mixed_reach == 2 && split != 0) add_differences<2, true>(sum, nodes, rows, columns, stride, whole, split);
            else if (mixed_reach == 2) add_differences<2, false>(sum, nodes, rows, columns, stride, whole, split);
            else if (split != 0) add_differences<0, true>(sum, nodes, rows, columns, stride, whole, split);
            else add_differences<0, false>(sum, nodes, rows, columns, stride, whole, split);
        }
        if (out.to_shared) __syncthreads();  // The operand is read.
        if (has_tile) out.store(sum, top, column, grid);
    }
}
