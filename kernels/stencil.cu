// out = sum of weight * field + (whole * (A1 + A2 + M) + split * (L1 + L2)) operand, in one pass.

__device__ inline real weigh(const real* now, real one, real dt, real lag) {
    return one + dt * now[STEP_SIZE] + lag * now[LAG_SIZE];
}

// One entry of whole * A + split * L, for the neighbour d - 2 nodes away.
__device__ inline real own_entry(const real* band, int count, int d, real whole, real split) {
    const real entry = whole * band[(OWN + d) * count];
    return d == 0 || d == 4 ? entry : entry + split * band[(SPLIT + d - 1) * count];
}

// (whole * (A1 + A2 + M) + split * (L1 + L2)) at node (i, j), to whose value `centre` points.
__device__ __forceinline__ real differences(
    const real* centre, const real* bands1, const real* bands2, int i, int j, int n1, int n2, real whole, real split) {
    const real *down = bands1 + i, *across = bands2 + j;
    real sum = 0, mixed_across[7];
#pragma unroll
    for (int e = -3; e <= 3; ++e) {
        const bool inside = j + e >= 0 && j + e < n2;
        mixed_across[e + 3] = inside ? across[(MIXED + 3 + e) * n2] : real(0);
        if (inside && e > -3 && e < 3) sum += own_entry(across, n2, e + 2, whole, split) * centre[e];
    }
#pragma unroll
    for (int d = -3; d <= 3; ++d) {
        if (i + d < 0 || i + d >= n1) continue;
        const real* row = centre + d * n2;
        if (d > -3 && d < 3) sum += own_entry(down, n1, d + 2, whole, split) * row[0];
        // Zero for a whole contract whose shear removed the correlation, so warps agree.
        const real mixed_down = down[(MIXED + 3 + d) * n1];
        if (mixed_down == 0) continue;
        real slope = 0;
#pragma unroll
        for (int e = -3; e <= 3; ++e) {
            if (mixed_across[e + 3] != 0) slope += mixed_across[e + 3] * row[e];
        }
        sum += whole * mixed_down * slope;
    }
    return sum;
}

// `out` may be one of the fields, so those are not __restrict__. It is never the operand.
extern "C" __global__ void combine(
    real* out, const real* __restrict__ operand, int has_operand,
    real whole_one, real whole_dt, real whole_lag, real split_one, real split_dt, real split_lag,
    int terms,
    const real* field0, real one0, real dt0, real lag0,
    const real* field1, real one1, real dt1, real lag1,
    const real* field2, real one2, real dt2, real lag2,
    const real* field3, real one3, real dt3, real lag3,
    const real* __restrict__ bands1, const real* __restrict__ bands2,
    const real* __restrict__ table, index_t step, index_t batch, index_t n1, index_t n2) {
    const index_t index = thread_index();
    if (index >= batch * n1 * n2) return;
    const Node at = node_at(index, n1, n2);
    const real* now = clock_row(table, step, batch, at.contract);

    real sum = 0;
    if (terms > 0) sum += weigh(now, one0, dt0, lag0) * field0[index];
    if (terms > 1) sum += weigh(now, one1, dt1, lag1) * field1[index];
    if (terms > 2) sum += weigh(now, one2, dt2, lag2) * field2[index];
    if (terms > 3) sum += weigh(now, one3, dt3, lag3) * field3[index];

    if (has_operand) {
        const real whole = weigh(now, whole_one, whole_dt, whole_lag);
        const real split = weigh(now, split_one, split_dt, split_lag);
        const real *own1 = bands1 + at.contract * BAND_ROWS * n1, *own2 = bands2 + at.contract * BAND_ROWS * n2;
        sum += differences(operand + index, own1, own2, at.i, at.j, n1, n2, whole, split);
    }
    out[index] = sum;
}

extern "C" __global__ void multiply(
    real* out, real one, real dt, real lag, const real* first, const real* second,
    const real* __restrict__ table, index_t step, index_t batch, index_t n1, index_t n2) {
    const index_t index = thread_index();
    if (index >= batch * n1 * n2) return;
    out[index] += weigh(clock_row(table, step, batch, index / (n1 * n2)), one, dt, lag) * first[index] * second[index];
}
