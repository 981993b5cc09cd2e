// Tridiagonal solves within one block, by the partitioned Thomas algorithm. All lines share one factorisation.
//
// I - weight L is factorised as y[i] = p r[i] + l y[i - 1] going down, and x[i] = y[i] + u x[i + 1] going up.
// A thread keeps a segment of two lines in registers. Each way it first finds what its segment hands on if nothing
// comes in. From those ends and the segments' gains, which are the products of l or u, it finds what does come in.

struct alignas(sizeof(Pair)) Factors {
    real p[SEGMENT], l[SEGMENT], u[SEGMENT], gains[2];
};

// Those of each segment of a line, by one thread.
__device__ __forceinline__ void factorise(Factors* factors, const real* bands, int count, real weight) {
    const real* band = bands + SPLIT * count;
    real upper = 0;
#pragma unroll 1
    for (int first = 0; first < count; first += SEGMENT) {
        Factors own;
        own.gains[0] = own.gains[1] = 1;
#pragma unroll
        for (int k = 0; k < SEGMENT; ++k) {
            const int i = min(first + k, count - 1);
            const real theta_dt = first + k < count ? weight : real(0), below = theta_dt * band[i];
            own.p[k] = 1 / (1 - theta_dt * band[count + i] - below * upper);
            own.l[k] = below * own.p[k], own.u[k] = upper = theta_dt * band[2 * count + i] * own.p[k];
            own.gains[0] *= own.l[k], own.gains[1] *= own.u[k];
        }
        *factors++ = own;
    }
}

// x[k] += factor[k] x[k - 1] along whole lines, or x[k + 1] if not `down`. `ends` has this pair of lines' segments,
// `stride` apart.
template <bool down>
__device__ __forceinline__ void substitute(
    Pair (&x)[SEGMENT], const Factors* factors, int segment, int segments, Pair* ends, int stride) {
    const auto in_turn = [](int n) { return down ? n : SEGMENT - 1 - n; };
    real factor[SEGMENT];
    load_in_pairs(factor, down ? factors[segment].l : factors[segment].u);
    Pair end = x[in_turn(0)];
#pragma unroll
    for (int n = 1; n < SEGMENT; ++n) end = x[in_turn(n)] + end * factor[in_turn(n)];
    ends[segment * stride] = end;
    __syncthreads();  // The ends are written.
    Pair carry = {0, 0};
    Strided<const Pair> other(ends + (down ? 0 : segments - 1) * stride, down ? stride : -stride);
#pragma unroll 1
    for (const Factors* of_other = factors + (down ? 0 : segments - 1); of_other != factors + segment; of_other += down ? 1 : -1) {
        carry = *other.next() + carry * of_other->gains[!down];
    }
#pragma unroll
    for (int n = 0; n < SEGMENT; ++n) x[in_turn(n)] = carry = x[in_turn(n)] + carry * factor[in_turn(n)];
}

// Along the rows, from `source` to `out.field`, which may be the same and is left in the sweeps' order; or from there along the
// columns, adding `onto`. `ends` has two pairs for each thread. There are as many threads as a line has segments, or more.
// Those that are left over repeat another's work, and so store just what it does.
template <bool along_rows>
__device__ __forceinline__ void solve_lines(
    const Destination& out, const Pair* source, bool is_in_order, const Pair* onto, bool has_onto,
    const Factors* factors, const Grid& grid, Pair* ends) {
    const int stride = grid.pitch / 2, across = grid.pitch / SEGMENT;
    const int segments = along_rows ? across : grid.rows / SEGMENT, lines = along_rows ? grid.rows / 2 : stride;
    const int height = min(small_quotient(blockDim.x, segments), lines), inner = along_rows ? segments : height;
    const int thread = min((int)threadIdx.x, height * segments - 1), major = small_quotient(thread, inner);
    const int segment = along_rows ? thread - major * inner : major;
#pragma unroll 1
    for (int first = 0; first < lines; first += height) {
        const int own = min(along_rows ? major : thread - major * inner, lines - 1 - first), line = first + own;
        const int top = (along_rows ? 2 * line : segment * SEGMENT) * stride;
        const int start = !along_rows ? in_sweep_order(line, grid) : is_in_order ? segment : segment * (SEGMENT / 2);
        Strided<const Pair> in(source + top + start, !along_rows ? stride : is_in_order ? across : 1), below = in;
        below.at += stride;
        Pair x[SEGMENT], *const own_ends = ends + (along_rows ? own * segments : own);
        real pivot[SEGMENT];
#pragma unroll
        for (int k = 0; k < SEGMENT; ++k) x[k] = along_rows && k % 2 ? *below.next() : *in.next();
        load_in_pairs(pivot, factors[segment].p);
#pragma unroll
        for (int k = 0; k < SEGMENT; ++k) {
            if (along_rows && k % 2 == 0) transpose(x[k], x[k + 1]);
            x[k] = x[k] * pivot[k];
        }
        substitute<true>(x, factors, segment, segments, own_ends, along_rows ? 1 : height);
        substitute<false>(x, factors, segment, segments, own_ends + blockDim.x, along_rows ? 1 : height);
        if (has_onto) {
            Strided<const Pair> added(onto + top + line, stride);
#pragma unroll
            for (int k = 0; k < SEGMENT; ++k) x[k] = x[k] + *added.next();
        }
        if constexpr (along_rows) {
#pragma unroll
            for (int k = 0; k < SEGMENT; k += 2) transpose(x[k], x[k + 1]);
            Strided<Pair> to(out.field + top + segment, across);  // The second row follows the first at that stride.
#pragma unroll
            for (int k = 0; k < SEGMENT; ++k) *to.next() = x[2 * k % SEGMENT + 2 * k / SEGMENT];
        } else {
            out.store(x, top, line, grid);
        }
    }
}
