// Preconditioned conjugate gradients, from slopes to phase, in one launch.
// It follows frim_gpu/backends/numpy.py.

template <class T>
struct Solver {
    const T *diagonal, *modes, *gains;  // Q = diag(diagonal) + modesᵀ diag(gains) modes.
    const T *coarse, *curvatures;       // The eigenvectors and eigenvalues of the coarse block.
    int size, n_modes, n_coarse, iterations;
    T ridge, tolerance, restart, tiny, huge;
};

// Where a team's buffers lie. An offset below zero is the complement of one in shared memory.
struct Memory {
    int x, r, p, field, pull, weight, amounts, sums;
    int stride;  // From one team's global memory to the next.
};

// The residual that reports a frame with no usable slope, and one that overflowed.
constexpr double NO_DATA = -1, OVERFLOWED = -2;

// Finds the amount of each coarse mode in Q r, a warp to a mode. Returns this thread's share of
// what they add to rᵀ Q r.
template <class T, class Team>
__device__ T project(const Team& team, const Solver<T>& solver, const T* r, T* amounts) {
    T share = 0;
    FOR_EACH(lane, team.range(WARP * solver.n_modes)) {
        const int j = lane / WARP;
        T sum = 0;
#pragma unroll 4
        for (int i = lane % WARP; i < solver.size; i += WARP)
            sum += solver.modes[j * solver.size + i] * r[i];
        sum = warp_sum(sum);
        if (lane % WARP == 0) {
            amounts[j] = solver.gains[j] * sum;
            share += amounts[j] * sum;
        }
    }
    return share;
}

// Solves for the coarsest unknowns, as if every slope had the `heaviest` factor.
template <class T, class Team>
__device__ void solve_coarse(const Team& team, const Solver<T>& solver, const Descent<T>& cg,
                             T heaviest, T* amounts) {
    const int k = solver.n_coarse;
    FOR_EACH(j, team.range(k)) {
        T sum = 0;
        for (int i = 0; i < k; ++i) sum += solver.coarse[j * k + i] * cg.r[i];
        amounts[j] = sum / (heaviest * solver.curvatures[j] + solver.ridge);
    }
    team.sync();
    FOR_EACH(i, team.range(k))
        for (int j = 0; j < k; ++j) cg.x[i] += amounts[j] * solver.coarse[j * k + i];
    team.sync();
}

// `factors` has no rows, one, or one for each frame. `outcome` takes iterations and residual.
// A warm launch has one frame, and starts from the x that the last one left in `memory`.
template <class T, class Team, class Prior>
__global__ void __launch_bounds__(MAX_THREADS, 1)
solve(const Sensor<T> sensor, const Prior prior, const Solver<T> solver, const Memory layout,
      T* memory, const T* all_slopes, const T* all_factors, T* all_phases, double* outcome,
      int frames, int factor_rows, int warm) {
    Team team(memory + layout.sums);
    auto buffer = [&](int offset) -> T* {
        return offset < 0 ? reinterpret_cast<T*>(shared_memory) + ~offset
                          : memory + (long long)team.index() * layout.stride + offset;
    };
    T *field = buffer(layout.field), *pull = buffer(layout.pull), *weight = buffer(layout.weight);
    T* amounts = buffer(layout.amounts);
    Descent<T> cg{buffer(layout.x), buffer(layout.r), buffer(layout.p), solver.diagonal,
                  solver.ridge, T(1)};

    for (int frame = team.index(); frame < frames; frame += team.count()) {
        const long long start = 2LL * sensor.n_valid * frame;
        const T* slopes = all_slopes + start;
        const T* factors = factor_rows ? all_factors + (factor_rows > 1 ? start : 0) : nullptr;
        T energy = 0, mass = 0, heaviest = 0;
        sensor.weigh(team.range(sensor.n_cells()), slopes, factors, weight, energy, mass, heaviest);
        energy = team.sum(energy);
        const bool usable = team.sum(mass) > 0;
        const T goal = solver.tolerance * solver.tolerance * energy;

        // Pass -1 finds the first residual, by a unit step from zero to the warm start.
        int iteration = -1;
        bool cold = !warm || energy == 0;
        T rho = 0, beta = 0;
        while (usable) {
            const bool first = iteration < 0;
            FOR_EACH(i, team.range(solver.size)) {
                if (first) {
                    cg.p[i] = cold ? T(0) : cg.x[i];
                    cg.x[i] = cg.r[i] = 0;
                } else {
                    T p = cg.diagonal[i] * cg.r[i] + beta * cg.p[i];
#pragma unroll 4
                    for (int j = 0; j < solver.n_modes; ++j)
                        p += amounts[j] * solver.modes[j * solver.size + i];
                    cg.p[i] = p;
                }
            }
            team.sync();
            const T penalty = solver.ridge * prior.expand(team, cg.p, field);
            team.sync();  // The phase of p is whole.
            const T chi2 = sensor.sense(team.range(sensor.n_cells()), field,
                                        first ? slopes : nullptr, weight, pull);
            const T curvature = team.sum(first ? chi2 : chi2 + penalty);
            if (first && !cold && !(curvature <= solver.restart * energy)) {
                cold = true;
                continue;
            }
            sensor.adjoint(team.range(sensor.n_nodes()), pull, field);
            team.sync();
            cg.alpha = first ? T(1) : rho / curvature;
            T next = team.sum(prior.contract(team, field, cg));
            if (solver.n_modes) next += team.sum(project(team, solver, cg.r, amounts));
            beta = first ? T(0) : next / rho;
            rho = next;
            if (++iteration >= solver.iterations || !(rho > goal && rho > solver.tiny)) break;
        }

        const bool solved = usable && rho <= solver.huge;
        if (solved && rho > goal && rho > solver.tiny && solver.n_coarse)
            solve_coarse(team, solver, cg, team.largest(heaviest), amounts);
        T piston = 0;
        if (solved) {
            prior.expand(team, cg.x, field);
            team.sync();
            FOR_EACH(node, team.range(sensor.n_nodes()))
                if (sensor.inside[node]) piston += field[node];
            piston = team.sum(piston) / sensor.n_inside;
        } else if (usable) {
            FOR_EACH(i, team.range(solver.size)) cg.x[i] = 0;
        }
        T* phase = all_phases + (long long)frame * sensor.n_nodes();
        FOR_EACH(node, team.range(sensor.n_nodes()))
            phase[node] = solved && sensor.inside[node] ? field[node] - piston : T(0);
        FOR_EACH(i, team.range(2)) {
            const double residual = !usable ? NO_DATA : !solved ? OVERFLOWED
                                  : energy > 0 && rho > 0 ? double(sqrt(rho / energy)) : 0.0;
            outcome[2LL * frame + i] = i == 0 ? double(usable ? iteration : 0) : residual;
        }
    }
}
