// The measurement model of one sensor. Its subapertures lie in the tiles, so a block applies its
// share of A without hearing from any other.

// A subaperture: the values at its corners, its first corner's place on the grid of nodes, and a
// bit for each corner whose phase it writes.
template <class Index>
struct alignas(16) Cell {
    Index corners[4];
    int place, writes;
};

template <class T>
struct Sensor {
    static constexpr bool LAYERED = false;
    static constexpr int ahead(int) { return 1; }

    const int* numbers;  // Of each tile's subapertures among the valid ones, or -1.
    const bool* inside;  // Whether each node is in the pupil.
    Slopes<T> slopes;
    int width, n_nodes;

    __device__ int size() const { return n_nodes; }  // That of a phase.

    // Takes in a frame. Adds this thread's share of dᵀ W d, and raises `peak` to its factors.
    template <class Member>
    __device__ void read(Member& member, const T* frame, const T* factors, T& energy,
                         T& peak) const {
        const int each = member.plan.tile.n_cells, half = slopes.count / 2;
        FOR_EACH(i, member.n_tiles * each) {
            const int k = numbers[(long long)member.first_tile() * each + i];
            if (k < 0) continue;
            Reading<T> d;
            peak = fmax(peak, slopes.read(k, frame, factors, d.weight_x, d.x));
            peak = fmax(peak, slopes.read(k + half, frame, factors, d.weight_y, d.y));
            energy += d.weight_x * d.x * d.x + d.weight_y * d.y * d.y;
            readings(member)[i] = d;
        }
    }

    // Adds the patch's share of Kᵀ Sᵀ W (S K z - d) to y, with d = 0 after the first pass.
    // Returns this thread's share of χ². For the unknowns w, `ridge` is not 0, and their `penalty`
    // is added too.
    template <class Member>
    __device__ T apply(Member& member, const T* z, T* y, Pass pass, T ridge, T& penalty) const {
        T chi2 = 0;
        member.for_tiles([&](int k) {
            member.tile.apply_k(z, pass.flat);
            chi2 += sense(member.tile, readings(member) + k * member.plan.tile.n_cells, pass.first);
            if (ridge) penalty += member.tile.penalise(ridge);
            member.tile.apply_kt(y, [] {});
        });
        return chi2;
    }

    // Writes the phase of z, or else zeros.
    template <class Member>
    __device__ void write(Member& member, const T* z, bool solved, T piston, T* phase) const {
        if (solved) {
            member.for_tiles([&](int) {
                member.tile.apply_k(z, false);
                write(member.tile, piston, phase);
            });
        }
        const int threads = member.plan.patch.count * blockDim.x;
        for (int i = member.index * blockDim.x + threadIdx.x; i < n_nodes; i += threads)
            if (!solved || !inside[i]) phase[i] = 0;
    }

    template <class Member>
    __device__ static Reading<T>* readings(const Member& member) {
        return member.template buffer<Reading<T>>(VECTORS, member.plan.readings);
    }

    // Stores W (S w - d) along each subaperture's diagonals, and returns a share of χ².
    template <class Index, int DEPTH>
    __device__ static T sense(const Tile<T, Index, DEPTH>& tile, const Reading<T>* readings,
                              bool data) {
        T chi2 = 0, *misfits = tile.values + tile.layout.first_misfit;
        FOR_EACH(i, tile.n_cells()) {
            const auto cell = tile.template table<Cell<Index>>(tile.layout.cells)[i];
            const Reading<T> reading = readings[i];
            T w[4];
#pragma unroll
            for (int k = 0; k < 4; ++k) w[k] = tile.values[cell.corners[k]];
            const T rising = w[3] - w[0], falling = w[1] - w[2];
            const T x = T(0.5) * (rising + falling) - (data ? reading.x : 0);
            const T y = T(0.5) * (rising - falling) - (data ? reading.y : 0);
            const T weighted_x = reading.weight_x * x, weighted_y = reading.weight_y * y;
            misfits[2 * i] = T(0.5) * (weighted_x + weighted_y);
            misfits[2 * i + 1] = T(0.5) * (weighted_x - weighted_y);
            chi2 += weighted_x * x + weighted_y * y;
        }
        return chi2;
    }

    // Writes the phase at the nodes that are a tile's to write.
    template <class Index, int DEPTH>
    __device__ void write(const Tile<T, Index, DEPTH>& tile, T piston, T* phase) const {
        FOR_EACH(i, tile.n_cells()) {
            const auto cell = tile.template table<Cell<Index>>(tile.layout.cells)[i];
#pragma unroll
            for (int k = 0; k < 4; ++k) {
                const int place = cell.place + k / 2 * width + k % 2;
                if (cell.writes >> k & 1) phase[place] = tile.values[cell.corners[k]] - piston;
            }
        }
    }
};
