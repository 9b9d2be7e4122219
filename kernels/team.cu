// A team is the set of threads that solves one frame. The solver is written once, over a team.
//
// These files are concatenated, not included, because CuPy's cache does not look inside
// included files. They use only gathers, barriers, and sums in a fixed order.

constexpr int WARP = 32;
constexpr int MAX_THREADS = 512;  // With 1024, the 64 registers of a thread would spill.

// Dynamic shared memory: two sets of sums, one for each warp, and then the buffers that fit.
extern __shared__ double shared_memory[];

// One thread's share of a loop.
struct Range {
    int index, step, stop;

    __device__ Range begin() const { return *this; }
    __device__ Range end() const { return *this; }
    __device__ bool operator!=(const Range&) const { return index < stop; }
    __device__ void operator++() { index += step; }
    __device__ int operator*() const { return index; }
};

// A thread has few items, so unrolling would gain nothing, and it makes the registers spill.
#define FOR_EACH(i, range) _Pragma("unroll 1") for (int i : range)

template <bool LARGEST, class T>
__device__ T combine(T a, T b) { return LARGEST ? fmax(a, b) : a + b; }

// Every lane gets the same bits, so a branch on the result never diverges.
template <bool LARGEST = false, class T>
__device__ T warp_sum(T value) {
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        value = combine<LARGEST>(value, __shfl_xor_sync(0xffffffffu, value, distance));
    return value;
}

// Sums `count` values within each warp.
template <bool LARGEST, class T>
__device__ T warp_sum(const T* values, int count) {
    T sum = 0;
    FOR_EACH(i, (Range{int(threadIdx.x % WARP), WARP, count})) sum = combine<LARGEST>(sum, values[i]);
    return warp_sum<LARGEST>(sum);
}

// One block for each frame.
template <class T>
struct BlockTeam {
    int turn = 0;  // Sums alternate between two sets of slots, which saves a barrier.

    __device__ explicit BlockTeam(T*) {}
    __device__ int index() const { return blockIdx.x; }
    __device__ int count() const { return gridDim.x; }
    __device__ Range range(int n) const { return {int(threadIdx.x), int(blockDim.x), n}; }
    __device__ void sync() const { __syncthreads(); }

    // Also a barrier.
    template <bool LARGEST = false>
    __device__ T sum(T value) {
        T* slots = reinterpret_cast<T*>(shared_memory) + WARP * (turn ^= 1);
        value = warp_sum<LARGEST>(value);
        if (threadIdx.x % WARP == 0) slots[threadIdx.x / WARP] = value;
        __syncthreads();
        return warp_sum<LARGEST>(slots, blockDim.x / WARP);
    }
    __device__ T largest(T value) { return sum<true>(value); }

    // Runs dependent stages, with a barrier between each two and none after the last.
    template <class Width, class Stage>
    __device__ void sweep(int stages, Width width, Stage stage) const {
        for (int k = 0; k < stages; ++k) {
            if (k > 0) sync();
            stage(k, range(width(k)));
        }
    }
};
