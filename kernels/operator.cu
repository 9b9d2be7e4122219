// Products of a sparse matrix, over the whole grid.

// What a product takes. Loading is apart from arithmetic, so that many loads can be in flight.
template <class T>
struct Vector {
    using Loaded = T;
    const T* values;

    __device__ static Vector of(const T* values) { return {values}; }
    __device__ T load(int i) const { return values[i]; }
    __device__ T value(T loaded) const { return loaded; }
};

// first - share × second, which is never stored.
template <class T>
struct Difference {
    struct Loaded {
        T first, second;
    };
    const T *first, *second;
    T share;

    __device__ static Difference of(const T* values) { return {values, values, 0}; }
    __device__ Loaded load(int i) const { return {first[i], second[i]}; }
    __device__ T value(Loaded loaded) const { return loaded.first - share * loaded.second; }
};

// A CSR matrix, plus leftᵀ right. 2^bits threads share a row, or else a warp.
// The `inner` operators come before it, and each leaves its product in its own `result`.
template <class T>
struct Operator {
    const int *starts, *columns;
    const T *values, *left, *right;
    T *amounts, *result;
    const Operator* inner;
    int rows, inputs, rank, bits, n_inner;

    static constexpr int AHEAD = 32 / sizeof(T);  // The loads that a thread has in flight.

    // Calls `use(row, value)` with each row of matrix x + leftᵀ right y.
    template <class X, class Use>
    __device__ void apply(X x, X y, Use use) const {
        FOR_GRID(i, rank * WARP) {
            const T* row = right + i / WARP * inputs;
            T sum = 0;
#pragma unroll 8
            for (int j = lane(); j < inputs; j += WARP) sum += row[j] * y.value(y.load(j));
            sum = lane_sum(sum);
            if (lane() == 0) amounts[i / WARP] = sum;
        }
        if (rank) grid_barrier();  // Barrier: the amounts are written.
        const int shift = min(bits, 5), threads = 1 << shift;
        FOR_GRID(i, (rows << shift) + WARP - 1 & -WARP) {
            const int row = min(i >> shift, rows - 1), first = i & threads - 1;
            const int stop = starts[row + 1];
            T sum = 0;
#pragma unroll 1
            for (int k = starts[row] + first; k < stop; k += AHEAD * threads) {
                T weights[AHEAD];
                int places[AHEAD];
                typename X::Loaded terms[AHEAD];
#pragma unroll
                for (int n = 0; n < AHEAD; ++n) {
                    const int entry = min(k + n * threads, stop - 1);
                    places[n] = columns[entry], weights[n] = values[entry];
                }
                issue_loads();
#pragma unroll
                for (int n = 0; n < AHEAD; ++n) terms[n] = x.load(places[n]);
                issue_loads();
#pragma unroll
                for (int n = 0; n < AHEAD; ++n)
                    sum += k + n * threads < stop ? weights[n] * x.value(terms[n]) : 0;
            }
            for (int k = first; k < rank; k += threads) sum += left[k * rows + row] * amounts[k];
            sum = row_sum(sum, threads, threads);
            if (i == row << shift) use(row, sum);
        }
    }

    __device__ void write(const T* x, const T* y, T* out) const {
        apply(Vector<T>{x}, Vector<T>{y}, [=](int row, T value) { out[row] = value; });
    }

    __device__ void write(const T* x, T* out) const { write(x, x, out); }

    // `apply` for one that may have inner operators, unless it is known not to be `CHAINED`.
    template <bool CHAINED = true, class X, class Use>
    __device__ void apply_chain(X x, Use use) const {
        if constexpr (!CHAINED) return apply(x, x, use);
#pragma unroll 1
        for (int k = 0;; ++k) {
            const Operator factor = k < n_inner ? inner[k] : *this;
            factor.apply(x, x, [&](int row, T value) {
                if (k < n_inner) factor.result[row] = value;
                else use(row, value);
            });
            if (k == n_inner) return;
            x = X::of(factor.result);
            grid_barrier();  // Barrier: a factor's product is written.
        }
    }

    __device__ void write_chain(const T* x, T* out) const {
        apply_chain(Vector<T>{x}, [=](int row, T value) { out[row] = value; });
    }
};
