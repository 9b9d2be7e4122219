// FRiM's K and Kᵀ, with one stage for each scale.
//
// Each scale has its own dense grid in `field`, the finest first. A thread takes one node of the
// coarser grid, with the centre and the two edges after it. It computes the neighbouring
// centres again, because that is cheaper than a barrier between centres and edges.

struct Scale {
    int height, width;
    int offset;  // Of its grid in the field.
    int first;   // Its first unknown. Centres come first, then horizontal edges, then vertical.

    __device__ int centre(int r, int c) const { return first + r * (width / 2) + c; }
    __device__ int horizontal(int r, int c) const { return centre(height / 2 + r, c); }
    __device__ int vertical(int r, int c) const {
        return centre(height, 0) + r * ((width + 1) / 2) + c;
    }
    __device__ bool has(int row, int column) const {
        return row >= 0 && row < height && column >= 0 && column < width;
    }
    // An even side ends in centres, so it has no rim at its far end.
    __device__ bool rim_row(int row) const { return row == 0 || row == height - 1; }
    __device__ bool rim_column(int column) const { return column == 0 || column == width - 1; }
};

template <class T>
struct Stencil {
    T square, square_gain, diamond, diamond_gain, rim_end, rim_centre, rim_gain;

    __device__ T end(bool rim) const { return rim ? rim_end : diamond; }
    __device__ T centre(bool rim) const { return rim ? rim_centre : diamond; }
    __device__ T gain(bool rim) const { return rim ? rim_gain : diamond_gain; }
};

template <class T>
struct Fractal {
    const Scale* scales;         // From the 2 x 2 corners to the finest grid.
    const Stencil<T>* stencils;  // Between each scale and the next.
    const T* corners;            // (4, 4)
    int n_scales;

    __device__ int width(int k) const {
        return k == 0 ? 4 : scales[k - 1].height * scales[k - 1].width;
    }

    // Sets the finest grid to K u, and returns this thread's share of uᵀ u.
    template <class Team>
    __device__ T expand(const Team& team, const T* u, T* field) const {
        T norm = 0;
        team.sweep(n_scales, [&](int k) { return width(k); }, [&](int k, Range range) {
            if (k > 0) {
                norm += refine(range, scales[k - 1], scales[k], stencils[k - 1], u, field);
                return;
            }
            FOR_EACH(i, range) {
                const T* row = corners + 4 * i;
                field[scales[0].offset + i] =
                    row[0] * u[0] + row[1] * u[1] + row[2] * u[2] + row[3] * u[3];
                norm += u[i] * u[i];
            }
        });
        return norm;
    }

    // Descends along p, where A p = Kᵀ field + ridge p. Returns this thread's share of rᵀ Q r.
    template <class Team>
    __device__ T contract(const Team& team, T* field, const Descent<T>& cg) const {
        T rho = 0;
        const int last = n_scales - 1;
        team.sweep(n_scales, [&](int j) { return width(last - j); }, [&](int j, Range range) {
            const int k = last - j;
            if (k > 0) {
                rho += coarsen(range, scales[k - 1], scales[k], stencils[k - 1], field, cg);
                return;
            }
            FOR_EACH(i, range) {
                const T *column = corners + i, *w = field + scales[0].offset;
                rho += cg.descend_whitened(
                    i, column[0] * w[0] + column[4] * w[1] + column[8] * w[2] + column[12] * w[3]);
            }
        });
        return rho;
    }

    __device__ static T refine(Range range, Scale coarse, Scale fine, const Stencil<T>& s,
                               const T* u, T* field) {
        T norm = 0;
        FOR_EACH(i, range) {
            const int r = i / coarse.width, c = i % coarse.width;
            if (!fine.has(2 * r, 2 * c)) continue;  // It overhangs the finer grid.
            const T* from = field + coarse.offset + i;
            T* to = field + fine.offset + 2 * r * fine.width + 2 * c;

            auto centre = [&](int up, int left) -> T {
                if (!fine.has(2 * (r - up) + 1, 2 * (c - left) + 1)) return 0;
                const T* cell = from - up * coarse.width - left;
                return s.square * (cell[0] + cell[1] + cell[coarse.width] + cell[coarse.width + 1])
                     + s.square_gain * u[fine.centre(r - up, c - left)];
            };
            auto edge = [&](bool rim, T ends, T centres, T noise) -> T {
                norm += noise * noise;
                return s.end(rim) * ends + s.centre(rim) * centres + s.gain(rim) * noise;
            };

            const bool right = 2 * c + 1 < fine.width, below = 2 * r + 1 < fine.height;
            const T own = centre(0, 0);
            to[0] = from[0];
            if (right)
                to[1] = edge(fine.rim_row(2 * r), from[0] + from[1], own + centre(1, 0),
                             u[fine.horizontal(r, c)]);
            if (below)
                to[fine.width] = edge(fine.rim_column(2 * c), from[0] + from[coarse.width],
                                      own + centre(0, 1), u[fine.vertical(r, c)]);
            if (right && below) {
                to[fine.width + 1] = own;
                norm += u[fine.centre(r, c)] * u[fine.centre(r, c)];
            }
        }
        return norm;
    }

    __device__ static T coarsen(Range range, Scale coarse, Scale fine, const Stencil<T>& s,
                                T* field, const Descent<T>& cg) {
        T rho = 0;
        const T* grid = field + fine.offset;
        auto at = [&](int row, int column) -> T {
            return fine.has(row, column) ? grid[row * fine.width + column] : T(0);
        };
        // The pull on a centre: its own, and that of the four edges that it helps to predict.
        auto centre = [&](int row, int column) -> T {
            if (!fine.has(row, column)) return 0;
            return at(row, column) + s.centre(fine.rim_row(row - 1)) * at(row - 1, column)
                 + s.centre(fine.rim_row(row + 1)) * at(row + 1, column)
                 + s.centre(fine.rim_column(column - 1)) * at(row, column - 1)
                 + s.centre(fine.rim_column(column + 1)) * at(row, column + 1);
        };
        FOR_EACH(i, range) {
            const int r = i / coarse.width, c = i % coarse.width, y = 2 * r, x = 2 * c;
            const bool rim_row = fine.rim_row(y), rim_column = fine.rim_column(x);
            const T own = centre(y + 1, x + 1), right = at(y, x + 1), below = at(y + 1, x);
            const T others = centre(y - 1, x - 1) + centre(y - 1, x + 1) + centre(y + 1, x - 1);
            field[coarse.offset + i] = at(y, x) + s.square * (own + others)
                                     + s.end(rim_row) * (at(y, x - 1) + right)
                                     + s.end(rim_column) * (at(y - 1, x) + below);
            if (fine.has(y, x + 1))
                rho += cg.descend_whitened(fine.horizontal(r, c), s.gain(rim_row) * right);
            if (fine.has(y + 1, x))
                rho += cg.descend_whitened(fine.vertical(r, c), s.gain(rim_column) * below);
            if (fine.has(y + 1, x + 1))
                rho += cg.descend_whitened(fine.centre(r, c), s.square_gain * own);
        }
        return rho;
    }
};
