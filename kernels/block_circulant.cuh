// The circulant product within one block, for meshes whose sides have no prime factor above five.
//
// Even and odd columns serve as real and imaginary parts, which halves the work and moves nothing.
// `roots` are the roots of unity of a side's order, turning clockwise.

struct alignas(2 * sizeof(real)) Complex {
    real re, im;

    __device__ Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
    __device__ Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
    __device__ Complex operator*(Complex z) const { return {re * z.re - im * z.im, re * z.im + im * z.re}; }
    __device__ Complex conjugate() const { return {re, -im}; }
    __device__ Complex times_i() const { return {-im, re}; }
};

// The transforms along one axis of a C-ordered array. Along rows, only every second root is theirs.
struct Lines {
    const Complex* roots;
    int length, count;
    bool are_rows;

    __device__ Complex root(int k) const { return roots[are_rows ? 2 * k : k]; }
    __device__ int at(int line, int k) const { return are_rows ? line * length + k : k * count + line; }
};

// One of Stockham's stages: from transforms of length `done` to ones `radix` times as long, in their order.
template <int radix>
__device__ __forceinline__ void butterflies(Complex* out, const Complex* in, const Lines& lines, int done) {
    const int spread = lines.length / radix;
#pragma unroll 1
    for (int item = threadIdx.x; item < spread * lines.count; item += BLOCK) {
        const int line = lines.are_rows ? item / spread : item % lines.count;
        const int j = lines.are_rows ? item % spread : item / lines.count, k = j % done;
        Complex x[radix];
#pragma unroll
        for (int p = 0; p < radix; ++p) {
            x[p] = in[lines.at(line, j + p * spread)];
            if (p) x[p] = x[p] * lines.root(p * k * (spread / done));
        }
#pragma unroll
        for (int q = 0; q < radix; ++q) {
            Complex sum = x[0];
#pragma unroll
            for (int p = 1; p < radix; ++p) {
                const int turn = p * q % radix;
                if (turn == 0) sum = sum + x[p];
                else if (2 * turn == radix) sum = sum - x[p];
                else if (4 * turn == radix) sum = sum - x[p].times_i();
                else if (4 * turn == 3 * radix) sum = sum + x[p].times_i();
                else sum = sum + x[p] * lines.root(turn * spread);
            }
            out[lines.at(line, (j - k) * radix + k + q * done)] = sum;
        }
    }
}

// Splits the spectrum into that of the even and odd columns, multiplies, and joins them again. The result is
// stored at the opposite wavenumber, so that a second forward transform inverts the first.
__device__ __forceinline__ void multiply(
    Complex* out, const Complex* in, int rows, int columns, const Complex* multiplier, const Complex* roots) {
    const real scale = real(0.25) / (real(rows) * real(columns));
#pragma unroll 1
    for (int at = threadIdx.x; at < rows * columns; at += BLOCK) {
        const int k1 = at / columns, k2 = at % columns, minus_k1 = k1 ? rows - k1 : 0;
        const int opposite = minus_k1 * columns + (k2 ? columns - k2 : 0);
        const Complex here = in[at], there = in[opposite].conjugate();
        const Complex even = here + there, odd = (there - here).times_i() * roots[k2];
        const Complex low = (even + odd) * multiplier[k1 * (columns + 1) + k2];
        const Complex high = (even - odd) * multiplier[minus_k1 * (columns + 1) + columns - k2].conjugate();
        const Complex joined = low + high + ((low - high) * roots[k2].conjugate()).times_i();
        out[opposite] = {scale * joined.re, scale * joined.im};
    }
}

// Two meshes lie end to end. The first is the input, and the one that is returned holds the result.
__device__ __forceinline__ const real* convolve(
    real* mesh, int rows, int size2, const real* multiplier, const real* roots1, const real* roots2) {
    const int columns = size2 / 2;
    Complex *in = (Complex*)mesh, *out = in + rows * columns;
    const auto finish_pass = [&] {
        Complex* const written = out;
        out = in, in = written;
        __syncthreads();  // A pass is written.
    };
#pragma unroll 1
    for (int turn = 0; turn < 4; ++turn) {
        if (turn == 2) {
            multiply(out, in, rows, columns, (const Complex*)multiplier, (const Complex*)roots2);
            finish_pass();
        }
        const Lines lines = turn % 2 ? Lines{(const Complex*)roots1, rows, columns, false}
                                     : Lines{(const Complex*)roots2, columns, rows, true};
        for (int done = 1; done < lines.length; finish_pass()) {
            const int left = lines.length / done;
            if (left % 4 == 0) butterflies<4>(out, in, lines, done), done *= 4;
            else if (left % 2 == 0) butterflies<2>(out, in, lines, done), done *= 2;
            else if (left % 3 == 0) butterflies<3>(out, in, lines, done), done *= 3;
            else butterflies<5>(out, in, lines, done), done *= 5;
        }
    }
    return (const real*)in;
}
