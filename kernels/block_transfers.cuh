// Products with banded factors, within one block.

// Row r of a term has `spans[2 r + 1]` entries from column `spans[2 r]`. They are stored by their place in
// the band, so that threads with neighbouring rows read neighbouring weights.
struct Factor {
    real* weights;
    int* spans;
    int terms, outputs, inputs;

    __device__ real* band(int term, int row) const { return weights + (index_t)term * inputs * outputs + row; }

    // The row times a vector whose entries lie `stride` apart.
    __device__ real times(int term, int row, const real* vector, int stride) const {
        const int *span = spans + 2 * (term * outputs + row), count = span[1];
        const real *weight = band(term, row), *entry = vector + span[0] * stride;
        real sum = 0;
#pragma unroll 4
        for (int k = 0; k < count; ++k) sum += weight[k * outputs] * entry[k * stride];
        return sum;
    }
};

// From `dense`, of shape (terms, outputs, inputs).
__device__ __forceinline__ void pack_factor(const Factor& factor, const real* dense) {
    for (int row = threadIdx.x; row < factor.terms * factor.outputs; row += BLOCK) {
        const real* entries = dense + (index_t)row * factor.inputs;
        int first = 0, end = factor.inputs;
        while (first < end && entries[first] == 0) ++first;
        while (first < end && entries[end - 1] == 0) --end;
        factor.spans[2 * row] = first, factor.spans[2 * row + 1] = end - first;
        real* band = factor.band(row / factor.outputs, row % factor.outputs);
#pragma unroll 1
        for (int k = first; k < end; ++k) band[(k - first) * factor.outputs] = entries[k];
    }
}

// out = weight * onto + the sum over the terms of left source right', with `half` as scratch.
__device__ __forceinline__ void transfer(
    real* out, const Factor& left, const real* source, const Factor& right, const real* onto, real weight, real* half) {
#pragma unroll 1
    for (int term = 0; term < left.terms; ++term) {
        for (int at = threadIdx.x; at < left.outputs * right.inputs; at += BLOCK) {
            half[at] = left.times(term, at / right.inputs, source + at % right.inputs, right.inputs);
        }
        __syncthreads();  // The half product is written.
        for (int at = threadIdx.x; at < left.outputs * right.outputs; at += BLOCK) {
            const real before = term ? out[at] : onto ? weight * onto[at] : real(0);
            out[at] = before + right.times(term, at % right.outputs, half + at / right.outputs * right.inputs, 1);
        }
        __syncthreads();  // The half product is used up.
    }
}
