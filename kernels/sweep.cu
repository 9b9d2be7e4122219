// A level-scheduled triangular solve, as stages of gathers with a barrier between each two.
// frim_gpu/backends/cuda/tiles builds the tables, and checks every index in them.

constexpr int TERMS = 5;

// One thread's part of a gather. A long row is shared by neighbouring threads.
// Most tasks have the same weights as many others, so those are kept once.
template <class Index>
struct alignas(16) Task {
    Index sources[TERMS], target;
    int kind;
};

template <class T>
using Weights = Pack<T, TERMS>;

// A range of a tile's tasks. The block takes them in rounds, DEPTH to a thread, and decodes a
// round into registers. Little then stands between one barrier and the next but the gather itself.
template <class T, class Index, int DEPTH>
struct Sweep {
    struct Decoded {
        T weights[TERMS], *sources[TERMS], *target;
        int code;  // Its slice, and below that its own group, or -1. Registers are scarce.
    };

    const Task<Index>* tasks;
    const Weights<T>* kinds;
    const int* slices;  // For each warp's worth of tasks: their stage, and their widest row.
    int start, stop;
    bool held;          // Whether there is one round, and it is in registers already.
    Decoded round[DEPTH];
    int first_stage, last_stage;

    // A round as it is in memory.
    struct Loaded {
        Task<Index> tasks[DEPTH];
        int slices[DEPTH], first_slice, last_slice;
    };

    __device__ int last_task(int first) const {
        return max(min(first + DEPTH * int(blockDim.x), stop) - 1, 0);
    }

    __device__ Loaded load(int first) const {
        const int last = last_task(first);
        Loaded loaded;
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            const unsigned i = min(int(first + k * blockDim.x + threadIdx.x), last);
            loaded.tasks[k] = load_whole(tasks + i), loaded.slices[k] = slices[i / WARP];
        }
        loaded.first_slice = slices[unsigned(min(first, last)) / WARP];
        loaded.last_slice = slices[unsigned(last) / WARP];
        return loaded;
    }

    __device__ void decode(int first, const Loaded& next, T* values) {
        const int last = last_task(first), *slice = next.slices;
        const Task<Index>* loaded = next.tasks;
        first_stage = next.first_slice >> GROUP_BITS, last_stage = next.last_slice >> GROUP_BITS;
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            Decoded& task = round[k];
#pragma unroll
            for (int j = 0; j < TERMS; ++j) {
                task.weights[j] = kinds[loaded[k].kind].at[j];
                task.sources[j] = values + loaded[k].sources[j];
            }
            task.target = values + (loaded[k].target >> GROUP_BITS);
            const bool valid = int(first + k * blockDim.x + threadIdx.x) <= last;
            task.code = valid ? slice[k] << GROUP_BITS | (loaded[k].target & GROUP_MASK) : -1;
        }
    }

    // Keeps the tasks in registers from now on, if they are one round.
    __device__ void hold(T* values) {
        decode(start, load(start), values);
        held = stop - start <= DEPTH * int(blockDim.x);
    }

    // Calls `fill()`, and runs the stages, with a barrier before each and after the last. If
    // `EARLY`, each round is on its way during what comes before it, which takes more registers.
    template <bool EARLY, class Fill>
    __device__ void run(T* values, Fill fill) {
        Loaded next;
        if (EARLY) next = load(start), issue_loads();
        fill();
#pragma unroll 1
        for (int first = start; first < stop; first += DEPTH * blockDim.x) {
            if (!held) decode(first, EARLY ? next : load(first), values);
            if (EARLY) next = load(first + DEPTH * blockDim.x);
#pragma unroll 1
            for (int stage = first_stage; stage <= last_stage; ++stage) {
                __syncthreads();  // Barrier: the values of the stage before are written.
#pragma unroll
                for (int k = 0; k < DEPTH; ++k)
                    if (round[k].code >> 2 * GROUP_BITS == stage) gather(round[k]);
            }
        }
        __syncthreads();  // Barrier: the sweep's results are written.
    }

    __device__ static void gather(const Decoded& task) {
        T v[TERMS];
#pragma unroll
        for (int j = 0; j < TERMS; ++j) v[j] = *task.sources[j];
        const T* w = task.weights;
        const T term = (w[0] * v[0] + w[1] * v[1] + w[2] * v[2]) + (w[3] * v[3] + w[4] * v[4]);
        const int threads = group_size(task.code);
        const T sum = row_sum(term, threads, group_size(task.code >> GROUP_BITS));
        // Only a row's first thread reads its target, or writes it. A spare task is never a first.
        if (!(lane() & threads - 1)) *task.target = sum;
    }
};
