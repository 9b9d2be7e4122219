// Centres of gravity, from a camera's pixels to slopes and weights, in one launch.
// frim_gpu/backends/centroids.py says what they are.

// 2^bits threads share a window, each with its own columns.
struct Windows {
    const int* corners;
    const float *dark, *gain, *tapers, *references;
    float *flux, *sums;  // The latter has each warp's lit flux and spots, for each trim.
    int count, side, width, bits, trims;
    float cosine, sine, threshold, fraction, full_well, least_flux;
    float heaviest, saturated, astray, edge, glare, least_lit;
};

template <class Pixel>
__global__ void centroids(const Windows w, const Exposure<Pixel> exposure) {
    const int threads = 1 << w.bits, warps = gridDim.x * blockDim.x / WARP;
    float whole = 0, kept = 0;
    FOR_GRID(thread, (w.count << w.bits) + WARP - 1 & -WARP) {
        const int k = min(thread >> w.bits, w.count - 1);
        const Pixel* window = exposure.image + w.corners[k];
        const float* tapers = w.tapers + 2 * k * w.side;
        auto for_pixels = [&](auto use) {
            for (int j = thread & threads - 1; j < w.side; j += threads)
                for (int i = 0; i < w.side; ++i) {
                    const int at = (k * w.side + i) * w.side + j;
                    const float raw = window[i * w.width + j], gain = w.gain[at];
                    use(i, j, (raw - w.dark[at]) * gain, raw >= w.full_well && gain > 0);
                }
        };
        float peak = 0, light = 0, total = 0, x = 0, y = 0, full = 0;
        if (w.fraction > 0) for_pixels([&](int, int, float value, bool) { peak = fmax(peak, value); });
        for (int distance = 1; distance < threads; distance *= 2)
            peak = fmax(peak, __shfl_xor_sync(ALL_LANES, peak, distance));
        const float least = fmax(w.fraction * peak, w.threshold);
        for_pixels([&](int i, int j, float value, bool is_full) {
            value = value >= least ? value : 0;
            const float tapered = value * tapers[j] * tapers[w.side + i];
            light += value, total += tapered, x += tapered * j, y += tapered * i, full += is_full;
        });
        auto sum = [&](float term) { return row_sum(term, threads, threads); };
        light = sum(light), total = sum(total), full = sum(full);
        x = sum(x) / total, y = sum(y) / total;
        if (thread != k << w.bits) continue;

        const bool is_lit = isfinite(x + y) && light >= w.least_flux;
        const float across = x - w.references[2 * k], down = y - w.references[2 * k + 1];
        exposure.slopes[k] = is_lit ? w.cosine * across + w.sine * down : nanf("");
        exposure.slopes[w.count + k] = is_lit ? w.cosine * down - w.sine * across : nanf("");
        const float middle = 0.5f * (w.side - 1);
        const bool is_astray = fmax(fabs(x - middle), fabs(y - middle)) > w.edge * w.side;
        exposure.weights[k] = (full > 0 ? w.saturated : 1) * (is_astray ? w.astray : 1);
        whole += w.flux[k] = is_lit ? light : 0;
        kept += is_lit;
    }
    float limit = 3e38f;
    bool is_dark = false;
    for (int trim = 0;; ++trim) {
        float* sums = w.sums + 2 * warps * trim;
        const int warp = (blockIdx.x * blockDim.x + threadIdx.x) / WARP;
        whole = lane_sum(whole), kept = lane_sum(kept);
        if (lane() == 0) sums[2 * warp] = whole, sums[2 * warp + 1] = kept;
        grid_barrier();  // Barrier: every spot's flux is written, and each warp's sums.
        whole = kept = 0;
        for (int i = lane(); i < warps; i += WARP) whole += sums[2 * i], kept += sums[2 * i + 1];
        whole = lane_sum(whole), kept = lane_sum(kept);
        if (trim == 0) is_dark = kept < w.least_lit * w.count;
        if (trim == w.trims || is_dark) break;
        limit = fmin(limit, w.glare * whole / (kept - 1 + w.glare));
        whole = kept = 0;
        FOR_GRID(k, w.count) {
            const float flux = w.flux[k];
            if (flux > 0 && flux <= limit) whole += flux, kept += 1;
        }
    }
    FOR_GRID(k, w.count) {
        const float share = is_dark ? 0 : fmin(w.flux[k] * kept / whole, w.heaviest);
        exposure.weights[w.count + k] = exposure.weights[k] *= share;
        if (is_dark) w.flux[k] = 0, exposure.slopes[k] = exposure.slopes[w.count + k] = nanf("");
    }
}
