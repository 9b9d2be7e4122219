// Any sparse factor: ASAP's level-scheduled triangular solves for the unknowns u, and the plain
// products by R and Rᵀ, as one level, for the unknowns w.

// Slices of one warp's rows, each stored column by column, so that its loads are coalesced.
template <class T>
struct Sliced {
    const int* starts;
    const int* columns;
    const T* values;

    // The product of `vector` with row j of the level that begins at slice `first`.
    __device__ T row(int first, int j, const T* vector) const {
        const int slice = first + j / WARP, stop = starts[slice + 1];
        T sum = 0;
#pragma unroll 4
        for (int k = starts[slice] + j % WARP; k < stop; k += WARP)
            sum += values[k] * vector[columns[k]];
        return sum;
    }
};

template <class T>
struct Triangular {
    Sliced<T> lower, upper;
    const int* levels;  // The first node of each level, then N.
    const int* slices;  // The first slice of each level.
    const int* place;   // Of each node on the grid, or -1.
    const T* gains;
    int n_levels, whitened;
    int offset;  // Of the nodes' values in the field, after the grid.

    __device__ int width(int k) const { return levels[k + 1] - levels[k]; }

    // Sets the grid to the phase of x, and returns this thread's share of xᵀ P x.
    template <class Team>
    __device__ T expand(const Team& team, const T* x, T* field) const {
        T norm = 0;
        T* v = field + offset;
        team.sweep(n_levels, [&](int k) { return width(k); }, [&](int k, Range range) {
            FOR_EACH(j, range) {
                const int i = levels[k] + j;
                const T value = whitened ? gains[i] * x[i] + lower.row(slices[k], j, v)
                                         : lower.row(slices[k], j, x);
                v[i] = value;
                if (place[i] >= 0) field[place[i]] = whitened ? value : x[i];
                norm += whitened ? x[i] * x[i] : value * value;
            }
        });
        return norm;
    }

    // Descends along p, given Sᵀ W S of its phase. Returns this thread's share of rᵀ Q r.
    template <class Team>
    __device__ T contract(const Team& team, T* field, const Descent<T>& cg) const {
        T rho = 0;
        T* v = field + offset;  // For the unknowns w, it still holds R p.
        const int last = n_levels - 1;
        team.sweep(n_levels, [&](int back) { return width(last - back); },
                   [&](int back, Range range) {
            const int k = last - back;
            FOR_EACH(j, range) {
                const int i = levels[k] + j;
                const T own = place[i] >= 0 ? field[place[i]] : T(0);
                const T children = upper.row(slices[k], j, v);
                if (whitened) {
                    v[i] = own + children;
                    rho += cg.descend_whitened(i, gains[i] * (own + children));
                } else {
                    rho += cg.descend(i, own + cg.ridge * children);
                }
            }
        });
        return rho;
    }
};
