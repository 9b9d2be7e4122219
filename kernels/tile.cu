// One tile's share of K and of its transpose, level by level.

// For an unknown of the tile: the value and the gain that give its adjoint.
template <class T>
struct alignas(8) IndexMap {
    T gain;
    int source;
};

// The size of a tile's record, where its tables lie in it, and the layout of its values.
struct TileLayout {
    int bytes, index_map, nodes, cells;
    int n_tasks, n_cells, first_node, first_misfit;
    int spare;  // A value that stays zero, for the sums of no terms.
};

template <class T, class Index, int DEPTH>
struct Tile {
    const TileLayout& layout;
    T* values;
    const char* record;
    Sweep<T, Index, DEPTH> down, up;

    template <class Entry>
    __device__ const Entry* table(int offset) const {
        return reinterpret_cast<const Entry*>(record + offset);
    }
    __device__ int n_unknowns() const { return table<int>(0)[0]; }
    __device__ int n_nodes() const { return table<int>(0)[1]; }
    __device__ int n_cells() const { return table<int>(0)[2]; }

    // Points the sweeps at the tasks of tile k, whose record has arrived.
    __device__ void open(const char* tasks, const Weights<T>* kinds, const int* slices, int k) {
        const long long first = (long long)k * layout.n_tasks;
        down.tasks = up.tasks = reinterpret_cast<const Task<Index>*>(tasks) + first;
        down.kinds = up.kinds = kinds;
        down.slices = up.slices = slices + first / WARP;
        down.start = 0, down.stop = up.start = table<int>(0)[3], up.stop = table<int>(0)[4];
        down.held = up.held = false;
    }

    // Finds the nodes from the patch's unknowns z. If z is `flat`, they are simply zero.
    template <int AHEAD = 1>
    __device__ void apply_k(const T* z, bool flat) {
        if (flat) {
            FOR_EACH(i, layout.first_misfit) values[i] = 0;
            __syncthreads();  // Barrier: the zeros are written.
            return;
        }
        down.template run<(AHEAD > 1)>(values, [&] {
            for_each<AHEAD>(table<int>(layout.nodes), n_unknowns(),
                            [&](int i, int node) { values[i] = z[node]; });
        });
    }

    // For the unknowns w, whose nodes hold K⁻¹ w: makes them the prior's adjoint, and returns
    // this thread's share of its penalty.
    __device__ T penalise(T ridge) const {
        T penalty = 0;
        FOR_EACH(i, n_nodes()) {
            const T white = values[layout.first_node + i];
            values[layout.first_node + i] = ridge * white;
            penalty += ridge * white * white;
        }
        return penalty;
    }

    // Back-projects what `fill()` leaves in the values onto the unknowns, and adds that to y.
    template <int AHEAD = 1, class Fill>
    __device__ void apply_kt(T* y, Fill fill) {
        up.template run<(AHEAD > 1)>(values, fill);
        struct Adjoint {
            IndexMap<T> from;
            int node;
        };
        const IndexMap<T>* entries = table<IndexMap<T>>(layout.index_map);
        const int* nodes = table<int>(layout.nodes);
        auto load = [&](int i) { return Adjoint{load_whole(entries + i), nodes[i]}; };
        for_loaded<AHEAD>(load, n_unknowns(), [&](int, const Adjoint& entry) {
            y[entry.node] += entry.from.gain * values[entry.from.source];
        });
    }
};
