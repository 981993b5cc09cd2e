// The difference operators on three axes, for a tile of one plane. A field is C-ordered (n3, n1, n2).
//
// With W = M3 v, the mixed terms are M1 (rho12 M2 v + rho13 W) + rho23 M2 W. Shared memory holds v and W on the tile
// and round it, and then what M1 acts on.

enum { HALO = 3, WIDE_TILE = TILE + 2 * HALO };

struct Stack {
    int n1, n2, n3;

    __device__ int plane() const { return n1 * n2; }
    __device__ index_t size() const { return (index_t)n3 * plane(); }
    __device__ int count(int axis) const { return axis == 0 ? n1 : axis == 1 ? n2 : n3; }
    __device__ int stride(int axis) const { return axis == 0 ? n2 : axis == 1 ? 1 : plane(); }
    __device__ int tiles() const { return n3 * ((n1 + TILE - 1) / TILE) * ((n2 + TILE - 1) / TILE); }
};

// The node of a thread, whose block has that tile. It may lie outside the grid.
struct TileNode {
    int i, j, p;
    bool is_inside;
    index_t index;

    __device__ TileNode(const Stack& stack, int tile) {
        const int down = (stack.n1 + TILE - 1) / TILE, across = (stack.n2 + TILE - 1) / TILE;
        p = tile / (down * across), i = tile / across % down * TILE + threadIdx.x / TILE, j = tile % across * TILE + threadIdx.x % TILE;
        is_inside = i < stack.n1 && j < stack.n2, index = (index_t)p * stack.plane() + i * stack.n2 + j;
    }

    __device__ int along(int axis) const { return axis == 0 ? i : axis == 1 ? j : p; }
};

struct Bands { const real *down, *across, *deep, *correlations; };

// Every thread of the block must call this. Outside the grid it gives zero.
__device__ __forceinline__ real stack_differences(
    const real* operand, const Stack& stack, const TileNode& at, const Bands& bands, real whole, real split) {
    __shared__ real values[WIDE_TILE][WIDE_TILE], slopes[WIDE_TILE][WIDE_TILE], inner[WIDE_TILE][TILE];
    const int row = threadIdx.x / TILE, column = threadIdx.x % TILE, top = at.i - row - HALO, left = at.j - column - HALO;
    const int n1 = stack.n1, n2 = stack.n2, n3 = stack.n3;
    const real* const plane = operand + (index_t)at.p * stack.plane();
    for (int k = threadIdx.x; k < WIDE_TILE * WIDE_TILE; k += BLOCK) {
        const int i = top + k / WIDE_TILE, j = left + k % WIDE_TILE;
        real value = 0, slope = 0;
        if (i >= 0 && i < n1 && j >= 0 && j < n2) {
            value = plane[i * n2 + j];
#pragma unroll
            for (int d = -HALO; d <= HALO; ++d) {
                if (at.p + d >= 0 && at.p + d < n3) slope += bands.deep[(MIXED + HALO + d) * n3 + at.p] * plane[d * stack.plane() + i * n2 + j];
            }
        }
        values[k / WIDE_TILE][k % WIDE_TILE] = value, slopes[k / WIDE_TILE][k % WIDE_TILE] = slope;
    }
    real across[2 * HALO + 1];
#pragma unroll
    for (int d = 0; d <= 2 * HALO; ++d) across[d] = at.j < n2 ? bands.across[(MIXED + d) * n2 + at.j] : real(0);
    __syncthreads();  // The tile and its halo are loaded.
    for (int r = row; r < WIDE_TILE; r += TILE) {
        real slope = 0;
#pragma unroll
        for (int d = 0; d <= 2 * HALO; ++d) slope += across[d] * values[r][column + d];
        inner[r][column] = bands.correlations[0] * slope + bands.correlations[1] * slopes[r][column + HALO];
    }
    __syncthreads();  // What M1 acts on is written.
    if (!at.is_inside) return 0;
    real mixed = 0, sum = 0;
#pragma unroll
    for (int d = 0; d <= 2 * HALO; ++d) {
        mixed += bands.down[(MIXED + d) * n1 + at.i] * inner[row + d][column];
        mixed += bands.correlations[2] * across[d] * slopes[row + HALO][column + d];
    }
#pragma unroll
    for (int d = -2; d <= 2; ++d) {
        sum += own_entry(bands.down + at.i, n1, d + 2, whole, split) * values[row + HALO + d][column + HALO];
        sum += own_entry(bands.across + at.j, n2, d + 2, whole, split) * values[row + HALO][column + HALO + d];
        if (at.p + d >= 0 && at.p + d < n3) sum += own_entry(bands.deep + at.p, n3, d + 2, whole, split) * operand[at.index + d * stack.plane()];
    }
    return sum + whole * mixed;
}

// For the libraries' path: out += those of the operand, with a block for each tile of each contract.
extern "C" __global__ void add_stack_differences(
    real* __restrict__ out, const real* __restrict__ operand,
    real whole_one, real whole_dt, real whole_lag, real split_one, real split_dt, real split_lag,
    const real* __restrict__ bands1, const real* __restrict__ bands2, const real* __restrict__ bands3, const real* __restrict__ correlations,
    const real* __restrict__ table, index_t step, index_t batch, int n1, int n2, int n3) {
    const Stack stack = {n1, n2, n3};
    const index_t contract = blockIdx.x / stack.tiles(), start = contract * stack.size(), rows = contract * BAND_ROWS;
    const TileNode at(stack, blockIdx.x % stack.tiles());
    const Bands bands = {bands1 + rows * n1, bands2 + rows * n2, bands3 + rows * n3, correlations + contract * CORRELATIONS};
    const real* now = clock_row(table, step, batch, contract);
    const real whole = weigh(now, whole_one, whole_dt, whole_lag), split = weigh(now, split_one, split_dt, split_lag);
    const real sum = stack_differences(operand + start, stack, at, bands, whole, split);
    if (at.is_inside) out[start + at.index] += sum;
}
