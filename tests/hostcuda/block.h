// Runs translated kernels on the host. Each thread of a block runs in turn as far as its next barrier.
//
// Threads that then stand at different barriers have diverged. A barrier that is missing lets a thread run
// ahead of what it reads, and so shows as a difference when blocks and threads run in the opposite order.
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

// As in kernels.py.
enum { SOUND, OUT_OF_BOUNDS, MISALIGNED, DIVERGED, ORDER_MATTERS, STALE_READ };
enum { READ = 1, CACHED_READ = 2, WRITE = 4 };
enum { FINISHED = -1, MOST_THREADS = 1024, MOST_AREAS = 128, UNWRITTEN = 0xFF };

typedef struct { uint64_t start, length; } Span;
typedef Span Site;  // The addresses that one load or store has been found to be allowed.

typedef struct {
    void** parameters;
    const Span* arrays;  // All that the kernel may touch of the card's memory.
    unsigned array_count, blocks, threads, shared_bytes, in_both_orders;
} Launch;

typedef struct {
    int (*advance)(const Launch*, unsigned block, unsigned thread, int from, uint64_t* kept, char* local);
    Site* sites;
    int site_count, kept_count, local_bytes;
    const Span* shared;  // Ends with an empty one.
} Kernel;

typedef struct {
    Span span;
    int accesses;
    char* before;  // Its contents before the launch first wrote to it.
} Area;

static char shared_memory[64 * 1024] __attribute__((aligned(16)));
static Area areas[MOST_AREAS];
static unsigned area_count, array_count;
static jmp_buf on_fault;

static inline float as_f32(uint32_t bits) { float x; memcpy(&x, &bits, 4); return x; }
static inline double as_f64(uint64_t bits) { double x; memcpy(&x, &bits, 8); return x; }
static inline uint32_t bits_of_f32(float x) { uint32_t bits; memcpy(&bits, &x, 4); return bits; }
static inline uint64_t bits_of_f64(double x) { uint64_t bits; memcpy(&bits, &x, 8); return bits; }
static inline float flush(float x) { return fabsf(x) < 0x1p-126f ? x * 0 : x; }
static inline int bit_length(uint64_t x) { return x ? 64 - __builtin_clzll(x) : 0; }

static inline uint64_t reversed(uint64_t x) {
    uint64_t result = 0;
    for (int bit = 0; bit < 64; ++bit) result = result << 1 | (x >> bit & 1);
    return result;
}

static __attribute__((noinline, cold)) void admit(Site* site, uint64_t address, int size, int access) {
    if (address % size) longjmp(on_fault, MISALIGNED);
    for (Area* area = areas; area < areas + area_count; ++area) {
        const Span span = area->span;
        if (address < span.start || address + size > span.start + span.length) continue;
        area->accesses |= access;
        if (area->accesses & WRITE && area->accesses & CACHED_READ) longjmp(on_fault, STALE_READ);
        if (access == WRITE && !area->before && area < areas + array_count) {
            area->before = memcpy(malloc(span.length), (char*)span.start, span.length);
        }
        *site = (Site){span.start, span.length - size + 1};
        return;
    }
    longjmp(on_fault, OUT_OF_BOUNDS);
}

static inline __attribute__((always_inline)) uint64_t checked(Site* site, uint64_t address, int size, int access) {
    if (__builtin_expect((address - site->start >= site->length) | (address & (size - 1)), 0)) admit(site, address, size, access);
    return address;
}

static void run(const Kernel* kernel, const Launch* launch, int backwards, uint64_t* kept, char* local) {
    for (unsigned b = 0; b < launch->blocks; ++b) {
        for (const Span* span = kernel->shared; span->length; ++span) memset(shared_memory + span->start, UNWRITTEN, span->length);
        for (int from = 0, reached = 0; from != FINISHED; from = reached) {
            for (unsigned t = 0; t < launch->threads; ++t) {
                const unsigned block = backwards ? launch->blocks - 1 - b : b, thread = backwards ? launch->threads - 1 - t : t;
                const int own = kernel->advance(launch, block, thread, from, kept + thread * kernel->kept_count, local + thread * kernel->local_bytes);
                if (t && own != reached) longjmp(on_fault, DIVERGED);
                reached = own;
            }
        }
    }
}

// Puts back what the launch overwrote, and keeps its results in that place.
static void undo(Area* area) {
    char* results = memcpy(malloc(area->span.length), (char*)area->span.start, area->span.length);
    memcpy((char*)area->span.start, area->before, area->span.length);
    free(area->before);
    area->before = results;
}

static int run_checked(const Kernel* kernel, const Launch* launch) {
    uint64_t* const kept = malloc(8 * MOST_THREADS * kernel->kept_count + 8);
    char* const local = aligned_alloc(16, MOST_THREADS * kernel->local_bytes + 16);
    memset(kernel->sites, 0, kernel->site_count * sizeof(Site));
    for (area_count = 0; area_count < launch->array_count; ++area_count) areas[area_count] = (Area){launch->arrays[area_count]};
    array_count = area_count;
    for (const Span* span = kernel->shared; span->length; ++span) {
        areas[area_count++] = (Area){{(uint64_t)shared_memory + span->start, span->length}};
    }
    areas[area_count++] = (Area){{(uint64_t)local, MOST_THREADS * kernel->local_bytes}};

    const int fault = setjmp(on_fault);
    if (!fault) {
        run(kernel, launch, 1, kept, local);
        if (launch->in_both_orders) {
            for (Area* area = areas; area < areas + array_count; ++area) if (area->before) undo(area);
            run(kernel, launch, 0, kept, local);
            for (Area* area = areas; area < areas + array_count; ++area) {
                if (area->before && memcmp(area->before, (char*)area->span.start, area->span.length)) longjmp(on_fault, ORDER_MATTERS);
            }
        }
    }
    for (Area* area = areas; area < areas + array_count; ++area) free(area->before);
    free(kept), free(local);
    return fault;
}
