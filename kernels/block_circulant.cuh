// The jump integral on a mesh within one block.
//
// Transfers and transforms along different axes commute. So each axis in turn goes to the mesh and through the FFT, a
// panel of lines at a time, and the whole mesh is never stored. Along the first axis, even and odd columns serve as real
// and imaginary parts.

// The multiplier as `convolve` meets it: scaled, conjugate, and with a digit-reversed row for each wavenumber of the
// second axis. It must be zero at the first axis's Nyquist wavenumber, which is dropped.
__device__ __forceinline__ void pack_multiplier(Complex* packed, const Complex* given, const int* rows2, int size1, int size2) {
    const real scale = real(0.5) / (real(size1) * real(size2));
    const int half = size1 / 2, stored = size2 / 2 + 1;
    for_each(half / GROUP, size2, [&](int group, int k2) {
        const bool is_stored = k2 < stored;  // The rest are the conjugates of those at the opposite wavenumbers.
        Complex own[GROUP];
#pragma unroll
        for (int n = 0, k1 = GROUP * group; n < GROUP; ++n, ++k1) {
            own[n] = given[is_stored ? k1 * stored + k2 : (k1 ? size1 - k1 : 0) * stored + size2 - k2];
        }
#pragma unroll
        for (int n = 0; n < GROUP; ++n) {
            packed[rows2[k2] * half + GROUP * group + n] = {scale * own[n].re, (is_stored ? -scale : scale) * own[n].im};
        }
    });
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
        for (int n = 0; n < GROUP; ++n) {
            a[n] = splits ? here[n] : own[2 * n * half];
            b[n] = splits ? there[n].conjugate() : own[(2 * n + 1) * half];
        }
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
        const int step = small_quotient(blockDim.x, most), share = small_quotient(threadIdx.x, most);
        const int own = threadIdx.x - share * most;
        Complex* const panel = (Complex*)scratch;
#pragma unroll 1
        for (int first = 0; first < count; first += most) {
            const int lines = min(most, count - first), column = first + own;
            const Line line = {panel + own, most + 1, share < step && own < lines ? share : NO_SHARE, step};
            Complex* const spectra = circulant.spectra + 2 * first * half;
            Pair* const spectrum = (Pair*)circulant.spectra + column;
            if (stage == UP_COLUMNS) {
                split_or_join<false>(panel, line.pitch, lines, stages.length, circulant.rows1, spectra);
            } else {
                const Pair* const source = is_second ? spectrum : field + column;
                transfer_line(line, (Pair*)line.at, line.pitch, to_mesh, source, count, nullptr, 0);
            }
            __syncthreads();  // The panel is filled.
            const Complex* const multiplier = is_second ? circulant.multiplier + column : nullptr;
            transform_line(line, stages, roots, stage != UP_COLUMNS, stage != DOWN_COLUMNS, multiplier, half);
            if (stage == DOWN_COLUMNS) {
                split_or_join<true>(panel, line.pitch, lines, stages.length, circulant.rows1, spectra);
            } else {
                Pair* const result = is_second ? spectrum : out + column;
                const Pair* const onto = is_second ? nullptr : field + column;
                transfer_line(line, result, count, to_grid, (Pair*)line.at, line.pitch, onto, weight);
            }
            __syncthreads();  // The panel is used up.
        }
    }
}
