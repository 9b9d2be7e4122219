// A block's share of a frame: its tiles, and where its buffers lie.

// What is kept of an unknown between steps. Tomography has no velocity, and keeps in its place
// the x of the last frame, warm or not.
template <class T>
struct alignas(2 * sizeof(T)) Saved {
    T x, velocity;
};

// The tables, and where a block's buffers lie, in bytes. `IN_SHARED` says in which memory.
template <class T>
struct Plan {
    const char *tiles, *tasks, *patches;
    const Weights<T>* kinds;
    const int* slices;
    char* work;       // Each block's global memory.
    T* exchange;      // Each team's two buffers, its coarse vectors, and each patch's peak.
    Saved<T>* saved;  // Each patch's nodes, and then whether they have a start.
    TileLayout tile;
    PatchLayout patch;
    int warp_sums, mode_states, amounts, coarse_room, star_room;  // Always in shared memory.
    int values;
    int states, z, y, diagonal, readings;
    int tile_record, patch_record;
    int work_chunks, exchange_length;  // From one block's, and one team's, to the next.
};

// What is in shared memory: nothing of size, a tile's values, the patch's vectors too, or all of
// a patch of one tile.
enum { NOTHING, VALUES, VECTORS, PATCH };

// A product with A. In the `first`, z is the start, which is `flat`, or else the last step's x.
// It comes `again` if it is also the last x of which a phase was found.
struct Pass {
    bool first, flat, again;
};

// One of the `plan.patch.count` blocks that solve a frame as a team.
template <class T, class Index, int IN_SHARED>
struct Member {
    static constexpr int LEVEL = IN_SHARED;
    static constexpr int DEPTH = sizeof(T) == 4 && IN_SHARED ? 2 : 1;  // What the registers allow.

    const Plan<T>& plan;
    int index, n_tiles;
    Tile<T, Index, DEPTH> tile;

    __device__ int first_tile() const { return index * plan.patch.n_tiles; }

    template <class Entry = T>
    __device__ Entry* buffer(int level, int offset) const {
        char* work = plan.work + 16LL * plan.work_chunks * blockIdx.x;
        return IN_SHARED >= level ? in_shared<Entry>(offset) : (Entry*)(work + offset);
    }

    // Returns a record from where it is to be read, which may first take a barrier.
    __device__ static const char* fetch(const char* records, int k, int bytes, int offset) {
        if (IN_SHARED < PATCH) return records + (long long)k * bytes;
        copy_record(records + (long long)k * bytes, bytes, offset);
        return in_shared<char>(offset);
    }

    // Calls `use(k)` with each of the patch's tiles in `tile`, after a barrier.
    template <class Use>
    __device__ void for_tiles(Use use) {
#pragma unroll 1
        for (int k = 0; k < n_tiles; ++k) {
            __syncthreads();  // Barrier: the unknowns are written, and the last tile read.
            if (IN_SHARED < PATCH) {
                tile.record = fetch(plan.tiles, first_tile() + k, plan.tile.bytes, 0);
                tile.open(plan.tasks, plan.kinds, plan.slices, first_tile() + k);
            }
            use(k);
        }
    }
};
