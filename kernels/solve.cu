// Preconditioned conjugate gradients, from slopes to phase, in one launch.
//
// It gives the iterates of frim_gpu/backends/numpy.py, in the form of Chronopoulos and Gear: A is
// applied to z = Q r, and A p follows by recurrence. Both dot products are then known when A z
// is, so one exchange, with its one grid barrier, serves a whole iteration.

// The step of frim_gpu/system/tracking.py. The first residual's exchange is all that it needs:
// every block gets the whole coarse residual, and the new piston is linear in r.
template <class T>
struct Tracking {
    const T *matrix, *pistons;  // M's coarse part, and M times the solver's pistons.
    T step, load, least_load, most_load, momentum;

    // Returns the step for a frame with this heaviest factor, or 0 if CG must solve it.
    __device__ T length(T heaviest) const {
        const T own = load * heaviest;
        return own >= least_load && own <= most_load ? step / fmax(own, T(1)) : 0;
    }
};

template <class T>
struct Solver {
    Modes<T> modes;
    Coarse<T> coarse;
    Tracking<T> tracking;
    const T* diagonal;
    const T* pistons;  // The mean over the pupil of each unknown's phase.
    int whitened, iterations;
    T ridge, tolerance, restart, tiny, huge;

    // Whether rᵀ Q r is still above the tolerance. NaN is not.
    __device__ bool goes_on(T rho, T energy) const {
        return rho > tolerance * tolerance * energy && rho > tiny;
    }
};

// An unknown, or a learned mode's overlap with the vectors. q is A p.
template <class T>
struct alignas(16) State {
    T x, r, p, q;

    __device__ void step(T z, T product, T alpha, T beta) {
        p = z + beta * p;
        q = product + beta * q;
        x += alpha * p;
        r -= alpha * q;
    }
};

// The residual that reports a frame with no usable slope, and one that overflowed.
// A tracking step reports `TRACKED` and dᵀ W d, and then each warp's share of rᵀ Q r.
constexpr double NO_DATA = -1, OVERFLOWED = -2, TRACKED = -1;

// A team of `plan.patch.count` blocks solves each frame: the whole grid, or else one block.
// A warm launch starts from the x that the last one saved.
// The measurement model is a `Sensor` or `Stars`. The latter has no modes, and does not track.
template <class T, class Index, int IN_SHARED, class Model>
__device__ __forceinline__ void solve_frames(const Model& model, const Solver<T>& solver,
                                             const Plan<T>& plan, const Frames<T>& frames) {
    constexpr bool LAYERED = Model::LAYERED;
    constexpr int AHEAD = Model::ahead(IN_SHARED);
    const bool alone = !LAYERED && plan.patch.count == 1;
    const int team = alone ? blockIdx.x : 0, teams = alone ? gridDim.x : 1;
    const int index = alone ? 0 : blockIdx.x;
    Member<T, Index, IN_SHARED> member{plan, index, 1, {plan.tile}};
    auto& tile = member.tile;
    T* exchange = plan.exchange + (long long)team * plan.exchange_length;
    T *residual = exchange + 2 * plan.patch.buffer, *peaks = residual + 2 * solver.coarse.width;
    T *z = member.buffer(VECTORS, plan.z), *y = member.buffer(VECTORS, plan.y);
    T *diagonal = member.buffer(VECTORS, plan.diagonal), *amounts = in_shared<T>(plan.amounts);
    Saved<T>* saved = plan.saved + (long long)index * (plan.patch.n_nodes + 1);
    State<T>* states = member.template buffer<State<T>>(VECTORS, plan.states);
    State<T>* mode_states = in_shared<State<T>>(plan.mode_states);
    Patch<T> patch{plan.patch,
                   member.fetch(plan.patches, index, plan.patch.bytes, plan.patch_record),
                   index, y, in_shared<T>(plan.warp_sums), exchange};
    T* warp_peaks = patch.warp_sums + SUMS * HALF;
    tile.values = member.buffer(VALUES, plan.values);
    tile.record = member.fetch(plan.tiles, member.first_tile(), plan.tile.bytes, plan.tile_record);
    if (threadIdx.x == 0) tile.values[plan.tile.spare] = 0;
    __syncthreads();  // Barrier: the records have arrived.
    const int n_nodes = patch.n_nodes();
    if (IN_SHARED < PATCH) member.n_tiles = patch.n_tiles();
    tile.open(plan.tasks, plan.kinds, plan.slices, member.first_tile());
    if (IN_SHARED == PATCH) tile.down.hold(tile.values);
    auto scale_of = [&](int i) { return solver.diagonal[patch.node(i).unknown]; };
    for_loaded<AHEAD>(scale_of, n_nodes, [&](int i, T scale) { diagonal[i] = scale; });

    const T ridge = solver.whitened ? solver.ridge : 0;  // For w, the tiles apply the prior.
#pragma unroll 1
    for (int frame = team; frame < frames.count; frame += teams) {
        // For each frame, so that its registers are free for the coarse solve.
        if (IN_SHARED == PATCH) tile.up.hold(tile.values);
        const long long start = (long long)model.slopes.count * frame;
        const int rows = frames.factor_rows;
        const T* factors = rows ? frames.factors + (rows > 1 ? start : 0) : nullptr;
        T own_rho = 0, peak = 0;  // Until there is a residual, dᵀ W d stands in for rᵀ Q r.
        model.read(member, frames.slopes + start, factors, own_rho, peak);
        peak = warp_largest(peak);
        if (lane() == 0) warp_peaks[threadIdx.x / WARP] = peak;

        // Pass -1 finds the first residual, by a unit step from zero to the warm start.
        int iteration = -1;
        bool cold = !frames.warm;
        T energy = 0, penalty = 0, last_rho = 0, alpha = 0;
#pragma unroll 1
        while (iteration < solver.iterations) {
            const bool first = iteration < 0;
            if (first) {
                struct Start {
                    Saved<T> last;
                    Node node;
                };
                auto load = [&](int i) { return Start{saved[i], patch.node(i)}; };
                for_loaded<AHEAD>(load, n_nodes, [&](int i, const Start& own) {
                    const Saved<T> last = cold ? Saved<T>{} : own.last;
                    states[i] = {0, 0, last.velocity, 0};
                    z[i] = last.x;
                    y[i] = own.node.owned() ? ridge * last.x : 0;
                });
                if (!LAYERED) FOR_EACH(j, solver.modes.count) mode_states[j] = {};
            }
            const bool tracks = !LAYERED && first && !cold && solver.tracking.step;
            const bool started = tracks && saved[plan.patch.n_nodes].x;
            const bool again = LAYERED && first && !cold && saved[plan.patch.n_nodes].x;
            const Pass pass{first, first && cold, again};
            const T chi2 = model.apply(member, z, y, pass, solver.ridge - ridge, penalty);
            patch.offer(0, first ? chi2 : chi2 + penalty, own_rho);
            __syncthreads();  // Barrier: the patch's part of A z is written.
            if (started) {
                T coasting = 0, pushed = 0;
                FOR_EACH(i, n_nodes) {
                    const Node node = patch.node(i);
                    const T piston = solver.pistons[node.unknown];
                    pushed -= solver.tracking.pistons[node.unknown] * y[i];
                    const T x = z[i] + solver.tracking.momentum * states[i].p;
                    coasting += node.owned() ? piston * x : 0;
                }
                patch.offer(2, coasting, pushed);
                __syncthreads();  // Barrier: the shares of the piston are written.
            }
            if (first && threadIdx.x < WARP) {
                const T own = warp_largest(lane() < blockDim.x / WARP ? warp_peaks[lane()] : 0);
                if (lane() == 0) peaks[index] = own;
            }
            if (!LAYERED) solver.modes.project(patch);
            patch.template exchange<AHEAD>(started ? 4 : 2, true);

            const T rho = patch.sum(1);
            T beta = 0;
            if (first) {
                const T heaviest = patch.largest(peaks);
                energy = rho;
                if (!(heaviest > 0)) break;
                if (!cold && !(energy > 0 && patch.sum(0) <= solver.restart * energy)) {
                    cold = true;
                    continue;
                }
                if (started && solver.tracking.length(heaviest)) break;
                alpha = 1;
            } else {
                if (!solver.goes_on(rho, energy)) break;
                T curvature = patch.sum(0);
                beta = iteration ? rho / last_rho : 0;
                // Rounding can leave nothing of this difference. The search then starts afresh.
                const T along_p = curvature - beta * rho / alpha;
                if (along_p > 0) curvature = along_p;
                else beta = 0;
                alpha = rho / curvature, last_rho = rho;
            }

            if (!LAYERED && solver.modes.count) {
                FOR_EACH(j, solver.modes.count) {
                    mode_states[j].step(0, patch.sum(SUMS + j), alpha, beta);
                    amounts[j] = solver.modes.gains[j] * mode_states[j].r;
                }
                __syncthreads();  // Barrier: the modes' amounts are written.
            }
            own_rho = penalty = 0;
            for_each<AHEAD>(patch.nodes(), n_nodes, [&](int i, Node node) {
                State<T> state = states[i];
                const T scale = diagonal[i];
                state.step(z[i], y[i], alpha, beta);
                const T learned = LAYERED ? 0 : solver.modes.combine(amounts, node.unknown);
                const T next = scale * state.r + learned;
                const T counted = node.owned() ? next : 0;
                states[i] = state, z[i] = next, y[i] = ridge * counted;
                own_rho += counted * state.r, penalty += ridge * counted * next;
            });
            ++iteration;
        }

        const T heaviest = patch.largest(peaks);  // Read again, since registers are scarce.
        const T pace = !LAYERED && iteration < 0 ? solver.tracking.length(heaviest) : 0;
        bool solved = true;
        double* outcome = frames.outcome + 2LL * frame;
        T piston = 0;
        own_rho = pace ? 0 : own_rho;
        if (pace) {
            piston = patch.sum(2) + pace * patch.sum(3);
            FOR_EACH(j, solver.modes.count) {
                amounts[j] = -solver.modes.gains[j] * patch.sum(SUMS + j);
                if (index == 0) own_rho -= amounts[j] * patch.sum(SUMS + j);
            }
            solver.coarse.multiply(
                solver.tracking.matrix, y + plan.patch.first_coarse, patch.n_coarse(),
                [&](int i) { return patch.node(i).unknown; },
                [&](int i, T product) { states[i].q = -product; });
            __syncthreads();  // Barrier: the coarse part and the modes' amounts are written.
            FOR_EACH(i, n_nodes) {
                const Node node = patch.node(i);
                const State<T> state = states[i];
                const T fine = -diagonal[i] * y[i];
                const T move = fine + state.q + solver.modes.combine(amounts, node.unknown);
                const T velocity = solver.tracking.momentum * state.p + pace * move;
                saved[i] = {z[i] += velocity, velocity};
                if (node.owned()) own_rho -= fine * y[i];
            }
            own_rho = lane_sum(own_rho);
            if (lane() == 0) outcome[2 + 2 * (index * blockDim.x + threadIdx.x) / WARP] = own_rho;
            if (index == 0 && threadIdx.x == 0) outcome[0] = TRACKED, outcome[1] = energy;
        } else {
            // One last exchange gives the residual, the piston, and what the coarse solve needs.
            const bool usable = heaviest > 0;
            for_each<AHEAD>(patch.nodes(), n_nodes, [&](int i, Node node) {
                const State<T> state = states[i];
                z[i] = state.x;
                if (!node.owned()) return;
                if (!LAYERED) piston += solver.pistons[node.unknown] * state.x;
                if (i < patch.n_coarse()) residual[node.unknown] = state.r;
            });
            patch.offer(0, piston, own_rho);
            __syncthreads();  // Barrier: the warps' sums are written.
            patch.template exchange<1>(2, false);

            const T rho = patch.sum(1);
            solved = usable && fabs(rho) <= solver.huge, piston = patch.sum(0);
            if (solved && solver.goes_on(rho, energy) && solver.coarse.width)
                piston += solver.coarse.template solve<LAYERED>(
                    patch, residual, heaviest, solver.ridge, in_shared<T>(plan.coarse_room), z);
            FOR_EACH(i, usable && (LAYERED || frames.warm) ? n_nodes : 0) {
                const T x = solved ? z[i] : 0;
                if (frames.warm) saved[i] = {x, LAYERED ? x : 0};
                else saved[i].velocity = x;
            }
            if (threadIdx.x == 0 && (LAYERED || (frames.warm && usable)))
                saved[plan.patch.n_nodes].x = frames.warm && solved;
            if (index == 0 && threadIdx.x == 0) {
                const T relative = energy > 0 && rho > 0 ? sqrt(rho / energy) : 0;
                outcome[0] = usable ? iteration : 0;
                outcome[1] = !usable ? NO_DATA : !solved ? OVERFLOWED : relative;
            }
        }

        T* phase = frames.phases ? frames.phases + (long long)frame * model.size() : nullptr;
        model.write(member, z, solved, piston, phase);
    }
}

template <class T, class Index, int IN_SHARED, template <class> class Model>
__global__ void __launch_bounds__(MAX_THREADS, 1)
solve(const Model<T> model, const Solver<T> solver, const Plan<T> plan, const Frames<T> frames) {
    solve_frames<T, Index, IN_SHARED>(model, solver, plan, frames);
}
