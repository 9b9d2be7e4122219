// From a pyramid's pixels, or from its signals, to slopes and weights in one launch.
// frim_gpu/backends/pyramid.py says what they are. A thread takes a subaperture.

struct Pupils {
    const int *pixels, *places, *steps;
    const float *shares, *dark, *reference, *taps;
    float *flux, *signals, *planes, *sums;  // The last has each warp's `Tally`, for each trim.
    int count, depth, size, n_taps, trims;
    int has_pixels;  // If not, an exposure's image holds signals.
    float full_well, least_flux, rounding, least_lit, clear, dim, sigma, glare, saturated;
};

// Sums over the subapertures whose flux is within some limits.
struct Tally {
    float flux, diagonal, count, positive;

    __device__ void add(const Tally& other) {
        flux += other.flux, diagonal += other.diagonal;
        count += other.count, positive += other.positive;
    }

    __device__ Tally over_lanes() const {
        return {lane_sum(flux), lane_sum(diagonal), lane_sum(count), lane_sum(positive)};
    }
};

// Leaves each subaperture's flux, and its two differences and their third in `signals`.
template <class Pixel>
__device__ void combine(const Pupils& p, const Exposure<Pixel>& exposure) {
    FOR_GRID(k, p.count) {
        float values[4];
        bool is_full = false;
#pragma unroll
        for (int pupil = 0; pupil < 4; ++pupil) {
            values[pupil] = -p.dark[pupil * p.count + k];
            for (int n = pupil * p.depth; n < (pupil + 1) * p.depth; ++n) {
                const float raw = exposure.image[p.pixels[n * p.count + k]];
                values[pupil] += raw * p.shares[n * p.count + k];
                is_full |= raw >= p.full_well;
            }
        }
        const float a = values[0], b = values[1], c = values[2], d = values[3];
        p.flux[k] = a + b + c + d;
        p.signals[k] = b - a + d - c;
        p.signals[p.count + k] = c - a + d - b;
        p.signals[2 * p.count + k] = fabs(a - b - c + d);
        exposure.weights[k] = is_full ? p.saturated : 1;
    }
}

// Divides those differences by the usual flux. A thread reads only its own subapertures.
__device__ inline void normalise(const Pupils& p, float* weights) {
    const int warps = gridDim.x * blockDim.x / WARP;
    const int warp = (blockIdx.x * blockDim.x + threadIdx.x) / WARP;
    float least = -3e38f, most = 3e38f, usual, noise;
    for (int trim = 0;; ++trim) {
        Tally tally = {};
        FOR_GRID(k, p.count) {
            const float flux = p.flux[k];
            if (flux >= least && flux <= most)
                tally.add({flux, p.signals[2 * p.count + k], 1, flux > 0 ? 1.0f : 0.0f});
        }
        Tally* sums = reinterpret_cast<Tally*>(p.sums) + warps * trim;
        tally = tally.over_lanes();
        if (lane() == 0) sums[warp] = tally;
        grid_barrier();  // Barrier: each warp's sums are written.
        tally = {};
        for (int i = lane(); i < warps; i += WARP) tally.add(sums[i]);
        tally = tally.over_lanes();
        usual = tally.flux / tally.count;
        noise = p.sigma * tally.diagonal / tally.count;
        if (trim == p.trims) {
            const bool has_light = tally.positive >= p.least_lit * p.count;
            if (!(has_light && usual > p.least_flux * noise + p.rounding)) most = nanf("");
            break;
        }
        least = usual > p.clear * noise ? p.dim * usual : -3e38f;
        most = p.glare * fabs(usual) + p.clear * noise;
    }
    FOR_GRID(k, p.count) {
        const float flux = p.flux[k];
        const bool is_lit = flux >= least && flux <= most;
        const float share = fmin(fmax((flux + 2 * noise) / usual, 0.0f), 1.0f);
        weights[p.count + k] = weights[k] = is_lit ? weights[k] * share : 0;
        p.flux[k] = is_lit ? flux : 0;
        for (int i = k; i < 2 * p.count; i += p.count)
            p.signals[i] = is_lit ? p.signals[i] / usual - p.reference[i] : nanf("");
    }
}

template <class Pixel>
__global__ void pyramid(const Pupils p, const Exposure<Pixel> exposure) {
    if (p.has_pixels) {
        combine(p, exposure);
        normalise(p, exposure.weights);
    }
    auto signal = [&](int i) { return p.has_pixels ? p.signals[i] : float(exposure.image[i]); };
    FOR_GRID(k, p.count) {
        for (int axis = 0; axis < 2; ++axis) {
            const float value = signal(axis * p.count + k);
            p.planes[axis * p.size + p.places[k]] = isfinite(value) ? value : 0;
        }
    }
    grid_barrier();  // Barrier: the planes are whole.
    FOR_GRID(k, p.count) {
        for (int axis = 0; axis < 2; ++axis) {
            const float* centre = p.planes + axis * p.size + p.places[k];
            const int* steps = p.steps + axis * p.n_taps;
            float slope = 0;
            for (int n = 0; n < p.n_taps; ++n)
                slope += p.taps[n] * (centre[steps[n]] + centre[-steps[n]]);
            const int i = axis * p.count + k;
            exposure.slopes[i] = isfinite(signal(i)) ? slope : nanf("");
        }
    }
}
