// A frame of pseudo-open-loop control, in the launches before and after the solver's, and one that
// prepares the next. frim_gpu/backends/law.py says what each part does, and guard.py beside it
// what the guard does. The host passes in their constants.

#define FOR_GRID(i, count) \
    for (int i = blockIdx.x * blockDim.x + threadIdx.x; i < (count); i += gridDim.x * blockDim.x)

__device__ inline void grid_barrier() { cooperative_groups::this_grid().sync(); }
__device__ inline bool in_first_warp() { return blockIdx.x == 0 && threadIdx.x < WARP; }

template <class T>
__device__ T clip(T value, T bound) {
    return fmin(fmax(value, -bound), bound);
}

struct Settings {
    double gain, leak, max_change, delay, scale, reuse, least_limit, damping, bias_leak, reach, floor;
};

struct Status {
    double closed, held, age, keep, calm, excess, level, residual, open_loop, sky, baseline, usual;
};

struct Guard {
    double decay, rate, excess, growth, patience, swing, steady, working;
    int keep;

    __device__ bool trips(Status& s, const Settings& settings, double residual, double open,
                          double change) const {
        residual = fmax(residual, change / swing);
        s.residual = fmax(residual, decay * s.residual);
        s.open_loop = fmax(open, decay * s.open_loop);
        const double energy = fmin(s.residual, s.open_loop);
        if (s.baseline == 0) s.sky = s.baseline = s.open_loop, s.usual = energy;
        s.sky += rate * (s.open_loop - s.sky);
        s.usual += rate / 2 * (energy - s.usual);
        const double limit = excess * fmax(s.baseline, settings.floor);
        if (energy > limit) {
            s.excess += fmin(residual, open) > limit;
            if (s.level == 0) s.level = energy;
            return energy > growth * s.level || s.excess > fmin(s.calm + settings.delay + 2, patience);
        }
        s.excess = s.level = 0;
        if (energy <= steady * s.usual) {
            s.calm += 1;
            s.keep = (long long)s.calm % keep == 0;
            if (working * s.residual < s.open_loop || s.sky < s.baseline) s.baseline = s.sky;
        }
        return false;
    }
};

// A CSR matrix, plus leftᵀ right.
template <class T>
struct Operator {
    const int *starts, *columns;
    const T *values, *left, *right;
    T* amounts;
    int rows, inputs, rank, long_rows;

    // Calls `use(row, value)` with each row of matrix x + leftᵀ right y.
    template <class Use>
    __device__ void apply(const T* x, const T* y, Use use) const {
        FOR_GRID(i, rank * WARP) {
            T sum = 0;
            for (int j = lane(); j < inputs; j += WARP) sum += right[i / WARP * inputs + j] * y[j];
            sum = lane_sum(sum);
            if (lane() == 0) amounts[i / WARP] = sum;
        }
        if (rank) grid_barrier();  // The amounts are whole.
        const int threads = long_rows ? WARP : 1;
        FOR_GRID(i, rows * threads) {
            const int row = i / threads, first = i % threads;
            T sum = 0;
            for (int k = starts[row] + first; k < starts[row + 1]; k += threads)
                sum += values[k] * x[columns[k]];
            for (int k = first; k < rank; k += threads) sum += left[k * rows + row] * amounts[k];
            if (long_rows) sum = lane_sum(sum);
            if (first == 0) use(row, sum);
        }
    }

    __device__ void write(const T* x, T* out) const {
        apply(x, x, [&](int row, T value) { out[row] = value; });
    }
};

template <class T>
struct Law {
    const Settings* settings;
    Status* status;
    const T *limits, *trust, *bounds, *sizes, *taps;
    T *commands, *rest, *candidate, *bias, *push_mean, *push_size, *total, *phase, *surface, *opened;
    T *mirror, *trace, *samples, *planes, *carried, *correction, *features, *target, *fitted;
    double* alarm;  // In the host's memory.
    const double* outcome;
    const int *distant, *watched;
    Operator<T> fit, shapes, interaction, descent, sampling, extension, feature_rows;
    Guard guard;
    int on_surface, through_fit, width, n_watched, trace_depth, batch, period, wait, ramp;
    double largest_tilt, least_trust, largest_offset, recent, unsteady;
    double first_rate, second_rate, third_rate;

    static constexpr int STENCIL = 5, PLANES = 4;

    __device__ T* mirror_at(long long clock) const {
        const int depth = int(settings->delay) + 1;
        return mirror + (clock % depth + depth) % depth * interaction.rows;
    }

    __device__ T* trace_at(long long clock) const {
        return trace + clock % trace_depth * 3 * n_watched;
    }

    // Returns watched slope k, given a function of a slope's number.
    template <class Read>
    __device__ T watch(int k, Read read) const {
        const int other = watched[n_watched + k];
        return other < 0 ? read(watched[k]) : read(watched[k]) - read(other);
    }

    __device__ T correlate(int node, int first, int stop) const {
        const int wider = width + STENCIL - 1, corner = node / width * wider + node % width;
        T sum = 0;
        for (int k = first * STENCIL; k < stop * STENCIL; ++k) {
            const T* line = planes + k / STENCIL * extension.rows + corner + k % STENCIL * wider;
            for (int x = 0; x < STENCIL; ++x) sum += taps[k * STENCIL + x] * line[x];
        }
        return sum;
    }

    __device__ void move_by(int i, T move) const {
        const T change = isfinite(move) ? clip(move, T(settings->max_change)) : 0;
        commands[i] = clip(commands[i] + change, bounds[i]);
    }

    __device__ void move_bias() const {
        FOR_GRID(i, interaction.rows) total[i] *= trust[i];
        grid_barrier();  // The weighted sums are whole.
        const T* source = through_fit ? target : total;
        if (through_fit) descent.write(total, target);
        if (through_fit) grid_barrier();  // Their back-projection is whole.
        (through_fit ? fit : descent).apply(source, source, [&](int i, T push) {
            fitted[i] = push = fabs(commands[i]) < bounds[i] ? push : 0;
            push_mean[i] += T(recent) * (sizes[i] * push - push_mean[i]);
            push_size[i] += T(recent) * (sizes[i] * fabs(push) - push_size[i]);
        });
        grid_barrier();  // The push is whole.
        T steady = 0, whole = 0;
        for (int i = lane(); i < fit.rows; i += WARP) steady += fabs(push_mean[i]), whole += push_size[i];
        steady = lane_sum(steady), whole = lane_sum(whole);
        const T square = whole > 0 ? steady / whole * (steady / whole) : 0;
        const double lag = settings->delay + 1 / settings->gain;
        const double rise = fmin((status->age - wait) / ramp, 1.0);
        const double rate = settings->damping / (2 * lag + period) * rise * rise;
        double kept = 1 - settings->bias_leak * rate * period;
        for (int k = 0; k < period; ++k) kept *= 1 - settings->leak;
        const T taken = rate * (unsteady + (1 - unsteady) * square * square);
        FOR_GRID(i, fit.rows) bias[i] = T(kept) * bias[i] + taken * fitted[i];
    }
};

template <class T>
__global__ void form(const Law<T> law, long long clock, const T* slopes, const T* weights, int weighted) {
    const Settings& settings = *law.settings;
    const int lag = int(settings.delay), count = law.interaction.rows;
    const T *newer = law.mirror_at(clock - lag), *older = law.mirror_at(clock - lag - 1);
    const T fraction = settings.delay - lag, scale = settings.scale;
    auto open = [&](int i) {
        return slopes[i] + scale * (newer[i] + fraction * (older[i] - newer[i]));
    };
    // Weights on a GPU come unchecked, and `fmax` drops a NaN.
    auto share = [&](int i) { return weighted ? fmin(fmax(weights[i], T(0)), T(1)) : T(1); };
    FOR_GRID(i, count) {
        const T slope = slopes[i], limit = law.limits[i];
        bool sound = fabs(slope) <= limit || fabs(open(i)) <= limit;
        if (!sound && fabs(slope) < T(law.largest_tilt) * limit) {
            int agreeing = 0;
            for (int k = 0; k < 3; ++k) agreeing += fabs(slopes[law.distant[k * count + i]] - slope) < limit;
            sound = agreeing >= 2;
        }
        law.opened[i] = sound ? open(i) : T(nanf(""));
        if (sound) law.total[i] += share(i) * clip(slope, T(law.largest_offset));
    }
    if (!in_first_warp()) return;
    auto trusted = [&](int i, T value) {
        return share(i) * law.trust[i] > T(law.least_trust) ? value : T(nanf(""));
    };
    T *seen = law.trace_at(clock), residual = 0, open_loop = 0, present = 0, swing = 0;
    for (int k = lane(); k < law.n_watched; k += WARP) {
        const T first = seen[k] = law.watch(k, [&](int i) { return trusted(i, slopes[i]); });
        const T second = seen[law.n_watched + k] = law.watch(k, [&](int i) { return trusted(i, open(i)); });
        const int mirror = 2 * law.n_watched + k, depth = law.trace_depth;
        const T change = law.trace_at(clock + depth - 1)[mirror] - law.trace_at(clock + depth - 2)[mirror];
        swing += change * change;
        if (!isfinite(first)) continue;
        const T limit = law.limits[law.watched[k]], a = clip(first, limit), b = clip(second, limit);
        residual += a * a, open_loop += b * b, present += 1;
    }
    residual = lane_sum(residual), open_loop = lane_sum(open_loop), present = lane_sum(present);
    swing = lane_sum(swing) / law.n_watched;
    if (lane() > 0) return;
    Status& status = *law.status;
    status.keep = 0;
    status.age = status.closed != 0 && settings.gain != 0 ? status.age + 1 : 0;
    if (status.closed != 0 && present > 0 &&
        law.guard.trips(status, settings, residual / present, open_loop / present, swing))
        status.closed = 0, *law.alarm = 1;
}

template <class T>
__global__ void command(const Law<T> law) {
    const Settings& settings = *law.settings;
    const bool held = law.outcome[1] < 0, closed = law.status->closed != 0;
    if (blockIdx.x == 0 && threadIdx.x == 0) law.status->held = held;
    law.extension.write(law.phase, law.planes);
    FOR_GRID(i, law.fit.rows) {
        if (law.status->keep != 0) law.rest[i] = law.candidate[i], law.candidate[i] = law.commands[i];
        if (!closed || held) law.move_by(i, closed ? 0 : law.rest[i] - law.commands[i]);
    }
    if (!closed || held) return;
    const bool predicting = settings.reach != 0 && settings.gain != 0;
    if (predicting) grid_barrier();  // This frame's plane is whole.
    FOR_GRID(i, law.shapes.rows) {
        T target = law.phase[i] - T(settings.reuse * settings.scale) * law.surface[i];
        if (predicting) {
            const T last = law.correction[i];
            law.correction[i] = clip(law.carried[i] + law.correlate(i, 0, 1), T(settings.reach));
            target += last + (law.correction[i] - last) / T(fmin(settings.gain, 1.0));
        }
        law.target[i] = target;
    }
    grid_barrier();  // The target is whole.
    const T lost = settings.leak + settings.gain * (1 - settings.reuse);
    law.fit.apply(law.target, law.target, [&](int i, T fitted) {
        law.move_by(i, T(settings.gain / settings.scale) * (fitted + law.bias[i]) - lost * law.commands[i]);
    });
}

template <class T>
__global__ void prepare(const Law<T> law, long long clock) {
    const Settings& settings = *law.settings;
    const int area = law.extension.rows;
    T* mirror = law.mirror_at(clock);
    law.shapes.write(law.commands, law.surface);
    law.sampling.write(law.phase, law.samples + clock % law.trace_depth * law.sampling.rows);
    law.feature_rows.write(law.planes, law.features + clock % law.batch * law.feature_rows.rows);
    grid_barrier();  // The surface is whole, and the planes have been read.
    law.interaction.apply(law.on_surface ? law.surface : law.commands, law.commands,
                          [&](int i, T slope) { mirror[i] = slope; });
    FOR_GRID(i, law.status->held != 0 ? 0 : (law.PLANES - 1) * area) {
        const double share = i < area ? law.first_rate : i < 2 * area ? law.second_rate : law.third_rate;
        const T rate = fmax(share * fmin(settings.gain, 1.0), 1.0 / (clock + 1));
        law.planes[area + i] += rate * (law.planes[i % area] - law.planes[area + i]);
    }
    grid_barrier();  // The mirror's slopes and the running means are whole.
    FOR_GRID(k, law.n_watched)
        law.trace_at(clock)[2 * law.n_watched + k] = law.watch(k, [&](int i) { return mirror[i]; });
    if (settings.reach != 0) FOR_GRID(i, law.shapes.rows) law.carried[i] = law.correlate(i, 1, law.PLANES);
    if ((long long)law.status->age % law.period) return;
    if (settings.damping != 0 && law.status->age > law.wait) law.move_bias();
    FOR_GRID(i, law.interaction.rows) law.total[i] = 0;
}
