// What the threads of a block do together.
//
// These files are concatenated, not included, because CuPy's cache does not look inside included
// files. They use only gathers, barriers, and sums in a fixed order, so every result repeats.

#include <cooperative_groups.h>

constexpr int WARP = 32, MAX_THREADS = 512;
constexpr unsigned ALL_LANES = 0xffffffffu;

// The low bits of a target hold log₂ of the number of threads that share its sum.
constexpr int GROUP_BITS = 3, GROUP_MASK = (1 << GROUP_BITS) - 1;

// A thread has few items, so unrolling would gain nothing.
#define FOR_EACH(i, count) \
    _Pragma("unroll 1") for (int i = threadIdx.x; i < (count); i += blockDim.x)

#define FOR_GRID(i, count) \
    for (int i = blockIdx.x * blockDim.x + threadIdx.x; i < (count); i += gridDim.x * blockDim.x)

// The same as FOR_EACH in whole warps, as shuffles need. The last may run past `stop`.
#define FOR_WARPS(i, start, stop)                                                   \
    _Pragma("unroll 1") for (int i = (start) + threadIdx.x, end_ = (stop) + lane(); \
                             i < end_; i += blockDim.x)

// Values that are read with as few loads as can be.
template <class T, int N>
struct alignas(16) Pack {
    T at[N];
};

// What changes from one launch to the next. `factors` has no rows, one, or one for each frame.
// `outcome` takes each frame's iterations and residual. A warm launch has one frame.
template <class T>
struct Frames {
    const T *slopes, *factors;
    T* phases;
    double* outcome;
    int count, factor_rows, warm, skipped;
    long long clock;
};

extern __shared__ Pack<int, 4> shared_memory[];

template <class T>
__device__ T* in_shared(int offset) {
    return reinterpret_cast<T*>(reinterpret_cast<char*>(shared_memory) + offset);
}

__device__ inline void grid_barrier() { cooperative_groups::this_grid().sync(); }
__device__ inline int lane() { return threadIdx.x % WARP; }
__device__ inline int group_size(int target) { return 1 << (target & GROUP_MASK); }

// Keeps the compiler from moving the loads above this down to their uses, one wait after another.
__device__ inline void issue_loads() { asm volatile("" ::: "memory"); }

// Reads a struct in wide loads, where the compiler would take a load for each small field.
template <class Record>
__device__ Record load_whole(const Record* record) {
    struct alignas(alignof(Record)) Words {
        int at[sizeof(Record) / sizeof(int)];
    };
    const Words words = *reinterpret_cast<const Words*>(record);
    Record result;
    memcpy(&result, &words, sizeof result);
    return result;
}

// Calls `use(i, load(i))` for this thread's share of a range, with AHEAD loads in flight.
template <int AHEAD, class Load, class Use>
__device__ void for_loaded(Load load, int count, Use use) {
    if constexpr (AHEAD == 1) {
        FOR_EACH(i, count) use(i, load(i));
    } else {
#pragma unroll 1
        for (int first = threadIdx.x; first < count; first += AHEAD * blockDim.x) {
            decltype(load(0)) entries[AHEAD];
#pragma unroll
            for (int n = 0; n < AHEAD; ++n)
                entries[n] = load(min(int(first + n * blockDim.x), count - 1));
            issue_loads();
#pragma unroll
            for (int n = 0; n < AHEAD; ++n)
                if (first + n * blockDim.x < count) use(first + n * blockDim.x, entries[n]);
        }
    }
}

template <int AHEAD, class Entry, class Use>
__device__ void for_each(const Entry* table, int count, Use use) {
    for_loaded<AHEAD>([=](int i) { return load_whole(table + i); }, count, use);
}

// Calls `wait()`, and then `use(i, load(i))` over the grid. The first load goes out before the
// wait, so `load` must take any i.
template <class Wait, class Load, class Use>
__device__ void for_grid_after(Wait wait, int count, Load load, Use use) {
    int i = blockIdx.x * blockDim.x + threadIdx.x;
    auto item = load(i);
    issue_loads();
    wait();
#pragma unroll 1
    while (i < count) {
        use(i, item);
        if ((i += gridDim.x * blockDim.x) < count) item = load(i);
    }
}

// Copies a record whose size is a multiple of 16 bytes, with several loads in flight.
__device__ inline void copy_record(const char* record, int bytes, int offset) {
    using Chunk = Pack<int, 4>;
    constexpr int AHEAD = 2;
    const Chunk* from = reinterpret_cast<const Chunk*>(record);
    Chunk* to = in_shared<Chunk>(offset);
    const int last = bytes / sizeof(Chunk) - 1;
#pragma unroll 1
    for (int i = threadIdx.x; i <= last; i += AHEAD * blockDim.x) {
        Chunk chunks[AHEAD];
#pragma unroll
        for (int k = 0; k < AHEAD; ++k) chunks[k] = from[min(int(i + k * blockDim.x), last)];
#pragma unroll
        for (int k = 0; k < AHEAD; ++k)
            if (i + k * blockDim.x <= last) to[i + k * blockDim.x] = chunks[k];
    }
}

// Sums over each aligned group of `threads` lanes. All of them get the same bits.
template <int THREADS = WARP, class T>
__device__ T lane_sum(T value) {
#pragma unroll
    for (int distance = 1; distance < THREADS; distance *= 2)
        value += __shfl_xor_sync(ALL_LANES, value, distance);
    return value;
}

// The same for groups of mixed sizes, of which the warp's largest is `widest`.
template <class T>
__device__ T row_sum(T term, int threads, int widest) {
#pragma unroll
    for (int distance = 1; distance < WARP; distance *= 2) {
        if (distance >= widest) break;
        const T other = __shfl_xor_sync(ALL_LANES, term, distance);
        term += distance < threads ? other : 0;
    }
    return term;
}

template <class T>
__device__ T warp_largest(T value) {
#pragma unroll
    for (int distance = 1; distance < WARP; distance *= 2)
        value = fmax(value, __shfl_xor_sync(ALL_LANES, value, distance));
    return value;
}
