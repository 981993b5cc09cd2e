// The FFT of the lines of a panel, in place within one block, for the lengths in MESH_SIZES.
//
// A forward transform leaves its output in digit-reversed order, and the inverse starts from there. Both use the same
// butterflies, since N F^-1 x = conj(F conj(x)).

struct alignas(2 * sizeof(real)) Complex {
    real re, im;

    __device__ Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
    __device__ Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
    __device__ Complex operator*(Complex z) const { return {re * z.re - im * z.im, re * z.im + im * z.re}; }
    __device__ Complex operator*(real factor) const { return {re * factor, im * factor}; }
    __device__ Complex conjugate() const { return {re, -im}; }
    __device__ Complex over_i() const { return {im, -re}; }
};

// exp(-2 pi i turn / order), for the orders 3, 5 and 8.
__device__ __forceinline__ Complex root_of_unity(int turn, int order) {
    const int degrees = 360 * (turn % order) / order, angle = degrees % 90;
    const auto cosine = [](int of) {
        return of == 0 ? real(1) : of == 18 ? real(0.95105651629515357) : of == 30 ? real(0.86602540378443865)
             : of == 36 ? real(0.80901699437494742) : of == 45 ? real(0.70710678118654752) : of == 54 ? real(0.58778525229247313)
             : of == 60 ? real(0.5) : of == 72 ? real(0.30901699437494742) : real(0);
    };
    const real c = cosine(angle), s = cosine(90 - angle);
    return degrees < 90 ? Complex{c, -s} : degrees < 180 ? Complex{-s, -c} : degrees < 270 ? Complex{-c, s} : Complex{s, c};
}

// The discrete Fourier transform in registers.
template <int order>
__device__ __forceinline__ void transform(Complex (&x)[order]) {
    constexpr int twos = order & -order, odd = order / twos;
    if constexpr (twos > 1 && odd > 1) {  // By Good and Thomas: factors with no common divisor need no roots between them.
        Complex rows[odd][twos];
#pragma unroll
        for (int n = 0; n < order; ++n) rows[n / twos][n % twos] = x[(n / twos * twos + n % twos * odd) % order];
#pragma unroll
        for (int row = 0; row < odd; ++row) transform(rows[row]);
#pragma unroll
        for (int column = 0; column < twos; ++column) {
            Complex own[odd];
#pragma unroll
            for (int row = 0; row < odd; ++row) own[row] = rows[row][column];
            transform(own);
#pragma unroll
            for (int k = column; k < order; k += twos) x[k] = own[k % odd];
        }
    } else if constexpr (twos > 1) {  // From those of the even and odd entries.
        Complex even[order / 2], rest[order / 2];
#pragma unroll
        for (int k = 0; k < order / 2; ++k) even[k] = x[2 * k], rest[k] = x[2 * k + 1];
        transform(even), transform(rest);
#pragma unroll
        for (int k = 0; k < order / 2; ++k) {
            const Complex term = k == 0 ? rest[k] : 4 * k == order ? rest[k].over_i() : rest[k] * root_of_unity(k, order);
            x[k] = even[k] + term, x[k + order / 2] = even[k] - term;
        }
    } else if constexpr (odd > 1) {  // By its definition, where opposite entries share a cosine and a sine.
        const Complex first = x[0];
        Complex sums[order / 2], differences[order / 2];
#pragma unroll
        for (int p = 1; 2 * p < order; ++p) {
            sums[p - 1] = x[p] + x[order - p], differences[p - 1] = x[p] - x[order - p];
            x[0] = x[0] + sums[p - 1];
        }
#pragma unroll
        for (int k = 1; 2 * k < order; ++k) {
            Complex cosines = first, sines = differences[0] * root_of_unity(k, order).im;
#pragma unroll
            for (int p = 1; 2 * p < order; ++p) {
                cosines = cosines + sums[p - 1] * root_of_unity(p * k, order).re;
                if (p > 1) sines = sines + differences[p - 1] * root_of_unity(p * k, order).im;
            }
            x[k] = cosines - sines.over_i(), x[order - k] = cosines + sines.over_i();
        }
    }
}

// A transform's stages have a radix of 8, then of 4, and the `last` takes the odd factor.
struct Stages {
    int length, last;
    int transforms, by_fours;  // length = transforms * last, and transforms = 8^k * by_fours, with by_fours 1, 4 or 16.

    __device__ explicit Stages(int size) : length(size), last(size % 5 == 0 ? 10 : size % 3 ? 8 : size <= 48 ? 6 : 12) {
        by_fours = transforms = small_quotient(length, last);
        while (by_fours > 16 || by_fours == 8) by_fours >>= 3;
    }

    // The row in which a forward transform leaves this wavenumber.
    __device__ int row_of(int wavenumber) const {
        int run = 0;
        for (int left = transforms, bits; left > 1; left >>= bits, wavenumber >>= bits) {
            bits = left > by_fours ? 3 : 2;
            run = (run << bits) + (wavenumber & ((1 << bits) - 1));
        }
        return run * last + wavenumber;
    }
};

// A thread's line of a panel, which is a column of a matrix whose rows are `pitch` apart. Of each stage's tasks on it, the
// thread takes the `first` and then every `step`-th.
enum { NO_SHARE = 1 << 30 };
struct Line {
    Complex* at;
    int pitch, first, step;
};

// One stage, in place, of the transforms of so many `runs` of radix * spread rows. `roots` are the roots of unity of the order
// of the line's length, turning clockwise.
template <int radix, bool is_back>
__device__ __forceinline__ void butterflies(const Line& line, int runs, int spread, const Complex* roots) {
#pragma unroll 1
    for (int j = line.first; j < runs * spread; j += line.step) {
        const int run = j & (runs - 1), k = runs == 1 ? j : j >> (31 - __clz(runs));
        Strided<Complex> rows(line.at + (run * radix * spread + k) * line.pitch, spread * line.pitch);
        Strided<const Complex> powers(roots + k * runs, k * runs);
        Complex *at[radix], x[radix], root[radix];
#pragma unroll
        for (int p = 1; p < radix; ++p) root[p] = *powers.next();
#pragma unroll
        for (int p = 0; p < radix; ++p) at[p] = rows.next(), x[p] = is_back && p ? *at[p] * root[p] : *at[p];
        transform(x);
#pragma unroll
        for (int p = 0; p < radix; ++p) *at[p] = !is_back && p ? x[p] * root[p] : x[p];
    }
}

// The last stage forwards is also the first one back. So with a `multiplier`, whose rows are `stride` apart, it does both.
template <int radix>
__device__ __forceinline__ void last_butterflies(const Line& line, int runs, const Complex* multiplier, int stride) {
#pragma unroll 1
    for (int run = line.first; run < runs; run += line.step) {
        Strided<Complex> in(line.at + run * radix * line.pitch, line.pitch), out = in;
        Complex x[radix];
#pragma unroll
        for (int p = 0; p < radix; ++p) x[p] = *in.next();
        if (multiplier) {
            Strided<const Complex> factors(multiplier + run * radix * stride, stride);
            transform(x);
#pragma unroll
            for (int p = 0; p < radix; ++p) x[p] = x[p].conjugate() * *factors.next();
        }
        transform(x);
#pragma unroll
        for (int p = 0; p < radix; ++p) *out.next() = x[p];
    }
}

// Either way, or with a `multiplier` both.
__device__ __forceinline__ void transform_line(
    const Line& line, const Stages& stages, const Complex* roots, bool forwards, bool back, const Complex* multiplier, int stride) {
    const int last = stages.last, all = stages.transforms;
#pragma unroll 1
    for (int left = all, runs = 1; forwards && left > 1;) {
        if (left > stages.by_fours) left >>= 3, butterflies<8, false>(line, runs, left * last, roots), runs <<= 3;
        else left >>= 2, butterflies<4, false>(line, runs, left * last, roots), runs <<= 2;
        __syncthreads();  // A stage forwards is written.
    }
    if (last == 12) last_butterflies<12>(line, all, multiplier, stride);
    else if (last == 10) last_butterflies<10>(line, all, multiplier, stride);
    else if (last == 8) last_butterflies<8>(line, all, multiplier, stride);
    else last_butterflies<6>(line, all, multiplier, stride);
    __syncthreads();  // The last stage is written.
#pragma unroll 1
    for (int done = 1, runs = all; back && runs > 1;) {
        if (done >= stages.by_fours) runs >>= 3, butterflies<8, true>(line, runs, done * last, roots), done <<= 3;
        else runs >>= 2, butterflies<4, true>(line, runs, done * last, roots), done <<= 2;
        __syncthreads();  // A stage back is written.
    }
}
