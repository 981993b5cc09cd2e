// What acts node by node within one block. A thread takes a few rows of one column, and loads them all before it stores.

__device__ __forceinline__ void project_in_block(
    real* value, real* multiplier, const real* jump, const Obstacle& obstacle, const Grid& grid) {
    for_each(grid.rows / SEGMENT, grid.n2, [&](int segment, int j) {
        const int top = segment * SEGMENT, corner = top * grid.pitch + j;
        real values[SEGMENT], multipliers[SEGMENT], jumps[SEGMENT] = {};
#pragma unroll
        for (int k = 0; k < SEGMENT; ++k) {
            const int node = corner + k * grid.pitch;
            values[k] = value[node], multipliers[k] = multiplier[node];
            if (jump) jumps[k] = jump[node];
        }
        const Projection projection(obstacle, j);
#pragma unroll
        for (int k = 0; k < SEGMENT; ++k) projection.apply(values[k], multipliers[k], jumps[k], min(top + k, grid.n1 - 1));
#pragma unroll
        for (int k = 0; k < SEGMENT; ++k) {
            const int node = corner + k * grid.pitch;
            if (top + k < grid.n1) value[node] = values[k], multiplier[node] = multipliers[k];
        }
    });
}

__device__ __forceinline__ void project_transposed_in_block(
    real* value, real* multiplier, const real* lifted, const Obstacle& obstacle, const Grid& grid) {
    for_each(grid.rows / SEGMENT, grid.n2, [&](int segment, int j) {
        const Projection projection(obstacle, j);
#pragma unroll 2  // More would spill registers.
        for (int k = 0; k < SEGMENT; ++k) {  // The padding stays zero.
            const int node = (segment * SEGMENT + k) * grid.pitch + j;
            real own = value[node], source = multiplier[node];
            projection.apply_transposed(own, source, lifted[node]);
            value[node] = own, multiplier[node] = source;
        }
    });
}

__device__ __forceinline__ void multiply_in_block(real* out, real weight, const real* first, const real* second, const Grid& grid) {
    for_each(grid.rows / SEGMENT, grid.pitch, [&](int segment, int j) {
        const int corner = segment * SEGMENT * grid.pitch + j;
        real sums[SEGMENT];
#pragma unroll
        for (int k = 0, node = corner; k < SEGMENT; ++k, node += grid.pitch) sums[k] = out[node] + weight * first[node] * second[node];
#pragma unroll
        for (int k = 0; k < SEGMENT; ++k) out[corner + k * grid.pitch] = sums[k];
    });
}

__device__ __forceinline__ void along_in_block(
    real* out, const real* operand, const Row* __restrict__ rows, const real* __restrict__ weights, int copies, int axis,
    const Grid& grid) {
    const int stride = axis == 0 ? grid.pitch : 1;
    for_each(grid.rows / SEGMENT, grid.n2, [&](int segment, int j) {
        const int top = segment * SEGMENT;
        int start[SEGMENT], source[SEGMENT], count[SEGMENT], longest = 0;
        real sum[SEGMENT] = {};
#pragma unroll
        for (int k = 0; k < SEGMENT; ++k) {
            const int i = min(top + k, grid.n1 - 1);
            const Row row = rows[row_for(axis, copies, i, j, grid.n2)];
            start[k] = row.start, source[k] = first_source(row, axis, i, j, grid.pitch);
            count[k] = top + k < grid.n1 ? row.count : 0, longest = max(longest, count[k]);
        }
#pragma unroll 1
        for (int n = 0; n < longest; ++n) {
#pragma unroll
            for (int k = 0; k < SEGMENT; ++k) {
                if (n < count[k]) sum[k] += weights[start[k] + n] * operand[source[k] + n * stride];
            }
        }
#pragma unroll
        for (int k = 0; k < SEGMENT; ++k) out[(top + k) * grid.pitch + j] = sum[k];
    });
}
