// Shared by all kernels. The loader puts this text first, with REAL defined as float or double.
//
// Fields are C-ordered (batch, n1, n2) or (batch, n3, n1, n2). Grids are one-dimensional, and neighbouring threads touch
// neighbouring elements. Outside the resident kernel each thread owns one element.

typedef REAL real;
typedef long long index_t;

enum { BLOCK = 256, WARP = 32, MOST_AXES = 3, CORRELATIONS = 3 };

// These mirror merton_gpu/space/discretisation.py and merton_gpu/backends/base.py.
enum { OWN = 0, MIXED = 5, SPLIT = 12, BAND_ROWS = 15 };
enum { STEP_SIZE = 0, LAG_SIZE = 1, AMOUNTS = 2, CLOCK_COLUMNS = 6, MOST_TERMS = 4 };
enum { TOTAL = 0, LESSER = 1, SIGN = 2, RATE = 3, YIELDS = 4, MIX_LENGTH = 7, STRIKE = 0, OF_ASSETS = 1 };

__device__ inline index_t thread_index() {
    return (index_t)blockIdx.x * blockDim.x + threadIdx.x;
}

struct Node {
    index_t contract, i, j;
};

__device__ inline Node node_at(index_t index, index_t n1, index_t n2) {
    const index_t line = index / n2, contract = line / n1;
    return {contract, line - contract * n1, index - line * n2};
}

__device__ inline const real* clock_row(const real* table, index_t step, index_t batch, index_t contract) {
    return table + (step * batch + contract) * CLOCK_COLUMNS;
}

__device__ inline real larger(real a, real b) { return a > b ? a : b; }
