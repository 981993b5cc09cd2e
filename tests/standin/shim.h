// Runs CUDA kernel text on the host, one thread after another.
//
// The compiler's address sanitiser calls the hooks below on every memory access. An access is
// legal only inside an array that was passed to the kernel, on the stack, or in shared memory.
#include <csetjmp>
#include <cstdint>
#include <cstddef>
#include <math.h>
#include <utility>

#define UNCHECKED __attribute__((no_sanitize("kernel-address")))
#define __global__
#define __device__
#define __shared__ static

struct Index { unsigned x; };
static Index blockIdx, blockDim, threadIdx;

// A block with a barrier runs twice: every thread up to the barrier, then every thread through it.
// That is right for one barrier after code that may safely be repeated.
static bool before_barrier, met_barrier;
#define __syncthreads() do { if (before_barrier) { met_barrier = true; return; } } while (0)

extern "C" char __ehdr_start __attribute__((visibility("hidden")));
extern "C" char _end __attribute__((visibility("hidden")));

static const uintptr_t* ranges;
static int range_count;
static uintptr_t stack_top;
static bool running;
static std::jmp_buf escape;

UNCHECKED static inline void check(uintptr_t at, size_t size) {
    if (!running || (at < stack_top && at > stack_top - 65536)) return;
    if (at >= (uintptr_t)&__ehdr_start && at < (uintptr_t)&_end) return;
    for (int k = 0; k < range_count; ++k) {
        if (at >= ranges[2 * k] && at + size <= ranges[2 * k + 1]) return;
    }
    std::longjmp(escape, 1);
}

#define HOOKS(size) \
    UNCHECKED void __asan_load##size##_noabort(uintptr_t at) { check(at, size); } \
    UNCHECKED void __asan_store##size##_noabort(uintptr_t at) { check(at, size); }

extern "C" {
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
UNCHECKED void __asan_loadN_noabort(uintptr_t at, size_t size) { check(at, size); }
UNCHECKED void __asan_storeN_noabort(uintptr_t at, size_t size) { check(at, size); }
UNCHECKED void __asan_handle_no_return() {}
UNCHECKED void __ubsan_handle_out_of_bounds(void*, void*) { std::longjmp(escape, 1); }
}

// Parameter types as the compiler sees them, in NumPy's letters; capitals for pointers.
template <class T> constexpr char letter = '?';
template <> constexpr char letter<double> = 'd';
template <> constexpr char letter<float> = 'f';
template <> constexpr char letter<int> = 'i';
template <> constexpr char letter<long long> = 'q';
template <class T> constexpr char letter<T*> = letter<T> - 'a' + 'A';
template <class T> constexpr char letter<const T*> = letter<T*>;

template <class... Parameters>
const char* describe(void (*)(Parameters...)) {
    static const char letters[] = {letter<Parameters>..., 0};
    return letters;
}

template <class... Parameters, size_t... K>
UNCHECKED void call(void (*kernel)(Parameters...), const uint64_t* slots, std::index_sequence<K...>) {
    kernel(*(const Parameters*)(slots + K)...);
}

// Returns 1 after an illegal access. Threads run backwards: no order is promised on a device either.
template <class... Parameters>
UNCHECKED int launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, const uint64_t* slots,
                     const uintptr_t* legal, int count) {
    ranges = legal, range_count = count, stack_top = (uintptr_t)__builtin_frame_address(0) + 256;
    if (setjmp(escape)) return running = false, 1;
    running = true, blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x-- > 0;) {
        met_barrier = false;
        for (int phase = 0; phase < 1 + met_barrier; ++phase) {
            before_barrier = phase == 0;
            for (threadIdx.x = threads; threadIdx.x-- > 0;) call(kernel, slots, std::index_sequence_for<Parameters...>{});
        }
    }
    return running = false, 0;
}

#define EXPORT(name) \
    extern "C" const char* describe_##name() { return describe(name); } \
    extern "C" int launch_##name(unsigned blocks, unsigned threads, const uint64_t* slots, const uintptr_t* legal, int count) { \
        return launch(name, blocks, threads, slots, legal, count); \
    }
