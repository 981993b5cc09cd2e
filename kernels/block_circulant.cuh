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
};

// z times the root of unity exp(-2 pi i turn / order), for the orders 2, 3, 4, 5, 6 and 8.
__device__ __forceinline__ Complex turned(Complex z, int turn, int order) {
    const int degrees = 360 * (turn % order) / order, angle = degrees % 90;
    const auto cosine = [](int of) {
        return of == 18 ? real(0.95105651629515357) : of == 30 ? real(0.86602540378443865) : of == 36 ? real(0.80901699437494742)
             : of == 45 ? real(0.70710678118654752) : of == 54 ? real(0.58778525229247313) : of == 60 ? real(0.5)
             : real(0.30901699437494742);
    };
    if (angle) z = z * Complex{cosine(angle), -cosine(90 - angle)};
    return degrees < 90 ? z : degrees < 180 ? Complex{z.im, -z.re} : degrees < 270 ? Complex{-z.re, -z.im} : z.times_i();
}

// The discrete Fourier transform in registers: from those of the even and odd entries, or else by its definition.
template <int order>
__device__ __forceinline__ void transform(Complex (&x)[order]) {
    if constexpr (order % 2 == 0) {
        Complex even[order / 2], odd[order / 2];
#pragma unroll
        for (int k = 0; k < order / 2; ++k) even[k] = x[2 * k], odd[k] = x[2 * k + 1];
        transform(even), transform(odd);
#pragma unroll
        for (int k = 0; k < order / 2; ++k) {
            const Complex term = turned(odd[k], k, order);
            x[k] = even[k] + term, x[k + order / 2] = even[k] - term;
        }
    } else {
        Complex given[order];
#pragma unroll
        for (int k = 0; k < order; ++k) given[k] = x[k], x[k] = given[0];
#pragma unroll
        for (int k = 0; k < order; ++k) {
#pragma unroll
            for (int p = 1; p < order; ++p) x[k] = x[k] + turned(given[p], p * k, order);
        }
    }
}

// One of Stockham's stages: from transforms of length `done` to ones `radix` times as long, in their order.
template <int radix>
__device__ __forceinline__ void butterflies(Complex* out, const Complex* in, const Lines& lines, int done) {
    const bool rows = lines.are_rows;
    const int spread = small_quotient(lines.length, radix), along = rows ? 1 : lines.count, across = rows ? lines.length : 1;
    const int turn = small_quotient(spread, done) * (rows ? 2 : 1);
    for_each(rows ? lines.count : spread, rows ? spread : lines.count, [&](int major, int minor) {
        const int line = rows ? major : minor, j = rows ? minor : major, k = j - small_quotient(j, done) * done;
        Complex x[radix];
#pragma unroll
        for (int p = 0; p < radix; ++p) x[p] = in[line * across + (j + p * spread) * along];
        if (done > 1) {
#pragma unroll
            for (int p = 1; p < radix; ++p) x[p] = x[p] * lines.roots[p * k * turn];
        }
        transform(x);
#pragma unroll
        for (int q = 0; q < radix; ++q) out[line * across + ((j - k) * radix + k + q * done) * along] = x[q];
    });
}

// Splits the spectrum into that of the even and odd columns, multiplies, and joins them again. The result is
// stored at the opposite wavenumber, so that a second forward transform inverts the first.
__device__ __forceinline__ void multiply(
    Complex* out, const Complex* in, int rows, int columns, const Complex* multiplier, const Complex* roots) {
    const real scale = real(0.25) / (real(rows) * real(columns));
    enum { AT_ONCE = 4 };
    for_each(rows / AT_ONCE, columns, [&](int first, int k2) {
        const int minus_k2 = k2 ? columns - k2 : 0;
        Complex joined[AT_ONCE];
        int opposite[AT_ONCE];
#pragma unroll
        for (int n = 0; n < AT_ONCE; ++n) {
            const int k1 = AT_ONCE * first + n, minus_k1 = k1 ? rows - k1 : 0;
            opposite[n] = minus_k1 * columns + minus_k2;
            const Complex here = in[k1 * columns + k2], there = in[opposite[n]].conjugate();
            const Complex even = here + there, odd = (there - here).times_i() * roots[k2];
            const Complex low = (even + odd) * multiplier[k1 * (columns + 1) + k2];
            const Complex high = (even - odd) * multiplier[minus_k1 * (columns + 1) + columns - k2].conjugate();
            joined[n] = low + high + ((low - high) * roots[k2].conjugate()).times_i();
        }
#pragma unroll
        for (int n = 0; n < AT_ONCE; ++n) out[opposite[n]] = {scale * joined[n].re, scale * joined[n].im};
    });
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
            const int left = small_quotient(lines.length, done);
            if (left % 8 == 0 && left != 16) butterflies<8>(out, in, lines, done), done *= 8;
            else if (left == 6 || left == 12) butterflies<6>(out, in, lines, done), done *= 6;
            else if (left % 4 == 0) butterflies<4>(out, in, lines, done), done *= 4;
            else if (left % 2 == 0) butterflies<2>(out, in, lines, done), done *= 2;
            else if (left == 3 * small_quotient(left, 3)) butterflies<3>(out, in, lines, done), done *= 3;
            else butterflies<5>(out, in, lines, done), done *= 5;
        }
    }
    return (const real*)in;
}
