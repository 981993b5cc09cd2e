// Tridiagonal solves within one block. All lines share one factorisation, and a thread owns a line.

enum { STRIP = 8 };
typedef real Tile[BLOCK][STRIP + 1];  // The extra column avoids bank conflicts.

// I - weight L as triples (p, l, u): y[i] = p r[i] + l y[i - 1] going down, x[i] = y[i] + u x[i + 1] going up.
__device__ __forceinline__ void factorise(real* factors, const real* bands, int count, real weight) {
    const real* band = bands + SPLIT * count;
    real upper = 0;
#pragma unroll 1
    for (int i = 0; i < count; ++i) {
        const real below = weight * band[i];
        const real pivot = 1 / (1 - weight * band[count + i] - below * upper);
        upper = weight * band[2 * count + i] * pivot;
        factors[3 * i] = pivot, factors[3 * i + 1] = below * pivot, factors[3 * i + 2] = upper;
    }
}

// out = onto + the solution for `source`, which may be `out`. The lines are rows or else columns.
//
// They pass through the tile a strip at a time. All threads move it, in the order of the memory, so the
// accesses are coalesced along either axis. A cell is moved by the same thread every time.
template <bool rows>
__device__ __forceinline__ void solve_lines(
    real* out, const real* source, const real* onto, const real* factors, int lines, int length, Tile& tile) {
    const int strips = (length + STRIP - 1) / STRIP;
#pragma unroll 1
    for (int first = 0; first < lines; first += BLOCK) {
        const int height = lines - first < BLOCK ? lines - first : BLOCK;
        real carry = 0;
#pragma unroll 1
        for (int turn = 0; turn < 2 * strips; ++turn) {
            const bool down = turn < strips;
            const int start = STRIP * (down ? turn : 2 * strips - 1 - turn);
            const int width = length - start < STRIP ? length - start : STRIP;
            const auto for_own_cells = [&](auto move) {
#pragma unroll 2
                for (int cell = threadIdx.x; cell < height * STRIP; cell += BLOCK) {
                    const int line = rows ? cell / STRIP : cell % height, k = rows ? cell % STRIP : cell / height;
                    if (k < width) move(tile[line][k], rows ? (first + line) * length + start + k : (start + k) * lines + first + line);
                }
            };
            for_own_cells([&](real& cell, int node) { cell = (down ? source : out)[node]; });
            __syncthreads();  // The tile is loaded.
            if (threadIdx.x < height) {
                real* line = tile[threadIdx.x];
                const real* factor = factors + 3 * start;
                if (turn == strips) carry = 0;
                if (down) {
                    for (int k = 0; k < width; ++k) line[k] = carry = factor[3 * k + 1] * carry + factor[3 * k] * line[k];
                } else {
                    for (int k = width - 1; k >= 0; --k) line[k] = carry = factor[3 * k + 2] * carry + line[k];
                }
            }
            __syncthreads();  // The strip is solved.
            for_own_cells([&](real& cell, int node) { out[node] = down || !onto ? cell : cell + onto[node]; });
        }
        __syncthreads();  // The next lines give the cells to other threads.
    }
}
