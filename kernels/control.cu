// The control law's vector operations, with a thread for each value that they write.
// frim_gpu/backends/arithmetic.py says what each does.

__device__ inline int place() { return blockIdx.x * blockDim.x + threadIdx.x; }

template <class T>
__device__ T clip(T value, T bound) {
    return fmin(fmax(value, -bound), bound);
}

// The solver's outcome is its iterations and its residual, which is negative for a useless frame.
template <class T>
__global__ void judge(const double* outcome, int* held) {
    if (place() == 0) *held = outcome[1] < 0;
}

template <class T>
__global__ void admit(int half, int weighted, T largest_tilt, T largest_offset, const T* slopes,
                      const T* weights, const T* newer, const T* older, T fraction, T limit,
                      T* opened, T* total) {
    const int i = place();
    if (i >= 2 * half) return;
    const T slope = slopes[i], open = slope + newer[i] + fraction * (older[i] - newer[i]);
    bool sound = fabs(slope) < limit || fabs(open) < limit;
    if (!sound && fabs(slope) < largest_tilt * limit) {
        int agreeing = 0;
        for (int k = 1; k < 4; ++k)
            agreeing += fabs(slopes[i / half * half + (i + k * half / 4) % half] - slope) < limit;
        sound = agreeing >= 2;
    }
    opened[i] = sound ? open : T(nanf(""));
    // Weights on a GPU come unchecked, and `fmax` drops a NaN.
    const T share = weighted ? fmin(fmax(weights[i], T(0)), T(1)) : T(1);
    if (sound) total[i] += share * clip(slope, largest_offset);
}

template <class T>
__global__ void blend(int count, int count_y, const int* held, T* out, T a, const T* x, T b,
                      const T* y) {
    const int i = place();
    if (i < count && !*held) out[i] = a * x[i] + b * y[count_y > 1 ? i : 0];
}

template <class T>
__global__ void integrate(int count, const int* held, T* commands, T kept, T gain, const T* fitted,
                          const T* bias, T change, const T* bounds) {
    const int i = place();
    if (i >= count) return;
    const T move = (kept - 1) * commands[i] + gain * (fitted[i] + bias[i]);
    commands[i] = clip(commands[i] + (*held || !isfinite(move) ? 0 : clip(move, change)), bounds[i]);
}

template <class T>
__global__ void settle(int count, T recent, T fickle, T* bias, T kept, T rate, T* push, T* history,
                       const T* commands, const T* bounds) {
    T *means = history, *sizes = history + count;
    FOR_EACH(i, count) {  // It is seldom run, so one block does it all.
        push[i] = fabs(commands[i]) < bounds[i] ? push[i] : 0;
        means[i] += recent * (push[i] - means[i]);
        sizes[i] += recent * (fabs(push[i]) - sizes[i]);
    }
    __syncthreads();
    T steady = 0, whole = 0;
    for (int i = lane(); i < count; i += WARP) steady += fabs(means[i]), whole += sizes[i];
    steady = lane_sum(steady), whole = lane_sum(whole);
    const T square = whole > 0 ? steady / whole * (steady / whole) : 0;
    rate *= fickle + (1 - fickle) * square * square;
    FOR_EACH(i, count) bias[i] = kept * bias[i] + rate * push[i];
}

template <class T, int SIDE>
__global__ void correlate(int count, int n_taps, const T* planes, const T* taps, int width,
                          const T* start, T limit, T* out) {
    const int i = place(), wider = width + SIDE - 1, taller = count / width + SIDE - 1;
    if (i >= count) return;
    T sum = start[i];
    for (int k = 0; k < n_taps; ++k) {
        const int row = k / (SIDE * SIDE) * taller + i / width + k / SIDE % SIDE;
        sum += taps[k] * planes[row * wider + i % width + k % SIDE];
    }
    out[i] = clip(sum, limit);
}

// A product by a CSR matrix, in which THREADS lanes share each row.
template <class T, int THREADS>
__global__ void multiply(int count, const int* starts, const int* columns, const T* values,
                         const T* x, T* out) {
    const int row = place() / THREADS, first = place() % THREADS;
    T sum = 0;
    if (row < count)
        for (int k = starts[row] + first; k < starts[row + 1]; k += THREADS)
            sum += values[k] * x[columns[k]];
    sum = lane_sum<THREADS>(sum);
    if (row < count && first == 0) out[row] = sum;
}
