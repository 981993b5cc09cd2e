// Moves between the layouts that the fields, cuSPARSE and cuFFT need.

enum { TILE = 16 };

// (outer, middle, inner) to (inner, middle, outer), through a tile of shared memory so that both
// the reads and the writes are coalesced. One block of TILE * TILE threads moves one tile.
extern "C" __global__ void swap_outer_and_inner(
    real* __restrict__ out, const real* __restrict__ source, index_t outer, index_t middle, index_t inner) {
    __shared__ real tile[TILE][TILE + 1];  // The extra column avoids bank conflicts.
    const Node corner = node_at(blockIdx.x, (outer + TILE - 1) / TILE, (inner + TILE - 1) / TILE);
    const index_t m = corner.contract, first_outer = corner.i * TILE, first_inner = corner.j * TILE;
    const int slow = threadIdx.x / TILE, fast = threadIdx.x % TILE;

    if (first_outer + slow < outer && first_inner + fast < inner) {
        tile[slow][fast] = source[((first_outer + slow) * middle + m) * inner + first_inner + fast];
    }
    __syncthreads();
    if (first_inner + slow < inner && first_outer + fast < outer) {
        out[((first_inner + slow) * middle + m) * outer + first_outer + fast] = tile[fast][slow];
    }
}

// out[b, i, j] = source at the given strides, plus: nothing (0), `onto` (1), or -loss[b] * onto (2).
// `onto` may be `out`.
extern "C" __global__ void gather(
    real* out, const real* __restrict__ source, index_t stride0, index_t stride1, index_t stride2,
    const real* onto, int mode, const real* __restrict__ loss, index_t batch, index_t n1, index_t n2) {
    const index_t index = thread_index();
    if (index >= batch * n1 * n2) return;
    const Node at = node_at(index, n1, n2);
    const real value = source[at.contract * stride0 + at.i * stride1 + at.j * stride2];
    out[index] = mode == 0 ? value : mode == 1 ? value + onto[index] : value - loss[at.contract] * onto[index];
}
