// Sets up one batched gtsv call for (I - theta dt L) x = source, all lines of all contracts.
//
// The four outputs are C-ordered (size0, size1, size2). `row_axis` and `contract_axis` say which
// of those runs along a line and which over the contracts; the strides give the source's layout.
// gtsv may overwrite the diagonals, so they are written afresh with every right-hand side.
extern "C" __global__ void load_lines(
    real* __restrict__ lower, real* __restrict__ diagonal, real* __restrict__ upper, real* __restrict__ x,
    const real* __restrict__ source, index_t stride0, index_t stride1, index_t stride2,
    index_t size0, index_t size1, index_t size2, int row_axis, int contract_axis,
    const real* __restrict__ bands, real theta, const real* __restrict__ table, index_t step) {
    const index_t index = thread_index();
    if (index >= size0 * size1 * size2) return;
    const Node at = node_at(index, size1, size2);
    // Here at.contract, at.i and at.j are simply the three indices.
    const index_t row = row_axis == 0 ? at.contract : at.j, rows = row_axis == 0 ? size0 : size2;
    const index_t contract = contract_axis == 0 ? at.contract : at.i, batch = contract_axis == 0 ? size0 : size1;

    const real weight = theta * clock_row(table, step, batch, contract)[STEP_SIZE];
    const real* band = bands + (contract * BAND_ROWS + SPLIT) * rows + row;
    // gtsv requires zeros in the two entries that lie outside each matrix.
    lower[index] = row == 0 ? real(0) : -weight * band[0];
    diagonal[index] = 1 - weight * band[rows];
    upper[index] = row == rows - 1 ? real(0) : -weight * band[2 * rows];
    x[index] = source[at.contract * stride0 + at.i * stride1 + at.j * stride2];
}
