// A frame of pseudo-open-loop control. frim_gpu/law/plain.py says what each part does.
// control.cu puts `form` and `command` around a solver, and `prepare` is a launch of its own.

template <class T>
__device__ T clip(T value, T bound) {
    return fmin(fmax(value, -bound), bound);
}

// From a camera's order and units, and to a mirror's. What is null is not applied.
template <class T>
struct Conversion {
    const int *source, *partner;
    const T *reference, *factor, *scale;

    __device__ T slope(const T* raw, int i) const {
        const T own = raw[source ? source[i] : i];
        if (!factor) return own;
        const T converted = (own - reference[i]) * factor[i];
        const bool is_dark = partner && own == 0 && partner[i] >= 0 && raw[partner[i]] == 0;
        return is_dark ? T(nanf("")) : converted;
    }
};

enum { ALARM, HELD };

template <class T>
struct Law {
    const Settings* settings;
    Status* status;
    const T *limits, *trust, *lower, *upper, *envelope, *origin, *sizes, *taps;
    T *commands, *output, *slopes, *pol_slopes, *phase;
    T *estimate, *held_ngs_slopes, *ngs_frames_left;
    T *safe_commands, *candidate, *bias, *gradient_mean, *gradient_size, *total;
    T *earlier_total, *aliasing, *surface;
    T *mirror, *trace, *samples, *planes, *carried, *correction, *features;
    T *feedforward, *offloading, *own_commands, *oscillators, *cancelled, *cancelling;
    T *target, *fitted, *offset, *lead;
    double *flags, *tuning, *history;  // In the host's memory.
    const int* mode_rows;
    const T *mode_weights, *mode_commands;
    int* held;
    T* sums;  // Four for each warp of watched slopes.
    const int *distant, *watched, *jitter_reference, *ngs_hold_frames, *lgs_check_indices;
    Conversion<T> conversion;
    Operator<T> reading, lifting, fit, shapes, interaction, bias_projector;
    Operator<T> dealiasing, sampling, extension, feature_rows;
    Guard guard;
    int on_surface, through_fit, width, n_nodes, n_watched, n_lgs_checks;
    int n_mode_rows, is_fed, history_depth;
    int trace_depth, batch, period, dealiasing_period, wait, ramp;
    double largest_tilt, least_trust, recent, unsteady;
    double first_rate, second_rate, third_rate;

    static constexpr int STENCIL = 5, PLANES = 4, MODES = 3, LINES = 4, FIELDS = 5;

    // The rings but the mirror's have a power of two of rows.
    __device__ T* trace_at(long long clock) const {
        return trace + (int(clock) & trace_depth - 1) * 3 * n_watched;
    }

    // Returns the row of the mirror's slopes for this frame, or for the next `later` ones.
    __device__ T* mirror_at(long long clock, int later) const {
        const int depth = int(settings->delay) + 1, row = int(clock % depth) + later;
        return mirror + (row < 0 ? depth - 1 : row < depth ? row : 0) * interaction.rows;
    }

    __device__ T correlate(int node, int first, int stop) const {
        const int wider = width + STENCIL - 1, corner = node / width * wider + node % width;
        T sum = 0;
#pragma unroll 1
        for (int plane = first; plane < stop; ++plane) {
            const T* near = planes + plane * extension.rows + corner;
            const T* own = taps + plane * STENCIL * STENCIL;
#pragma unroll
            for (int k = 0; k < STENCIL * STENCIL; ++k)
                sum += own[k] * near[k / STENCIL * wider + k % STENCIL];
        }
        return sum;
    }

    // Forms the pseudo-open-loop slopes, and the sums for `supervise`.
    template <bool LAYERED>
    __device__ void form(const Frames<T>& frame) const {
        const T *older = mirror_at(frame.clock, 0), *newer = mirror_at(frame.clock, 1);
        const T fraction = settings->delay - int(settings->delay), scale = settings->scale;
        auto read = [&](int i) { return conversion.slope(frame.slopes, i); };
        auto added = [&](T late, T early) { return scale * (late + fraction * (early - late)); };
        // Weights on a GPU come unchecked, and `fmax` drops a NaN.
        auto share = [&](int i) {
            return frame.factor_rows ? fmin(fmax(frame.factors[i], T(0)), T(1)) : T(1);
        };
        const int count = interaction.rows, threads = gridDim.x * blockDim.x;
        FOR_GRID(i, count) {
            const T limit = limits[i], sum = total[i], late = newer[i], early = older[i];
            const T slope = read(i), weight = share(i), open = slope + added(late, early);
            bool sound = fabs(slope) <= limit || fabs(open) <= limit;
            if (!sound && fabs(slope) < T(largest_tilt) * limit) {
                int agreeing = 0;
#pragma unroll 1
                for (int k = 0; k < 3; ++k)
                    agreeing += fabs(read(distant[k * count + i]) - slope) < limit;
                sound = agreeing >= 2;
            }
            if (conversion.factor) slopes[i] = slope;
            pol_slopes[i] = sound ? open : T(nanf(""));
            if (!LAYERED || !n_lgs_checks) {
                if (sound) total[i] = sum + weight * clip(slope, T(settings->largest_offset));
                continue;
            }
            const int partner = jitter_reference[i];
            const T offset = partner < 0 ? slope : slope - read(partner);
            const T both = partner < 0 ? weight : fmin(weight, share(partner));
            if (fabs(offset) <= limit) total[i] = sum + both * clip(offset, T(settings->largest_offset));
            if (partner >= 0) continue;
            if (sound) {
                held_ngs_slopes[i] = open, ngs_frames_left[i] = ngs_hold_frames[i];
            } else if (ngs_frames_left[i] > 0) {
                bool lit = false;
#pragma unroll 1
                for (int k = 0; k < n_lgs_checks && !lit; ++k)
                    lit = isfinite(read(lgs_check_indices[k]));
                if (lit) pol_slopes[i] = held_ngs_slopes[i];
                ngs_frames_left[i] -= 1;
            }
        }

        // The last warps of the grid have the least to do.
        const int warp = (threads - 1 - blockIdx.x * blockDim.x - threadIdx.x) / WARP;
#pragma unroll 1
        for (int start = warp * WARP; start < n_watched; start += threads) {
            const int k = min(start + lane(), n_watched - 1), at = 2 * n_watched + k;
            const int pair[] = {watched[k], watched[n_watched + k]};
            const T last = trace_at(frame.clock - 1)[at], before = trace_at(frame.clock - 2)[at];
            T seen[2], trusted[2], shares[2], rings[2][2];
#pragma unroll
            for (int j = 0; j < 2; ++j) {  // All the loads go out before any is waited for.
                const int i = max(pair[j], 0);
                rings[j][0] = newer[i], rings[j][1] = older[i], trusted[j] = trust[i];
                seen[j] = read(i), shares[j] = share(i);
            }
            const T limit = limits[pair[0]], change = last - before;
            T first = 0, extra = 0;
#pragma unroll
            for (int j = 0; j < 2; ++j) {
                if (pair[j] < 0) break;
                const T sign = 1 - 2 * j;
                first += shares[j] * trusted[j] > T(least_trust) ? sign * seen[j] : T(nanf(""));
                extra += sign * added(rings[j][0], rings[j][1]);
            }
            const bool counted = k == start + lane(), present = counted && isfinite(first);
            const T a = clip(first, limit), b = clip(first + extra, limit);
            const T terms[] = {present ? a * a : 0, present ? b * b : 0, T(present),
                               counted ? change * change : 0};
            T* row = trace_at(frame.clock);
            if (counted) row[k] = first, row[n_watched + k] = first + extra;
#pragma unroll
            for (int j = 0; j < 4; ++j) {
                const T sum = lane_sum(terms[j]);
                if (lane() == 0) sums[start / WARP * 4 + j] = sum;
            }
        }
    }

    // Runs the guard. It takes one warp.
    __device__ void supervise() const {
        Status s = lane() == 0 ? *status : Status{};  // Loaded early, by the lane that writes it.
        const double gain = settings->gain, delay = settings->delay, floor = settings->floor;
        T sum = 0;
        for (int i = lane(); i < (n_watched + WARP - 1) / WARP * 4; i += WARP) sum += sums[i];
#pragma unroll
        for (int distance = 4; distance < WARP; distance *= 2)
            sum += __shfl_xor_sync(ALL_LANES, sum, distance);
        const T open = __shfl_sync(ALL_LANES, sum, 1), present = __shfl_sync(ALL_LANES, sum, 2);
        const T swing = __shfl_sync(ALL_LANES, sum, 3) / n_watched;
        if (lane() > 0) return;
        s.keep = 0;
        s.age = s.closed != 0 && gain != 0 ? s.age + 1 : 0;
        if (s.closed != 0 && present > 0 &&
            guard.trips(s, delay, floor, sum / present, open / present, swing))
            s.closed = 0, flags[ALARM] = 1;
        *status = s;
    }

    // Fits the mirror to the estimate or, in an open loop, moves toward the safe commands.
    template <bool LAYERED>
    __device__ void command(const Frames<T>& frame) const {
        const T gain = settings->gain, change = settings->max_change;
        const T max_prediction = settings->max_prediction;
        const T scale = settings->scale, leak = settings->leak;
        const T fit_warm_start = settings->fit_warm_start;
        const T taken = gain / scale, lost = leak + gain * (1 - fit_warm_start);
        const T start = fit_warm_start * scale;
        FOR_GRID(i, dealiasing.rows) offset[i] = start * surface[i] - aliasing[i];
        grid_barrier();  // Barrier: the phase is written and the guard evaluated.
        const bool closed = status->closed != 0, keep = status->keep != 0;
        const bool usable = frame.outcome[1] >= 0;
        if (blockIdx.x == 0 && threadIdx.x == 0) {
            flags[HELD] = *held = !usable;
            if (closed && !usable) status->age = fmax(status->age - 1, 0.0);
        }
        auto move = [&](int i, auto step) {
            const T old = commands[i], low = lower[i], high = upper[i], wanted = step(old);
            if (keep) {  // Only in a closed loop.
                safe_commands[i] = candidate[i];
                candidate[i] = old;
            }
            const T asked = old + (isfinite(wanted) ? clip(wanted, change) : 0);
            const T next = fmin(fmax(asked, low), high);
            commands[i] = next;
            if (fabs(next) >= envelope[i]) flags[ALARM] = 1;
            if (conversion.scale) output[i] = (next + origin[i]) * conversion.scale[i];
        };
        extension.write(phase, planes);
        if (!closed || !usable) {
            FOR_GRID(i, fit.rows)
                move(i, [&](T old) { return closed ? 0 : safe_commands[i] - old; });
            return;
        }
        const bool predicting = max_prediction != 0 && gain != 0;
        if (predicting) {
            grid_barrier();  // Barrier: this frame's plane is written.
            const bool lifted = LAYERED && lifting.rows;
            FOR_GRID(i, n_nodes) {
                const T last = correction[i];
                const T next = clip(carried[i] + correlate(i, 0, 1), max_prediction);
                const T ahead = last + (next - last) / fmin(gain, T(1));
                if (lifted) lead[i] = ahead;
                else target[i] = phase[i] + ahead;
                correction[i] = next;
            }
            grid_barrier();  // Barrier: the prediction is written.
            if (lifted) {
                lifting.apply_chain(Vector<T>{lead}, [&](int i, T value) {
                    target[i] = estimate[i] + value;
                });
                grid_barrier();  // Barrier: the predicted estimate is written.
            }
        }
        const Difference<T> left{predicting ? target : estimate, dealiasing.rows ? offset : surface,
                                 dealiasing.rows ? T(1) : start};
        fit.template apply_chain<LAYERED>(left, [&](int i, T value) {
            const T fed = is_fed ? lost * feedforward[i] + feedforward[fit.rows + i] : 0;
            move(i, [&](T old) { return taken * (value + bias[i]) - lost * old + fed; });
        });
    }

    // The `resonate` of law/resonators.py for one mode. It takes one warp.
    __device__ void resonate(int m, long long clock, bool has_moved) const {
        T sum = 0;
        for (int k = lane(); k < n_mode_rows; k += WARP)
            sum += mode_weights[m * n_mode_rows + k] * estimate[mode_rows[k]];
        sum = lane_sum(sum);
        if (lane() > 0) return;
        const bool is_closed = status->closed != 0 && settings->gain != 0;
        const T measured = is_closed && has_moved ? sum : T(nanf(""));
        const T now = !is_closed ? 0 : has_moved ? cancelling[m] : cancelled[m];
        T change = measured - cancelled[MODES + m];
        if (!isfinite(change)) change = 0;
        double* row = history + (int(clock) & history_depth - 1) * 2 * MODES;
        row[m] = cancelled[m] = now;
        row[MODES + m] = cancelled[MODES + m] = measured;
        T total = 0;
#pragma unroll
        for (int line = m * LINES; line < (m + 1) * LINES; ++line) {
            const double* own = tuning + line * FIELDS;
            T* z = oscillators + 2 * line;
            const T x = own[0] * z[0] - own[1] * z[1] + own[2] * change;
            const T y = own[0] * z[1] + own[1] * z[0] + own[3] * change;
            const T size = sqrt(x * x + y * y), limit = is_closed ? own[4] : 0;
            const T share = size > limit ? limit / size : 1;
            z[0] = share * x;
            z[1] = share * y;
            total += share * x;
        }
        cancelling[m] = total;
    }

    __device__ void cancel(long long clock, bool has_moved) const {
        const int warp = threadIdx.x / WARP;
        if (blockIdx.x == 0 && warp < MODES) resonate(warp, clock, has_moved);
        grid_barrier();  // Barrier: the resonators have moved.
        const T unit = 1 / settings->scale;
        FOR_GRID(i, fit.rows) {
            T anchor = 0, shift = 0;
#pragma unroll
            for (int m = 0; m < MODES; ++m) {
                const T command = unit * mode_commands[m * fit.rows + i];
                anchor += cancelled[m] * command;
                shift += (cancelling[m] - cancelled[m]) * command;
            }
            own_commands[i] = commands[i] - anchor;
            feedforward[i] = offloading[i] + anchor;
            feedforward[fit.rows + i] = offloading[fit.rows + i] + shift;
        }
        grid_barrier();  // Barrier: the law's own commands are written.
    }

    __device__ void estimate_aliasing() const {
        const T gain = settings->dealiasing_gain;
        FOR_GRID(i, interaction.rows)
            earlier_total[i] = gain * (total[i] - earlier_total[i]) * trust[i];
        grid_barrier();  // Barrier: the recent slopes are written.
        // Its barrier between two factors also lets the recent slopes be overwritten.
        dealiasing.write_chain(earlier_total, aliasing);
        FOR_GRID(i, interaction.rows) earlier_total[i] = total[i];
    }

    __device__ void move_bias() const {
        FOR_GRID(i, interaction.rows) total[i] *= trust[i];
        grid_barrier();  // Barrier: the weighted sums are written.
        if (through_fit) {
            bias_projector.write_chain(total, target);
            grid_barrier();  // Barrier: their back-projection is written.
        }
        const Vector<T> source{through_fit ? target : total};
        (through_fit ? fit : bias_projector).apply_chain(source, [&](int i, T bias_gradient) {
            const bool is_free = lower[i] < commands[i] && commands[i] < upper[i];
            fitted[i] = bias_gradient = is_free ? bias_gradient : 0;
            gradient_mean[i] += T(recent) * (sizes[i] * bias_gradient - gradient_mean[i]);
            gradient_size[i] += T(recent) * (sizes[i] * fabs(bias_gradient) - gradient_size[i]);
        });
        grid_barrier();  // Barrier: the bias gradient is written.
        T steady = 0, whole = 0;
#pragma unroll 8
        for (int i = lane(); i < fit.rows; i += WARP)
            steady += fabs(gradient_mean[i]), whole += gradient_size[i];
        steady = lane_sum(steady), whole = lane_sum(whole);
        const T square = whole > 0 ? steady / whole * (steady / whole) : 0;
        const double lag = settings->delay + 1 / settings->gain;
        const double rise = fmin((status->age - wait) / ramp, 1.0);
        const double rate = settings->bias_gain / (2 * lag + period) * rise * rise;
        double decay = 1 - settings->bias_leak * rate * period;
        for (int k = 0; k < period; ++k) decay *= 1 - settings->leak;
        const T taken = rate * (unsteady + (1 - unsteady) * square * square);
        FOR_GRID(i, fit.rows) bias[i] = T(decay) * bias[i] + taken * fitted[i];
    }
};

template <class T>
__global__ void prepare(const Law<T> law, const Frames<T> frame) {
    const long long clock = frame.clock;
    const int area = law.extension.rows;
    T *mirror = law.mirror_at(clock, 0), *trace = law.trace_at(clock);
    T* samples = law.samples + (int(clock) & law.trace_depth - 1) * law.sampling.rows;
    T* features = law.features + (int(clock) & law.batch - 1) * law.feature_rows.rows;
    if (law.n_mode_rows) law.cancel(clock, !frame.skipped && !*law.held);
    if (frame.skipped) {
        FOR_GRID(i, law.interaction.rows) mirror[i] = law.mirror_at(clock, -1)[i];
        FOR_GRID(i, 3 * law.n_watched) trace[i] = nanf("");
        FOR_GRID(i, law.sampling.rows) samples[i] = nanf("");
        FOR_GRID(i, law.feature_rows.rows) features[i] = nanf("");
        return;
    }
    law.shapes.write_chain(law.own_commands, law.surface);
    law.sampling.write(law.estimate, samples);
    law.feature_rows.write(law.planes, features);
    grid_barrier();  // Barrier: the surface is written, and the planes have been read.
    const T* source = law.on_surface ? law.surface : law.own_commands;
    law.interaction.write(source, law.own_commands, mirror);
    FOR_GRID(i, *law.held ? 0 : (law.PLANES - 1) * area) {
        const double later = i < 2 * area ? law.second_rate : law.third_rate;
        const double share = i < area ? law.first_rate : later;
        const T rate = fmax(share * fmin(law.settings->gain, 1.0), 1.0 / (clock + 1));
        law.planes[area + i] += rate * (law.planes[i % area] - law.planes[area + i]);
    }
    grid_barrier();  // Barrier: the mirror's slopes and the running means are written.
    FOR_GRID(k, law.n_watched) {
        const int own = law.watched[k], other = law.watched[law.n_watched + k];
        trace[2 * law.n_watched + k] = mirror[own] - (other < 0 ? 0 : mirror[other]);
    }
    if (law.settings->max_prediction != 0)
        FOR_GRID(i, law.n_nodes) law.carried[i] = law.correlate(i, 1, law.PLANES);
    if (*law.held) return;  // Nothing is learned in the dark.
    const long long age = law.status->age;  // Both periods are powers of two.
    if (law.dealiasing.rows && !(age & law.dealiasing_period - 1)) law.estimate_aliasing();
    if (age & law.period - 1) return;
    if (law.settings->bias_gain != 0 && law.status->age > law.wait) law.move_bias();
    FOR_GRID(i, law.interaction.rows) law.total[i] = 0;
    FOR_GRID(i, law.dealiasing.rows ? law.interaction.rows : 0) law.earlier_total[i] = 0;
}
