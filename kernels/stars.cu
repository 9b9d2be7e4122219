// The measurement model of several guide stars: S = G H, and the W of
// frim_gpu/system/layered/whitening.py. H is in rays.cu. G, from a star's samples to its slopes,
// is any sparse matrix, and stars with the same sensor share it.
//
// The tiles apply K and Kᵀ. Between the two, each of H, G, Gᵀ and Hᵀ follows a grid barrier.

// A warp's worth of one star's subapertures in G, or of its used samples in Gᵀ. 2^bits threads
// share each. Thread l has the entries at start + 32 t + l, for t below `terms`.
struct alignas(16) Batch {
    int star, start, terms, bits;
    int first, count;  // Its first item among those of all the stars, and how many it has.
    int origin;        // What its entries' indices count from.
    int slope;         // In G, the first item's x slope.

    __device__ int item() const { return first + min(lane() >> bits, count - 1); }
    __device__ bool leads() const { return lane() >> bits < count && !(lane() & (1 << bits) - 1); }
    __device__ int spread() const { return 1 << bits; }
};

// The weights of a sample in a subaperture's two slopes, and the index of one or the other.
template <class T>
struct alignas(16) Entry {
    T x, y;
    int index, counts;  // One entry of each subaperture counts its χ².
};

template <class T>
struct Gradients {
    const Batch* batches;
    const Entry<T>* entries;
    int n_batches;

    template <class Wait, class Use>
    __device__ void for_each(Wait wait, Use use) const {
        auto load = [&](int i) { return load_whole(batches + min(i / WARP, n_batches - 1)); };
        for_grid_after(wait, n_batches * WARP, load,
                       [&](int i, const Batch& batch) { use(i / WARP, batch); });
    }

    // Calls `use(entry, load(its index))` with each of this thread's entries. Spare ones are zero.
    template <int AHEAD, class Load, class Use>
    __device__ void gather(const Batch& batch, Load load, Use use) const {
        const Entry<T>* own = entries + batch.start + lane();
#pragma unroll 1
        for (int t = 0; t < batch.terms; t += AHEAD) {
            Entry<T> weights[AHEAD];
            decltype(load(0)) items[AHEAD];
#pragma unroll
            for (int n = 0; n < AHEAD; ++n) weights[n] = load_whole(own + (t + n) * WARP);
            issue_loads();
#pragma unroll
            for (int n = 0; n < AHEAD; ++n) items[n] = load(batch.origin + weights[n].index);
            issue_loads();
#pragma unroll
            for (int n = 0; n < AHEAD; ++n) use(weights[n], items[n]);
        }
    }
};

template <class T>
struct alignas(2 * sizeof(T)) Pair {
    T x, y;

    __device__ T dot(Pair other) const { return x * other.x + y * other.y; }
};

// A subaperture in this frame: W, and its misfit. The ignored modes are still in that.
template <class T>
struct Spot {
    T xx, yy, xy;
    Pair<T> focus, misfit;

    __device__ Pair<T> weigh(Pair<T> e) const { return {xx * e.x + xy * e.y, xy * e.x + yy * e.y}; }

    // Returns the misfit less these amounts of tip, tilt and focus.
    __device__ Pair<T> less(const Pack<T, 4>& amounts) const {
        const T* a = amounts.at;
        return {misfit.x - (a[0] + a[2] * focus.x), misfit.y - (a[1] + a[2] * focus.y)};
    }
};

// W lies apart from the rest, so that a warp's load of either touches few cache lines.
template <class T>
struct Spots {
    Pack<T, 4>* weights;
    Pair<T>* rest;  // The focus and the misfit of each in turn.

    __device__ Spot<T> operator()(int i) const {
        const Pack<T, 4> w = load_whole(weights + i);
        const Pack<T, 4> r = load_whole(reinterpret_cast<const Pack<T, 4>*>(rest) + i);
        return {w.at[0], w.at[1], w.at[2], {r.at[0], r.at[1]}, {r.at[2], r.at[3]}};
    }

    __device__ Spot<T> without_misfit(int i) const {
        const Pack<T, 4> w = load_whole(weights + i);
        return {w.at[0], w.at[1], w.at[2], rest[2 * i]};
    }

    __device__ void store(int i, const Spot<T>& s) const {
        weights[i] = {s.xx, s.yy, s.xy, 0}, rest[2 * i] = s.focus, rest[2 * i + 1] = s.misfit;
    }
};

// A star's subapertures, how many modes it ignores, and its batches in G.
struct alignas(16) Star {
    int count, ignored, batch, last_batch;
};

template <class T>
struct Stars {
    static constexpr bool LAYERED = true;

    static constexpr int AHEAD = sizeof(T) == 4 ? 4 : 1;  // A thread's gathers in flight.

    // The same for a patch's nodes, as the registers allow.
    static constexpr int ahead(int level) { return sizeof(T) > 4 ? 1 : level == VECTORS ? 5 : 2; }

    // A star's amounts of the ignored modes T, and the inverse of Tᵀ W T.
    struct Fit {
        Pack<T, 4> amounts;
        T inverse[12];
    };

    Slopes<T> slopes;
    Rays<T> rays;
    Gradients<T> gradients, transposed;
    Operator<T> reading;  // From the layers' phases to that in each direction.
    const Star* stars;
    const int* used;  // The place of each sample that has a weight in some slope.
    const bool* inside;
    const T* correlations;
    const Pair<T>* focus;
    Spots<T> spots;
    T* raw;            // The phases, with their pistons.
    Pair<T>* data;     // The slopes, less their ignored modes.
    Pack<T, 4>* sums;  // Of each batch: Tᵀ W e twice, to take turns, and two halves of Tᵀ W T.
    int n_nodes, n_inside;

    __device__ int size() const { return reading.rows; }

    // This, `apply` and `write` do what a `Sensor`'s do.
    template <class Member>
    __device__ void read(Member& member, const T* frame, const T* factors, T& energy,
                         T& peak) const {
        Fit* fits = in_shared<Fit>(member.plan.star_room);
        gradients.for_each([] {}, [&](int k, const Batch& batch) {
            const int i = batch.item(), x = batch.slope + i - batch.first;
            const int y = x + stars[batch.star].count;
            Spot<T> s{0, 0, 0, focus[i]};
            const T f = slopes.read(x, frame, factors, s.xx, s.misfit.x);
            const T g = slopes.read(y, frame, factors, s.yy, s.misfit.y);
            const T heavier = fmax(f, g);
            peak = fmax(peak, heavier);
            if (correlations[i] != 0 && heavier > 0) {
                const T correlation = correlations[i] * sqrt(fmin(f, g) / heavier);
                const T scale = 1 / (1 - correlation * correlation);
                s.xy = -scale * correlation * sqrt(s.xx) * sqrt(s.yy);
                s.xx *= scale, s.yy *= scale;
            }
            if (batch.leads()) spots.store(i, s);
            const Pair<T> focused = s.weigh(s.focus);
            post_misfit(1, k, batch, s);
            post(2, k, batch, s.xx, s.xy, focused.x);
            post(3, k, batch, s.yy, focused.y, focused.dot(s.focus));
        });
        gradients.for_each([&] { fit_modes(fits, 1, true); }, [&](int, const Batch& batch) {
            const Spot<T> s = spots(batch.item());
            const Pair<T> d = s.less(fits[batch.star].amounts);
            if (batch.leads()) data[batch.item()] = d, energy += s.weigh(d).dot(d);
        });
    }

    template <class Member>
    __device__ T apply(Member& member, const T* z, T* y, Pass pass, T, T&) const {
        Fit* fits = in_shared<Fit>(member.plan.star_room);
        constexpr int SHIFTS = Member::LEVEL == VECTORS ? AHEAD : (AHEAD + 1) / 2;
        if (!pass.again) find_layers(member, z, pass.flat);
        rays.template trace<SHIFTS>([&] {
            if (!pass.again) grid_barrier();  // Barrier: the layers are written.
        });
        auto traced = [] {
            grid_barrier();  // Barrier: the samples are written.
        };
        gradients.for_each(traced, [&](int k, const Batch& batch) {
            Spot<T> s = spots.without_misfit(batch.item());
            const Pair<T> d = pass.first ? data[batch.item()] : Pair<T>{};
            Pair<T> e{};
            auto add = [&](const Entry<T>& g, T phase) { e.x += g.x * phase, e.y += g.y * phase; };
            auto sample = [&](int i) { return rays.samples[i]; };
            gradients.template gather<2 * AHEAD>(batch, sample, add);
            s.misfit.x = row_sum(e.x, batch.spread(), batch.spread()) - d.x;
            s.misfit.y = row_sum(e.y, batch.spread(), batch.spread()) - d.y;
            if (batch.leads()) spots.rest[2 * batch.item() + 1] = s.misfit;
            post_misfit(0, k, batch, s);
        });
        T chi2 = 0;
        transposed.for_each([&] { fit_modes(fits, 0, false); }, [&](int, const Batch& batch) {
            const int place = used[batch.item()];
            const Pack<T, 4> amounts = fits[batch.star].amounts;
            T sum = 0;
            auto add = [&](const Entry<T>& g, const Spot<T>& s) {
                const Pair<T> e = s.less(amounts), weighted = s.weigh(e);
                sum += weighted.dot({g.x, g.y});
                if (g.counts) chi2 += weighted.dot(e);
            };
            transposed.template gather<AHEAD>(batch, spots, add);
            sum = row_sum(sum, batch.spread(), batch.spread());
            if (batch.leads()) rays.samples[place] = sum;
        });
        grid_barrier();  // Barrier: the samples' adjoints are written.
        member.for_tiles([&](int) {
            auto fill = [&] { rays.template back_project<SHIFTS>(member.tile); };
            member.tile.template apply_kt<ahead(Member::LEVEL)>(y, fill);
        });
        return chi2;
    }

    // Writes the phase of z in each direction, with zero mean over the pupil, or else zeros.
    // With no `phase`, it writes the layers alone.
    template <class Member>
    __device__ void write(Member& member, const T* z, bool solved, T, T* phase) const {
        find_layers(member, z, !solved);
        grid_barrier();  // Barrier: the last layers are written.
        if (!phase) return;
        reading.write(rays.phases, raw);
        grid_barrier();  // Barrier: the phases are written, but for their pistons.
        // Several blocks share a direction, and each of them finds its whole piston.
        T* shares = in_shared<T>(member.plan.warp_sums);
        const int directions = reading.rows / n_nodes, parts = max(int(gridDim.x) / directions, 1);
#pragma unroll 1
        for (int k = blockIdx.x; k < directions * parts; k += gridDim.x) {
            const int first = k / parts * n_nodes;
            T sum = 0;
            for_each<3 * AHEAD>(raw + first, n_nodes, [&](int, T value) { sum += value; });
            sum = lane_sum(sum);
            T* own = shares + k / gridDim.x % 2 * HALF;  // They take turns.
            if (lane() == 0) own[threadIdx.x / WARP] = sum;
            __syncthreads();  // Barrier: the warps' shares of a direction's piston are written.
            const T piston = lane_sum(lane() < blockDim.x / WARP ? own[lane()] : 0) / n_inside;
#pragma unroll 4
            for (int i = k % parts * blockDim.x + threadIdx.x; i < n_nodes; i += parts * blockDim.x)
                phase[first + i] = raw[first + i] - (inside[i] ? piston : 0);
        }
    }

    template <class Member>
    __device__ void find_layers(Member& member, const T* z, bool flat) const {
        member.for_tiles([&](int) {
            member.tile.template apply_k<ahead(Member::LEVEL)>(z, flat);
            rays.store(member.tile);
        });
    }

    // Stores a batch's share of three of its star's sums.
    __device__ void post(int row, int k, const Batch& batch, T a, T b, T c) const {
        const bool counts = batch.leads();
        a = lane_sum(counts ? a : 0), b = lane_sum(counts ? b : 0), c = lane_sum(counts ? c : 0);
        if (lane() == 0) sums[row * gradients.n_batches + k] = {a, b, c};
    }

    __device__ void post_misfit(int turn, int k, const Batch& batch, const Spot<T>& s) const {
        const Pair<T> weighted = s.weigh(s.misfit);
        post(turn, k, batch, weighted.x, weighted.y, weighted.dot(s.focus));
    }

    __device__ Pack<T, 4> total(int row, const Star& star) const {
        const Pack<T, 4>* own = sums + row * gradients.n_batches;
        T a = 0, b = 0, c = 0;
#pragma unroll 1
        for (int first = star.batch + lane(); first < star.last_batch; first += AHEAD * WARP) {
            Pack<T, 4> parts[AHEAD];
#pragma unroll
            for (int n = 0; n < AHEAD; ++n)
                parts[n] = load_whole(own + min(first + n * WARP, star.last_batch - 1));
            issue_loads();
#pragma unroll
            for (int n = 0; n < AHEAD; ++n)
                if (first + n * WARP < star.last_batch)
                    a += parts[n].at[0], b += parts[n].at[1], c += parts[n].at[2];
        }
        return {lane_sum(a), lane_sum(b), lane_sum(c)};
    }

    // Adds up those sums, a warp to a star in every block, and finds the ignored modes' amounts.
    __device__ void fit_modes(Fit* fits, int turn, bool invert) const {
        const Star first = load_whole(stars + min(int(threadIdx.x / WARP), rays.n_stars - 1));
        issue_loads();
        grid_barrier();  // Barrier: the stars' sums are written.
        FOR_EACH(k, rays.n_stars * WARP) {
            const Star star = k < blockDim.x ? first : load_whole(stars + k / WARP);
            Fit& fit = fits[k / WARP];
            if (invert) {
                const Pack<T, 4> a = total(2, star), b = total(3, star);
                const T xx = a.at[0], xy = a.at[1], xf = a.at[2], yy = b.at[0], yf = b.at[1];
                const T moments[] = {xx, xy, xf, xy, yy, yf, xf, yf, b.at[2]};
                if (lane() == 0) invert_moments(moments, star.ignored, fit.inverse);
            }
            const Pack<T, 4> t = total(turn, star);
            if (lane() > 0) continue;
#pragma unroll
            for (int j = 0; j < 3; ++j) {
                const T* row = fit.inverse + 3 * j;
                fit.amounts.at[j] = row[0] * t.at[0] + row[1] * t.at[1] + row[2] * t.at[2];
            }
        }
        __syncthreads();  // Barrier: the amounts of the ignored modes are written.
    }

    // Inverts Tᵀ W T for the first `ignored` modes, by sweeps that skip any which is not seen.
    __device__ static void invert_moments(const T* moments, int ignored, T* m) {
#pragma unroll
        for (int j = 0; j < 9; ++j) m[j] = moments[j];
#pragma unroll
        for (int p = 0; p < 3; ++p) {
            const T inverse = p < ignored && m[4 * p] > T(1e-5) * moments[4 * p] ? 1 / m[4 * p] : 0;
#pragma unroll
            for (int j = 0; j < 9; ++j)
                if (j / 3 != p && j % 3 != p) m[j] -= m[j / 3 * 3 + p] * inverse * m[3 * p + j % 3];
#pragma unroll
            for (int i = 0; i < 3; ++i)
                if (i != p) m[3 * i + p] *= -inverse, m[3 * p + i] *= inverse;
            m[4 * p] = inverse;
        }
    }
};
