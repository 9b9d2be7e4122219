// The rays from each star through the layers: H, and its transpose, as gathers with no matrix.
//
// A star has a grid of samples in the pupil. On a layer that is a shifted and scaled grid. Most
// stars see every layer as a plain shift, with the same four weights everywhere. All the grids
// have one `width`, and lie among zeros, so a shift is an offset and needs no test.

// The weights of 2 × 2 values, and the offset of the first. A star that sees no shifts has zeros.
template <class T>
struct alignas(16) Shift {
    T weights[4];
    int offset;
};

// For such a star: (y, x, step, 1 / step). Sample (i, j) is at (y + i step, x + j step) in nodes.
template <class T>
using View = Pack<T, 4>;

// A star's samples. Along an axis, `reach` of them can see one node. It is even, or 0 for a shift.
struct alignas(16) Grid {
    int first, rows, columns, reach;
};

// A thread takes a strip: this many samples, or nodes, one below the other. It loads one column,
// and the next lane has the column beside it. So a row of strips ends in an empty one, and a warp's
// last lane repeats the next warp's first.
constexpr int STRIP = 4;

// A strip of a star's samples. Each bit of `rows` says that one has a weight in some slope.
struct alignas(16) Strip {
    int star, rows, place;
    int first;  // Of its star's samples, and negative if that star sees no shifts.
};

// A strip of a layer's nodes that a tile hands to the rays, and takes the adjoint of.
template <class Index>
struct alignas(16) Crossing {
    Index values[STRIP];  // The tile's spare one, for a node that is not read.
    unsigned short row, column, layer;
};

template <class T>
struct Rays {
    const Shift<T> *forward, *backward;  // (stars, layers), and so are the views.
    const View<T>* views;
    const Grid* grids;
    const Strip* strips;
    const T* gains;  // From a layer's nodes to its phase.
    T *phases, *samples;
    int n_stars, n_layers, n_strips, width, plane;  // The last is the length of a layer.
    int n_shifted, first_scaled;  // No star from the one has shifts, and all before the other do.

    // Stores the phase at the nodes that a tile has just found.
    template <class Index, int DEPTH>
    __device__ void store(const Tile<T, Index, DEPTH>& tile) const {
        const auto* crossings = tile.template table<Crossing<Index>>(tile.layout.cells);
        FOR_EACH(i, tile.n_cells()) {
            const Crossing<Index> nodes = load_whole(crossings + i);
            T* first = phases + (nodes.layer * plane + nodes.row * width + nodes.column);
            const T gain = gains[nodes.layer];
#pragma unroll
            for (int n = 0; n < STRIP; ++n)
                if (nodes.values[n] != tile.layout.spare)
                    first[n * width] = gain * tile.values[nodes.values[n]];
        }
    }

    // Sets the samples to the sum of the layers along their rays, once `wait()` has returned.
    template <int AHEAD, class Wait>
    __device__ void trace(Wait wait) const {
        auto load = [&](int k) { return load_whole(strips + strip_of(k, n_strips)); };
        for_grid_after(wait, lanes_for(n_strips), load, [&](int, const Strip& strip) {
            T sums[STRIP];
            const int count = strip.first < 0 ? 0 : n_layers;
            const Shift<T>* shifts = forward + strip.star * n_layers;
            sum_shifts<AHEAD>(sums, shifts, count, 1, phases + strip.place);
            const int rows = lane() < WARP - 1 ? strip.rows : 0;
            T* own = samples + (abs(strip.first) + strip.place);
#pragma unroll
            for (int n = 0; n < STRIP; ++n)
                if (rows >> n & 1) own[n * width] = sums[n];
#pragma unroll 1
            for (int n = 0; n < (count ? 0 : STRIP); ++n)
                if (rows >> n & 1) own[n * width] = scaled(strip.star, strip.place + n * width);
        });
    }

    // Sets the values of a tile's nodes to Hᵀ times the samples.
    template <int AHEAD, class Index, int DEPTH>
    __device__ void back_project(const Tile<T, Index, DEPTH>& tile) const {
        const auto* crossings = tile.template table<Crossing<Index>>(tile.layout.cells);
        FOR_EACH(k, lanes_for(tile.n_cells())) {
            const Crossing<Index> nodes = load_whole(crossings + strip_of(k, tile.n_cells()));
            const T* place = samples + (nodes.row * width + nodes.column);
            T sums[STRIP];
            sum_shifts<AHEAD>(sums, backward + nodes.layer, n_shifted, n_layers, place);
            if (lane() == WARP - 1 || k - k / WARP >= tile.n_cells()) continue;
            const T gain = gains[nodes.layer];
            // Read again, since registers are scarce.
            const Index* values = crossings[strip_of(k, tile.n_cells())].values;
#pragma unroll
            for (int n = 0; n < STRIP; ++n)
                if (values[n] != tile.layout.spare) tile.values[values[n]] = gain * sums[n];
#pragma unroll 1
            for (int j = first_scaled * STRIP; j < n_stars * STRIP; ++j) {
                const int star = j / STRIP, n = j % STRIP, view = star * n_layers + nodes.layer;
                const Grid grid = load_whole(grids + star);
                if (!grid.reach || values[n] == tile.layout.spare) continue;
                const T sum = adjoint_scaled(view, grid, nodes.row + n, nodes.column);
                tile.values[values[n]] += gain * sum;
            }
        }
    }

    __device__ static int lanes_for(int count) { return (count + WARP - 2) / (WARP - 1) * WARP; }
    __device__ static int strip_of(int k, int count) { return min(k - k / WARP, count - 1); }

    __device__ View<T> square(const T* first) const {
        const T* second = first + width;
        return {first[0], first[1], second[0], second[1]};
    }

    // Sets a strip to the sum of `count` shifts of the values around it. It takes a whole warp.
    template <int AHEAD>
    __device__ void sum_shifts(T* sums, const Shift<T>* table, int count, int stride,
                               const T* strip) const {
        T own[STRIP] = {}, lent[STRIP] = {};
#pragma unroll 1
        for (int first = 0; first < count; first += AHEAD) {
            Shift<T> shifts[AHEAD];
            T columns[AHEAD][STRIP + 1];
#pragma unroll
            for (int k = 0; k < AHEAD; ++k)
                shifts[k] = load_whole(table + min(first + k, count - 1) * stride);
            issue_loads();
#pragma unroll
            for (int k = 0; k < AHEAD; ++k) {
                if (first + k == count) break;
                const T* row = strip + shifts[k].offset;
#pragma unroll
                for (int n = 0; n <= STRIP; ++n, row += width) columns[k][n] = *row;
            }
            issue_loads();
#pragma unroll
            for (int k = 0; k < AHEAD; ++k) {
                if (first + k == count) break;
                const T *w = shifts[k].weights, *v = columns[k];
#pragma unroll
                for (int n = 0; n < STRIP; ++n) {
                    own[n] += w[0] * v[n] + w[2] * v[n + 1];
                    lent[n] += w[1] * v[n] + w[3] * v[n + 1];
                }
            }
        }
#pragma unroll
        for (int n = 0; n < STRIP; ++n)
            sums[n] = own[n] + __shfl_sync(ALL_LANES, lent[n], (lane() + 1) % WARP);
    }

    __device__ T scaled(int star, int place) const {
        const int row = place / width, column = place - row * width;
        T sum = 0;
#pragma unroll 1
        for (int layer = 0; layer < n_layers; ++layer) {
            const View<T> view = load_whole(views + star * n_layers + layer);
            const T y = view.at[0] + row * view.at[2], x = view.at[1] + column * view.at[2];
            const View<T> near = square(phases + (layer * plane + int(y) * width + int(x)));
            const T *v = near.at, down = y - int(y), across = x - int(x);
            const T top = v[0] + across * (v[1] - v[0]), bottom = v[2] + across * (v[3] - v[2]);
            sum += top + down * (bottom - top);
        }
        return sum;
    }

    __device__ T adjoint_scaled(int k, const Grid& grid, int row, int column) const {
        const View<T> view = load_whole(views + k);
        const T y = row - view.at[0], x = column - view.at[1], step = view.at[2];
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
