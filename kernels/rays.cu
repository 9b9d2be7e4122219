// The rays from each star through the layers: H, and its transpose, as gathers with no matrix.
//
// A star has a grid of samples in the pupil. On a layer that is a shifted and scaled grid. Most
// stars see every layer as a plain shift, with the same four weights everywhere. All the grids
// have one `width`, and lie among zeros, so a shift is an offset and needs no test.

// For a shift: the weights of 2 × 2 nodes. Otherwise (y, x, step, 1 / step), where sample (i, j)
// is at (y + i step, x + j step) in the layer's nodes.
template <class T>
using View = Pack<T, 4>;

// A star's samples. Along an axis, `reach` of them can see one node. It is even, or 0 for a shift.
struct alignas(16) Grid {
    int first, rows, columns, reach;
};

// A sample that has a weight in some slope, with its place in its star's grid.
struct alignas(8) Sample {
    int star, place;
};

// A node of a layer that a tile hands to the rays, and takes the adjoint of.
template <class Index>
struct alignas(8) Crossing {
    Index value;
    unsigned short row, column, layer;
};

template <class T>
struct Rays {
    const View<T>* views;  // (stars, layers)
    const int* offsets;    // Of each shift.
    const Grid* grids;
    const Sample* used;
    const T* gains;  // From a layer's nodes to its phase.
    T *phases, *samples;
    int n_stars, n_layers, n_used, width, plane;  // The last is the length of a layer.

    static constexpr int AHEAD = sizeof(T) == 4 ? 4 : 1;  // A thread's gathers in flight.

    // Stores the phase at the nodes that a tile has just found.
    template <class Index, int DEPTH>
    __device__ void store(const Tile<T, Index, DEPTH>& tile) const {
        const auto* nodes = tile.template table<Crossing<Index>>(tile.layout.cells);
        for_each<AHEAD>(nodes, tile.n_cells(), [&](int, Crossing<Index> node) {
            const T phase = gains[node.layer] * tile.values[node.value];
            phases[node.layer * plane + node.row * width + node.column] = phase;
        });
    }

    // Sets the samples to the sum of the layers along their rays.
    __device__ void trace() const {
        FOR_GRID(k, n_used) {
            const Sample sample = load_whole(used + k);
            const Grid grid = load_whole(grids + sample.star);
            samples[grid.first + sample.place] = grid.reach ? scaled(sample) : shifted(sample);
        }
    }

    // Sets the values of a tile's nodes to Hᵀ times the samples.
    template <class Index, int DEPTH>
    __device__ void back_project(const Tile<T, Index, DEPTH>& tile) const {
        const auto* crossings = tile.template table<Crossing<Index>>(tile.layout.cells);
        const int last = tile.n_cells() - 1;
#pragma unroll 1
        for (int first = threadIdx.x; first <= last; first += AHEAD * blockDim.x) {
            Crossing<Index> nodes[AHEAD];
            T sums[AHEAD] = {};
#pragma unroll
            for (int n = 0; n < AHEAD; ++n)
                nodes[n] = load_whole(crossings + min(int(first + n * blockDim.x), last));
#pragma unroll 1
            for (int star = 0; star < n_stars; ++star) {
                const Grid grid = load_whole(grids + star);
                if (!grid.reach) {
                    add_shifted(star, samples + grid.first, nodes, sums);
                    continue;
                }
#pragma unroll
                for (int n = 0; n < AHEAD; ++n) sums[n] += adjoint_scaled(star, grid, nodes[n]);
            }
#pragma unroll
            for (int n = 0; n < AHEAD; ++n)
                tile.values[nodes[n].value] = gains[nodes[n].layer] * sums[n];
        }
    }

    __device__ View<T> square(const T* first) const {
        const T* second = first + width;
        return {first[0], first[1], second[0], second[1]};
    }

    __device__ T shifted(Sample sample) const {
        T sum = 0;
#pragma unroll 1
        for (int first = 0; first < n_layers; first += AHEAD) {
            View<T> weights[AHEAD];
            int places[AHEAD];
#pragma unroll
            for (int n = 0; n < AHEAD; ++n) {
                const int k = sample.star * n_layers + min(first + n, n_layers - 1);
                places[n] = offsets[k], weights[n] = load_whole(views + k);
            }
            T terms[AHEAD] = {};
            add_squares<1>(terms, weights, [&](int n) {
                return phases + (min(first + n, n_layers - 1) * plane + sample.place + places[n]);
            });
#pragma unroll
            for (int n = 0; n < AHEAD; ++n) sum += first + n < n_layers ? terms[n] : 0;
        }
        return sum;
    }

    template <class Index>
    __device__ void add_shifted(int star, const T* origin, const Crossing<Index>* nodes,
                                T* sums) const {
        View<T> weights[AHEAD];
        int places[AHEAD];
#pragma unroll
        for (int n = 0; n < AHEAD; ++n) {
            const int k = star * n_layers + nodes[n].layer;
            places[n] = offsets[k], weights[n] = load_whole(views + k);
        }
        add_squares<-1>(sums, weights, [&](int n) {
            return origin + (nodes[n].row * width + nodes[n].column - places[n]);
        });
    }

    // Adds weighted squares of 2 × 2 values, which run forward or back from their `corner`.
    template <int WAY, class Corner>
    __device__ void add_squares(T* sums, const View<T>* weights, Corner corner) const {
        View<T> near[AHEAD];
#pragma unroll
        for (int n = 0; n < AHEAD; ++n) {
            const T *first = corner(n), *second = first + WAY * width;
            near[n] = {first[0], first[WAY], second[0], second[WAY]};
        }
#pragma unroll
        for (int n = 0; n < AHEAD; ++n) {
            const T *w = weights[n].at, *v = near[n].at;
            sums[n] += (w[0] * v[0] + w[1] * v[1]) + (w[2] * v[2] + w[3] * v[3]);
        }
    }

    __device__ T scaled(Sample sample) const {
        const int row = sample.place / width, column = sample.place - row * width;
        T sum = 0;
#pragma unroll 1
        for (int layer = 0; layer < n_layers; ++layer) {
            const View<T> view = load_whole(views + sample.star * n_layers + layer);
            const T y = view.at[0] + row * view.at[2], x = view.at[1] + column * view.at[2];
            const View<T> near = square(phases + (layer * plane + int(y) * width + int(x)));
            const T *v = near.at, down = y - int(y), across = x - int(x);
            const T top = v[0] + across * (v[1] - v[0]), bottom = v[2] + across * (v[3] - v[2]);
            sum += top + down * (bottom - top);
        }
        return sum;
    }

    template <class Index>
    __device__ T adjoint_scaled(int star, const Grid& grid, Crossing<Index> node) const {
        const View<T> view = load_whole(views + star * n_layers + node.layer);
        const T y = node.row - view.at[0], x = node.column - view.at[1], step = view.at[2];
        // At the rim, the window stays within the grid, which is at least as large.
        const int top = min(max(int((y - 1) * view.at[3] + 1), 0), grid.rows - grid.reach);
        const int left = min(max(int((x - 1) * view.at[3] + 1), 0), grid.columns - grid.reach);
        auto tent = [&](int i, T centre) { return fmax(1 - fabs(i * step - centre), T(0)); };
        T sum = 0;
#pragma unroll 1
        for (int i = top; i < top + grid.reach; i += 2)
#pragma unroll 1
            for (int j = left; j < left + grid.reach; j += 2) {
                const View<T> near = square(samples + (grid.first + i * width + j));
                const T *v = near.at, a = tent(j, x), b = tent(j + 1, x);
                sum += tent(i, y) * (a * v[0] + b * v[1]) + tent(i + 1, y) * (a * v[2] + b * v[3]);
            }
        return sum;
    }
};
