// Runs one launch that `python -m benchmarks.launch` wrote, and compares its results with the CPU's.
//
//     nvcc -std=c++17 -O3 -lineinfo -arch=native launch.cu -o launch
//     ncu --set full ./launch european-256
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <iterator>
#include <string>
#include <vector>

#include "kernels.cu"

static void check(cudaError_t status) {
    if (status == cudaSuccess) return;
    fprintf(stderr, "CUDA failed: %s\n", cudaGetErrorString(status));
    exit(2);
}

static std::vector<char> read(const std::string& path) {
    std::ifstream file(path, std::ios::binary);
    if (!file) perror(path.c_str()), exit(2);
    return {std::istreambuf_iterator<char>(file), {}};
}

template <typename T>
static T* allocate(size_t bytes) {
    void* memory;
    check(cudaMalloc(&memory, bytes + 1));
    return (T*)memory;
}

template <typename T>
static T* upload(const std::string& path) {
    const std::vector<char> bytes = read(path);
    T* memory = allocate<T>(bytes.size());
    check(cudaMemcpy(memory, bytes.data(), bytes.size(), cudaMemcpyHostToDevice));
    return memory;
}

int main(int count, char** words) {
    if (count != 2) return fprintf(stderr, "usage: %s FOLDER\n", words[0]), 2;
    const std::string in = std::string(words[1]) + "/";
    const std::vector<char> expected = read(in + "expected.bin");
    size_t blocks, threads, shared, room, work, spans, length;
    double tolerance;
    std::ifstream(in + "sizes.txt") >> blocks >> threads >> shared >> room >> work >> spans >> length >> tolerance;
    real* results = allocate<real>(length * sizeof(real));
    resident<<<blocks, threads, shared>>>(
        upload<Place>(in + "places.bin"), upload<JumpPart>(in + "parts.bin"), upload<BandedMatrix>(in + "matrices.bin"),
        upload<Row>(in + "rows.bin"), upload<Task>(in + "tasks.bin"), upload<Scratch>(in + "scratches.bin"),
        upload<Call>(in + "calls.bin"), upload<Instruction>(in + "instructions.bin"), upload<Term>(in + "terms.bin"),
        upload<real>(in + "clocks.bin"), upload<real>(in + "roots.bin"), upload<real>(in + "weights.bin"),
        upload<real>(in + "data.bin"),
        allocate<real>(work * sizeof(real)), allocate<int>(spans * sizeof(int)), results, room, 0, 1);
    check(cudaDeviceSynchronize());

    std::vector<real> found(length);
    check(cudaMemcpy(found.data(), results, length * sizeof(real), cudaMemcpyDeviceToHost));
    double error = 0, size = 1;
    for (size_t k = 0; k < length; ++k) {
        const double right = ((const double*)expected.data())[k], miss = fabs(found[k] - right);
        error = std::isnan(miss) ? INFINITY : fmax(error, miss), size = fmax(size, fabs(right));
    }
    const bool agrees = error <= tolerance * size;
    printf("%s: %zu blocks of %zu threads, %.1e from the CPU\n", agrees ? "agrees" : "DIFFERS", blocks, threads, error / size);
    return !agrees;
}
