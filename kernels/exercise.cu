// Early exercise. The formulas are those of Workspace.project and Workspace.maximum in
// merton_gpu/backends/base.py. A row of `shapes` holds one contract's first (n1), lean (n1),
// second (n2), stiffness (n2), mix and third (n3), end to end. On two axes n3 is 1.

struct Obstacle {
    const real *shape, *now;
    int n1, n2, n3, p;  // It is that of the plane p.

    __device__ real mix(int k) const { return shape[2 * (n1 + n2) + k]; }

    __device__ real mixed(real a, real b, real first, real second) const {
        return mix(TOTAL) * (first + second) + mix(LESSER) * (a > b ? second : first);
    }

    // The carry has the yields and the rate as factors.
    template <bool is_carry = false>
    __device__ real at(int i, int j, int planes_on = 0) const {
        const auto times = [&](int entry, real amount) { return is_carry ? mix(entry) * amount : amount; };
        const real* amounts = now + AMOUNTS + OF_ASSETS;
        const real a = amounts[0] * shape[i], b = amounts[1] * shape[n1 + i] * shape[2 * n1 + j];
        real all = mixed(a, b, times(YIELDS, a), times(YIELDS + 1, b));
        if (n3 > 1) {
            const real c = amounts[2] * mix(MIX_LENGTH + p + planes_on);
            all = mixed(mix(SIGN) * mixed(a, b, a, b), c, mix(SIGN) * all, times(YIELDS + 2, c));
        }
        return all - times(RATE, now[AMOUNTS + STRIKE]);
    }
};

// For the nodes of column j, which share its root and its division.
struct Projection {
    const Obstacle& obstacle;
    int j;
    real stiffness, dt, per_dt;

    __device__ Projection(const Obstacle& obstacle, int j) : obstacle(obstacle), j(j) {
        stiffness = obstacle.shape[2 * obstacle.n1 + obstacle.n2 + j], dt = obstacle.now[STEP_SIZE];
        if (stiffness > 0) dt /= sqrt(1 + dt * stiffness);
        per_dt = 1 / dt;
    }

    // `jump` is the jump integral at node (i, j).
    __device__ __forceinline__ void apply(real& value, real& multiplier, real jump, int i) const {
        const real payoff = obstacle.at(i, j), held = value - dt * multiplier;
        const real carry = obstacle.at<true>(i, j);
        const real wanted = payoff > 0 ? larger(payoff - held, 0) : real(0), bound = 2 * dt * larger(carry - jump, 0);
        const real lift = stiffness == 0 && wanted > bound ? bound : wanted;
        value = held + lift, multiplier = lift * per_dt;
    }

    __device__ __forceinline__ void apply_transposed(real& value, real& multiplier, real lifted) const {
        if (lifted > 0) value = -multiplier * per_dt;
        multiplier = -dt * value;
    }
};

__device__ inline real kink_excess(real before, real gain, real after) {
    const real slope = (after - before) / 2, distance = larger(gain, -gain);
    const real at_root = sqrt(larger(slope * slope - 2 * gain * (before + after - 2 * gain), 0));
    const real slopes = larger(slope, -slope) + at_root;
    if (distance >= slopes) return 0;
    const real wide = 2 - 2 * distance / slopes, narrow = larger(wide - 1, 0);
    const real fifth = real(1) / 120, third = real(1) / 36;
    return at_root * (wide * wide * wide * (wide * wide * fifth - third)
                      - 4 * narrow * narrow * narrow * (narrow * narrow * fifth - third));
}

__device__ __forceinline__ real maximum_at(const real* centre, int pitch, const Obstacle& obstacle, int i, int j) {
    const int n1 = obstacle.n1, n2 = obstacle.n2, n3 = obstacle.n3;
    const real gain = obstacle.at(i, j) - *centre;
    real lift = larger(gain, 0);
    if (i > 0 && i < n1 - 1 && j > 0 && j < n2 - 1 && (n3 == 1 || (obstacle.p > 0 && obstacle.p < n3 - 1))) {
        const real above = obstacle.at(i - 1, j) - centre[-pitch], below = obstacle.at(i + 1, j) - centre[pitch];
        const real left = obstacle.at(i, j - 1) - centre[-1], right = obstacle.at(i, j + 1) - centre[1];
        const real excess1 = kink_excess(above, gain, below), excess2 = kink_excess(left, gain, right);
        const real before = n3 > 1 ? obstacle.at(i, j, -1) - centre[-n1 * pitch] : gain;
        const real after = n3 > 1 ? obstacle.at(i, j, 1) - centre[n1 * pitch] : gain;
        const real excess3 = n3 > 1 ? kink_excess(before, gain, after) : real(0);
        if (excess1 != 0 || excess2 != 0 || excess3 != 0) {
            const real slope3 = n3 > 1 ? larger(after - before, before - after) + real(2e-30) : real(0);
            const real slope1 = larger(below - above, above - below) + real(2e-30);
            const real slope2 = larger(right - left, left - right) + real(2e-30);
            // Scaled before squaring, which in float could underflow.
            const real steeper = larger(larger(slope1, slope2), slope3), share3 = (slope3 / steeper) * (slope3 / steeper);
            const real share1 = (slope1 / steeper) * (slope1 / steeper), share2 = (slope2 / steeper) * (slope2 / steeper);
            lift += (share1 * excess1 + share2 * excess2 + share3 * excess3) / (share1 + share2 + share3);
        }
    }
    return *centre + lift;
}

__device__ inline Obstacle obstacle_of(
    const real* shapes, const real* table, index_t step, index_t batch, index_t plane, index_t n1, index_t n2, index_t n3) {
    const index_t contract = plane / n3, length = 2 * (n1 + n2) + MIX_LENGTH + n3;
    return {shapes + contract * length, clock_row(table, step, batch, contract), (int)n1, (int)n2, (int)n3, (int)(plane % n3)};
}

extern "C" __global__ void project(
    real* __restrict__ value, real* __restrict__ multiplier, const real* jump, int has_jump, const real* __restrict__ shapes,
    const real* __restrict__ table, index_t step, index_t batch, index_t n1, index_t n2, index_t n3) {
    const index_t index = thread_index();
    if (index >= batch * n3 * n1 * n2) return;
    const Node node = node_at(index, n1, n2);
    const Obstacle obstacle = obstacle_of(shapes, table, step, batch, node.contract, n1, n2, n3);
    Projection(obstacle, node.j).apply(value[index], multiplier[index], has_jump ? jump[index] : real(0), node.i);
}

extern "C" __global__ void project_transposed(
    real* __restrict__ value, real* __restrict__ multiplier, const real* __restrict__ lifted, const real* __restrict__ shapes,
    const real* __restrict__ table, index_t step, index_t batch, index_t n1, index_t n2, index_t n3) {
    const index_t index = thread_index();
    if (index >= batch * n3 * n1 * n2) return;
    const Node node = node_at(index, n1, n2);
    const Obstacle obstacle = obstacle_of(shapes, table, step, batch, node.contract, n1, n2, n3);
    Projection(obstacle, node.j).apply_transposed(value[index], multiplier[index], lifted[index]);
}

extern "C" __global__ void maximum(
    real* __restrict__ out, const real* __restrict__ operand, const real* __restrict__ shapes,
    const real* __restrict__ table, index_t step, index_t batch, index_t n1, index_t n2, index_t n3) {
    const index_t index = thread_index();
    if (index >= batch * n3 * n1 * n2) return;
    const Node node = node_at(index, n1, n2);
    const Obstacle obstacle = obstacle_of(shapes, table, step, batch, node.contract, n1, n2, n3);
    out[index] = maximum_at(operand + index, n2, obstacle, node.i, node.j);
}
