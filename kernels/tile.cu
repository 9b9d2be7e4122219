// One tile's share of A: K level by level, the Fried operator, and their transposes.

// For an unknown of the tile: its node in the patch, and the value and gain that give its adjoint.
template <class T>
struct IndexMap {
    T gain;
    int node, source;
};

// A subaperture: the values at its corners, its first corner's place on the grid of nodes, and a
// bit for each corner whose phase it writes.
template <class Index>
struct alignas(16) Cell {
    Index corners[4];
    int place, writes;
};

// A subaperture's weights and slopes in this frame. A missing slope is zero, and so is its weight.
template <class T>
struct alignas(16) Reading {
    T weight_x, weight_y, x, y;
};

// The size of a tile's record, where its tables lie in it, and the layout of its values.
struct TileLayout {
    int bytes, index_map, cells;
    int n_tasks, n_cells, first_node, first_misfit;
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
    __device__ void open(const char* tasks, const int* slices, int k) {
        const long long first = (long long)k * layout.n_tasks;
        down.tasks = up.tasks = reinterpret_cast<const Task<T, Index>*>(tasks) + first;
        down.slices = up.slices = slices + first / WARP;
        down.start = 0, down.stop = up.start = table<int>(0)[3], up.stop = table<int>(0)[4];
        down.held = up.held = false;
    }

    // Finds the nodes from the patch's unknowns z. If z is `flat`, they are simply zero.
    __device__ void apply_k(const T* z, bool flat) {
        if (flat) {
            FOR_EACH(i, layout.first_misfit) values[i] = 0;
            __syncthreads();  // The zeros are whole.
            return;
        }
        FOR_EACH(i, n_unknowns()) values[i] = z[table<IndexMap<T>>(layout.index_map)[i].node];
        down.run(values);
    }

    // Stores W (S w - d) along each subaperture's diagonals, with d = 0 unless `data`.
    // Returns this thread's share of χ².
    __device__ T sense(const Reading<T>* readings, bool data) const {
        T chi2 = 0;
        FOR_EACH(i, n_cells()) {
            const auto cell = table<Cell<Index>>(layout.cells)[i];
            const Reading<T> reading = readings[i];
            T w[4];
#pragma unroll
            for (int k = 0; k < 4; ++k) w[k] = values[cell.corners[k]];
            const T rising = w[3] - w[0], falling = w[1] - w[2];
            const T x = T(0.5) * (rising + falling) - (data ? reading.x : 0);
            const T y = T(0.5) * (rising - falling) - (data ? reading.y : 0);
            const T weighted_x = reading.weight_x * x, weighted_y = reading.weight_y * y;
            values[layout.first_misfit + 2 * i] = T(0.5) * (weighted_x + weighted_y);
            values[layout.first_misfit + 2 * i + 1] = T(0.5) * (weighted_x - weighted_y);
            chi2 += weighted_x * x + weighted_y * y;
        }
        return chi2;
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

    // Back-projects the misfits onto the unknowns, and adds them to the patch's y.
    __device__ void apply_kt(T* y) {
        up.run(values);
        FOR_EACH(i, n_unknowns()) {
            const IndexMap<T> entry = table<IndexMap<T>>(layout.index_map)[i];
            y[entry.node] += entry.gain * values[entry.source];
        }
    }

    // Writes the phase at the nodes that are this tile's to write. `width` is the grid's.
    __device__ void write(T* phase, int width, T piston) const {
        FOR_EACH(i, n_cells()) {
            const auto cell = table<Cell<Index>>(layout.cells)[i];
#pragma unroll
            for (int k = 0; k < 4; ++k)
                if (cell.writes >> k & 1)
                    phase[cell.place + k / 2 * width + k % 2] = values[cell.corners[k]] - piston;
        }
    }
};
