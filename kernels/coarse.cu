// The two dense corrections: the learned modes in the preconditioner, and the coarse solve.

// Q = diag(diagonal) + Zᵀ diag(gains) Z. Z r follows the same recurrence as r, from the Z A z
// that each exchange carries, so the modes cost no barrier of their own.
template <class T>
struct Modes {
    const T *rows, *gains;  // Z is (count, size).
    int count, size;

    // Posts this patch's part of Z y, a warp to a mode.
    __device__ void project(const Patch<T>& patch) const {
        FOR_EACH(k, count * WARP) {
            const T* row = rows + (long long)(k / WARP) * size;
            T part = 0;
#pragma unroll 4
            for (int i = lane(); i < patch.n_nodes(); i += WARP)
                part += row[patch.node(i).unknown] * patch.y[i];
            part = lane_sum(part);
            if (lane() == 0) patch.post(SUMS + k / WARP, part);
        }
    }

    // Returns one entry of Zᵀ amounts.
    __device__ T combine(const T* amounts, int unknown) const {
        T sum = 0;
#pragma unroll 8
        for (int j = 0; j < count; ++j) sum += amounts[j] * rows[(long long)j * size + unknown];
        return sum;
    }
};

// x[:k] += V diag(1 / (heaviest × curvatures + ridge)) Vᵀ r[:k]. With one sensor, every block
// finds all the amounts for itself, which is quicker than another grid barrier. Tomography has more
// of them, and shares them out. Rows are padded with zeros.
template <class T>
struct Coarse {
    const T* analysis;    // (width, width): Vᵀ.
    const T* synthesis;   // (width + 1, width): V, and the piston of each of its columns.
    const T* curvatures;  // (width,)
    int width;

    static constexpr int AHEAD = 20 / sizeof(T);  // The loads that a thread has in flight.

    // Calls `use(i, product)` with `vector` times row `row_of(i)` of a matrix, for i below `count`.
    // THREADS share each row.
    template <int THREADS = 8, class RowOf, class Use>
    __device__ void multiply(const T* matrix, const T* vector, int count, RowOf row_of,
                             Use use) const {
        using Quad = Pack<T, 4>;
        const Quad* column = reinterpret_cast<const Quad*>(vector);
        const int quads = width >> 2;
        FOR_WARPS(k, 0, count * THREADS) {
            const int i = min(int(unsigned(k) / THREADS), count - 1);
            const Quad* row = reinterpret_cast<const Quad*>(matrix + row_of(i) * width);
            T sum = 0;
#pragma unroll 1
            for (int j = unsigned(k) % THREADS; j < quads; j += AHEAD * THREADS) {
                Quad entries[AHEAD];
#pragma unroll
                for (int n = 0; n < AHEAD; ++n) entries[n] = row[min(j + n * THREADS, quads - 1)];
                issue_loads();
#pragma unroll
                for (int n = 0; n < AHEAD; ++n) {
                    const Quad v = column[min(j + n * THREADS, quads - 1)];
                    const T *a = entries[n].at, *b = v.at;
                    const T product = (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3]);
                    sum = fma(T(j + n * THREADS < quads), product, sum);
                }
            }
            sum = lane_sum<THREADS>(sum);
            if (k == i * THREADS) use(i, sum);
        }
    }

    // Adds the correction to x, and returns its piston. `room` holds 2 × width + 1 values, and
    // another width follows the residual.
    template <bool SHARED_OUT>
    __device__ T solve(const Patch<T>& patch, T* residual, T heaviest, T ridge, T* room,
                       T* x) const {
        T *r = room, *amounts = room + width, *piston = amounts + width;
        FOR_EACH(i, width) {
            r[i] = residual[i];
            amounts[i] = 1 / (heaviest * curvatures[i] + ridge);
        }
        __syncthreads();  // Barrier: the residual is written.
        const int own = patch.n_coarse();
        if (SHARED_OUT) {
            const int count = patch.layout.count, rows = (width - patch.index + count - 1) / count;
            auto row = [&](int i) { return patch.index + i * count; };
            multiply<WARP>(analysis, r, rows, row, [&](int i, T overlap) {
                residual[width + row(i)] = amounts[row(i)] * overlap;
            });
            grid_barrier();  // Barrier: every block's amounts are written.
            multiply<WARP>(synthesis, residual + width, rows, row,
                           [&](int i, T change) { residual[row(i)] = change; });
            grid_barrier();  // Barrier: every block's share of the correction is written.
            FOR_EACH(i, own) x[i] += residual[patch.node(i).unknown];
        } else {
            multiply(analysis, r, width, [](int j) { return j; },
                     [&](int j, T overlap) { amounts[j] *= overlap; });
            __syncthreads();  // Barrier: the amounts are written.
            multiply(synthesis, amounts, own + 1,
                     [&](int i) { return i < own ? patch.node(i).unknown : width; },
                     [&](int i, T change) { i < own ? x[i] += change : *piston = change; });
        }
        __syncthreads();  // Barrier: the correction is written.
        return SHARED_OUT ? 0 : *piston;
    }
};
