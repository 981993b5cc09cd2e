// What the parts of the resident kernel share.
//
// There each side of a field is padded with zeros to a multiple of SEGMENT, and zeros lie between the fields. So a
// thread works on a whole tile of nodes, with all its loads in flight at once and with no test of bounds.

enum { SEGMENT = 8 };
// The most nodes that the stencil reaches each way.
enum { REACH = 3 };

// Two numbers that one instruction loads or stores.
struct alignas(2 * sizeof(real)) Pair {
    real x, y;

    __device__ Pair operator+(Pair other) const { return {x + other.x, y + other.y}; }
    __device__ Pair operator*(real factor) const { return {x * factor, y * factor}; }
};

// The pairs as the rows of a 2 x 2 matrix, transposed.
__device__ inline void transpose(Pair& top, Pair& bottom) {
    const real corner = top.y;
    top.y = bottom.x, bottom.x = corner;
}

__device__ inline const Pair* pairs(const real* numbers) { return (const Pair*)numbers; }
__device__ inline Pair* pairs(real* numbers) { return (Pair*)numbers; }

template <int count>
__device__ __forceinline__ void load_in_pairs(real (&numbers)[count], const real* source) {
#pragma unroll
    for (int k = 0; k < count; k += 2) {
        const Pair two = pairs(source)[k / 2];
        numbers[k] = two.x, numbers[k + 1] = two.y;
    }
}

// Pairs a fixed distance apart. Each address then takes one addition, where an index would take three instructions.
template <typename T>
struct Strided {
    T* at;
    index_t bytes;

    __device__ Strided(T* first, int stride) : at(first), bytes(stride * (index_t)sizeof(T)) {}

    __device__ T* next() {
        T* const now = at;
        at = (T*)((const char*)at + bytes);
        return now;
    }
};

__device__ inline int padded(int count) { return (count + SEGMENT - 1) & -SEGMENT; }

struct Grid {
    int n1, n2, rows, pitch;
};

// Within the sweeps, the pairs of a row lie in the order (place in the segment, segment). Then threads that take
// segments of rows, and those that take segments of columns, both read and write them coalesced.
__device__ inline int in_sweep_order(int pair, const Grid& grid) { return (pair & 3) * (grid.pitch >> 3) + (pair >> 2); }

// Where a call leaves its result: in a field, in shared memory for the next call, or in both.
struct Destination {
    Pair *field, *shared;
    bool to_field, to_shared, is_for_sweep;

    // A segment of a pair of columns.
    __device__ __forceinline__ void store(const Pair (&values)[SEGMENT], int top, int column, const Grid& grid) const {
        const auto store_from = [&](Pair* first) {
            Strided<Pair> to(first, grid.pitch / 2);
#pragma unroll
            for (int k = 0; k < SEGMENT; ++k) *to.next() = values[k];
        };
        if (to_field) store_from(field + top + column);
        if (to_shared) store_from(shared + top + (is_for_sweep ? in_sweep_order(column, grid) : column));
    }
};

// A card has no instruction for integer division. Below 2^19, as any count of threads or tiles is, a float's is exact.
__device__ inline int small_quotient(int dividend, int divisor) { return (int)__fdividef(dividend + 0.5f, divisor); }

__device__ inline int quotient(int dividend, int divisor) {
    return dividend < 1 << 19 ? small_quotient(dividend, divisor) : dividend / divisor;
}

// Shares outer * inner calls of task(i, j) among the threads. Neighbouring threads get neighbouring j.
template <typename Task, bool are_few = false>
__device__ __forceinline__ void for_each(int outer, int inner, Task task) {
#pragma unroll 1
    for (int item = threadIdx.x; item < outer * inner; item += blockDim.x) {
        const int i = are_few ? small_quotient(item, inner) : quotient(item, inner);
        task(i, item - i * inner);
    }
}

// For outer * inner < 2^19, where `small_quotient` is exact.
template <typename Task>
__device__ __forceinline__ void for_each_of_few(int outer, int inner, Task task) { for_each<Task, true>(outer, inner, task); }
