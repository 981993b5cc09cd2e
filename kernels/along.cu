// A banded matrix along one axis of the fields.

// As in merton_gpu/space/assembly.py: `count` weights from `start`, for the columns from `first`.
struct alignas(8) Row {
    int start;
    unsigned short first, count;
};

// Of a matrix with so many copies, the row that gives node (i, j). Along the last axis each line may have its own copy.
__device__ inline int row_for(int axis, int copies, int i, int j, int n2) { return axis == 0 ? i : copies > 1 ? i * n2 + j : j; }

// The node that the first weight of that row multiplies, in a field whose rows are `pitch` apart.
__device__ inline int first_source(const Row& row, int axis, int i, int j, int pitch) {
    return axis == 0 ? row.first * pitch + j : i * pitch + row.first;
}

extern "C" __global__ void along(
    real* __restrict__ out, const real* __restrict__ operand, const Row* __restrict__ rows, const real* __restrict__ weights,
    int copies, int axis, index_t batch, index_t n1, index_t n2) {
    const index_t index = thread_index();
    if (index >= batch * n1 * n2) return;
    const Node at = node_at(index, n1, n2);
    const Row row = rows[at.contract * copies * (axis == 0 ? n1 : n2) + row_for(axis, copies, at.i, at.j, n2)];
    const real* source = operand + at.contract * n1 * n2 + first_source(row, axis, at.i, at.j, n2);
    real sum = 0;
    for (int k = 0; k < row.count; ++k) sum += weights[row.start + k] * source[k * (axis == 0 ? n2 : 1)];
    out[index] = sum;
}
