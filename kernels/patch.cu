// A block's patch of tiles, and the exchange by which the patches of a frame agree.
// frim_gpu/backends/cuda/tiles/patches.py explains it.

constexpr int PARTS = 8, HALF = WARP / 2;
static_assert(MAX_THREADS <= HALF * WARP, "half a warp must be able to add up all the warps");

// The sums that an exchange can carry, besides those of the learned modes.
constexpr int SUMS = 4;

// A node that no other patch has is in slot -1. The owner of a shared one counts it in the sums.
struct alignas(8) Node {
    int unknown, code;

    __device__ int slot() const { return code >> 1; }
    __device__ bool owned() const { return code & 1; }
};

struct alignas(8) Gather {
    int parts, target;
};

// The size of a patch's record, where its tables lie in it, and the layout of the buffer.
struct PatchLayout {
    int bytes, nodes, gathers;
    int count, n_nodes, n_tiles, sum_slots, buffer, first_coarse;
};

template <class T>
struct Patch {
    const PatchLayout& layout;
    const char* record;
    int index;
    T* y;          // The back-projection onto each node, and then the sums.
    T* warp_sums;  // In shared memory.
    T* buffers;    // Two, so that one can be written while slower blocks still read the other.
    int turn = 0;

    __device__ int count(int k) const { return reinterpret_cast<const int*>(record)[k]; }
    __device__ int n_nodes() const { return count(0); }
    __device__ int n_coarse() const { return count(1); }
    __device__ int n_gathers() const { return count(2); }
    __device__ int n_tiles() const { return count(3); }
    __device__ const Node* nodes() const {
        return reinterpret_cast<const Node*>(record + layout.nodes);
    }
    __device__ Node node(int i) const { return load_whole(nodes() + i); }
    __device__ T sum(int k) const { return y[layout.n_nodes + k]; }
    __device__ T* buffer() const { return buffers + turn * layout.buffer; }

    // Gives the next exchange this patch's part of a sum.
    __device__ void post(int k, T part) const { buffer()[k * layout.sum_slots + index] = part; }

    // Hands in each thread's share of sums k and k + 1, which take half a warp each.
    // A barrier must follow.
    __device__ void offer(int k, T first, T second) const {
        const bool low = lane() < HALF;
        const T other = __shfl_xor_sync(ALL_LANES, low ? second : first, HALF);
        const T share = lane_sum<HALF>((low ? first : second) + other);
        if (lane() % HALF == 0) warp_sums[(k + !low) * HALF + threadIdx.x / WARP] = share;
    }

    // Returns the largest of the values that the patches gave before an exchange.
    __device__ T largest(const T* values) const {
        T value = 0;
        for (int i = lane(); i < layout.count; i += WARP) value = fmax(value, values[i]);
        return warp_largest(value);
    }

    // Replaces the sums, and y if it is `wanted`, by their totals over the patches.
    // `sums` of them were offered.
    template <int AHEAD>
    __device__ void exchange(int sums, bool wanted) {
        // The last warps take the sums, since they have the fewest nodes.
        for (unsigned i = blockDim.x - 1 - threadIdx.x; i < sums * HALF; i += blockDim.x) {
            const T part = lane_sum<HALF>(i % HALF < blockDim.x / WARP ? warp_sums[i] : 0);
            if (i % HALF == 0) post(i / HALF, part);
        }
        for_each<AHEAD>(nodes(), wanted ? n_nodes() : 0, [&](int i, Node node) {
            const T part = y[i];
            if (node.slot() >= 0) buffer()[node.slot()] = part;
        });
        if (layout.count > 1) grid_barrier();  // Barrier: the buffer is written.
        else __syncthreads();  // Barrier: the buffer of a lone patch is written.
        const Gather* gathers = reinterpret_cast<const Gather*>(record + layout.gathers);
        constexpr int GATHERS = (AHEAD + 1) / 2;
        const int stop = wanted ? n_gathers() : SUMS * layout.sum_slots / PARTS;  // They are first.
#pragma unroll 1
        for (int first = threadIdx.x; first < stop + lane(); first += GATHERS * blockDim.x) {
            Gather own[GATHERS];
            Pack<T, PARTS> parts[GATHERS];
#pragma unroll
            for (int n = 0; n < GATHERS; ++n)
                own[n] = load_whole(gathers + min(int(first + n * blockDim.x), stop - 1));
            issue_loads();
#pragma unroll
            for (int n = 0; n < GATHERS; ++n)
                parts[n] = reinterpret_cast<const Pack<T, PARTS>*>(buffer())[own[n].parts];
            issue_loads();
#pragma unroll
            for (int n = 0; n < GATHERS; ++n) {
                const int threads = group_size(own[n].target);
                const int widest = __shfl_sync(ALL_LANES, threads, 0);
                const T* p = parts[n].at;
                const T term = ((p[0] + p[1]) + (p[2] + p[3])) + ((p[4] + p[5]) + (p[6] + p[7]));
                const T total = row_sum(term, threads, widest);
                if (first + n * blockDim.x < stop) y[own[n].target >> GROUP_BITS] = total;
            }
        }
        turn ^= 1;
        __syncthreads();  // Barrier: the totals are written.
    }
};
