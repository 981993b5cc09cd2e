// The jump integral on a mesh within one block, for the sides in MESH_SIZES.
//
// Transfers and transforms along different axes commute. So each axis in turn goes to the mesh and through the FFT, a
// panel of lines at a time in shared memory, and the whole mesh is never stored. Along the first axis, even and odd
// columns serve as real and imaginary parts. A forward transform leaves its output in digit-reversed order, and the
// inverse starts from there. That is a forward one too, of the conjugate.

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
        for (int p = 1; 2 * p < order; ++p) sums[p - 1] = x[p] + x[order - p], differences[p - 1] = x[p] - x[order - p], x[0] = x[0] + sums[p - 1];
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
    int transforms, by_fours;  // How many of the last stage's there are: in all, and in a run that stages of radix 4 split.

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

// The multiplier as `convolve` meets it: scaled, conjugate, and with a digit-reversed row for each wavenumber of the
// second axis. It must be zero at the first axis's Nyquist wavenumber, which is dropped.
__device__ __forceinline__ void pack_multiplier(Complex* packed, const Complex* given, const int* rows2, int size1, int size2) {
    const real scale = real(0.5) / (real(size1) * real(size2));
    const int half = size1 / 2, stored = size2 / 2 + 1;
    for_each(half / GROUP, size2, [&](int group, int k2) {
        const bool is_stored = k2 < stored;
        Complex own[GROUP];
#pragma unroll
        for (int n = 0, k1 = GROUP * group; n < GROUP; ++n, ++k1) own[n] = given[is_stored ? k1 * stored + k2 : (k1 ? size1 - k1 : 0) * stored + size2 - k2];
#pragma unroll
        for (int n = 0; n < GROUP; ++n) packed[rows2[k2] * half + GROUP * group + n] = {scale * own[n].re, (is_stored ? -scale : scale) * own[n].im};
    });
}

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

// out = factor source + weight * onto, for one pair of columns, shared as the line is. The rows of `onto` lie as those of `out`.
__device__ __forceinline__ void transfer_line(
    const Line& line, Pair* out, int out_stride, const Factor& factor, const Pair* source, int stride, const Pair* onto, real weight) {
#pragma unroll 1
    for (int group = line.first; group < factor.outputs / GROUP; group += line.step) {
        Strided<const Pair> added(onto + GROUP * group * out_stride, out_stride);
        Strided<Pair> to(out + GROUP * group * out_stride, out_stride);
        Pair sum[1][GROUP] = {};
        if (onto) {
#pragma unroll
            for (int r = 0; r < GROUP; ++r) sum[0][r] = *added.next() * weight;
        }
        add_products(sum, factor, group, source, stride);
#pragma unroll
        for (int r = 0; r < GROUP; ++r) *to.next() = sum[0][r];
    }
}

// Between each line's spectrum, in the panel's `rows`, and the half spectra of its real and imaginary parts, which are two
// rows of `spectra`. Splitting doubles them.
template <bool splits>
__device__ __forceinline__ void split_or_join(Complex* panel, int pitch, int lines, int length, const int* rows, Complex* spectra) {
    const int half = length / 2;
    for_each_of_few(lines / GROUP, half, [&](int group, int k) {
        Complex *const here = panel + rows[k] * pitch + GROUP * group, *const own = spectra + 2 * GROUP * group * half + k;
        Complex* const there = panel + rows[k ? length - k : splits ? 0 : half] * pitch + GROUP * group;
        Complex a[GROUP], b[GROUP];
#pragma unroll
        for (int n = 0; n < GROUP; ++n) a[n] = splits ? here[n] : own[2 * n * half], b[n] = splits ? there[n].conjugate() : own[(2 * n + 1) * half];
#pragma unroll
        for (int n = 0; n < GROUP; ++n) {
            if (splits) own[2 * n * half] = a[n] + b[n], own[(2 * n + 1) * half] = (a[n] - b[n]).over_i();
            else here[n] = a[n] - b[n].over_i(), there[n] = k ? (a[n] + b[n].over_i()).conjugate() : Complex{0, 0};
        }
    });
}

// A mesh's circulant, and scratch for the half spectrum of each column of a field.
struct Circulant {
    const Complex *multiplier, *roots1, *roots2;
    const int* rows1;
    Complex* spectra;
    int size1, size2;
};

enum { DOWN_COLUMNS, ALONG_ROWS, UP_COLUMNS };

// A panel needs at least GROUP lines, and one more to make its pitch odd, so that its rows start in different banks.
__device__ inline int room_for_panel(int length) { return 2 * (GROUP + 1) * length; }

// out = weight * field + Q C P field. The four `factors` are those of P and then of Q, and `scratch` has `room` numbers.
__device__ __forceinline__ void convolve(
    Pair* out, const Pair* field, int pitch, real weight, const Circulant& circulant, const Factor* factors, Pair* scratch, int room) {
    const int half = circulant.size1 / 2;
#pragma unroll 1
    for (int stage = DOWN_COLUMNS; stage <= UP_COLUMNS; ++stage) {
        const bool is_second = stage == ALONG_ROWS;
        const Stages stages(is_second ? circulant.size2 : circulant.size1);
        const Complex* const roots = is_second ? circulant.roots2 : circulant.roots1;
        const Factor &to_mesh = factors[is_second], &to_grid = factors[2 + is_second];
        const int count = is_second ? half : pitch / 2;
        const int most = min(min(quotient(room / 2, stages.length) - 1, count), (int)blockDim.x) & -GROUP;
        const int step = small_quotient(blockDim.x, most), share = small_quotient(threadIdx.x, most), own = threadIdx.x - share * most;
        Complex* const panel = (Complex*)scratch;
#pragma unroll 1
        for (int first = 0; first < count; first += most) {
            const int lines = min(most, count - first), column = first + own;
            const Line line = {panel + own, most + 1, share < step && own < lines ? share : NO_SHARE, step};
            Complex* const spectra = circulant.spectra + 2 * first * half;
            Pair* const spectrum = (Pair*)circulant.spectra + column;
            if (stage == UP_COLUMNS) split_or_join<false>(panel, line.pitch, lines, stages.length, circulant.rows1, spectra);
            else transfer_line(line, (Pair*)line.at, line.pitch, to_mesh, is_second ? spectrum : field + column, count, nullptr, 0);
            __syncthreads();  // The panel is filled.
            transform_line(line, stages, roots, stage != UP_COLUMNS, stage != DOWN_COLUMNS, is_second ? circulant.multiplier + column : nullptr, half);
            if (stage == DOWN_COLUMNS) split_or_join<true>(panel, line.pitch, lines, stages.length, circulant.rows1, spectra);
            else transfer_line(line, is_second ? spectrum : out + column, count, to_grid, (Pair*)line.at, line.pitch, is_second ? nullptr : field + column, weight);
            __syncthreads();  // The panel is used up.
        }
    }
}
