// The Fried slope operator, with weights and missing slopes. Grids are row-major.

template <class T>
struct Sensor {
    const int* number;  // Of each subaperture among the valid ones, or -1.
    const int* inside;  // Whether each node is in the pupil.
    const T* weights;   // (2M,)
    int ny, nx, n_valid, n_inside;
    T max_slope, max_factor;

    __device__ int n_cells() const { return ny * nx; }
    __device__ int n_nodes() const { return (ny + 1) * (nx + 1); }

    // Fills this frame's weights, (2, ny, nx), and adds this thread's share of dᵀ W d and of
    // the weights' sum. Written so that NaN fails each test.
    __device__ void weigh(Range cells, const T* slopes, const T* factors, T* weight, T& energy,
                          T& mass, T& heaviest) const {
        FOR_EACH(cell, cells) {
            for (int axis = 0; axis < 2; ++axis) {
                T w = 0;
                if (number[cell] >= 0) {
                    const int k = number[cell] + axis * n_valid;
                    const T d = slopes[k], factor = factors ? factors[k] : T(1);
                    if (d >= -max_slope && d <= max_slope && factor >= 0 && factor <= max_factor) {
                        w = weights[k] * factor;
                        energy += w * d * d;
                        heaviest = fmax(heaviest, factor);
                    }
                }
                weight[cell + axis * n_cells()] = w;
                mass += w;
            }
        }
    }

    // Stores W (S w - d) as its pull along each cell's two diagonals, and returns this thread's
    // share of χ². Null `slopes` stand for d = 0.
    __device__ T sense(Range cells, const T* w, const T* slopes, const T* weight, T* pull) const {
        T chi2 = 0;
        FOR_EACH(cell, cells) {
            const T weight_x = weight[cell], weight_y = weight[cell + n_cells()];
            T x = 0, y = 0;
            if (weight_x > 0 || weight_y > 0) {
                const T* corner = w + cell + cell / nx;
                const T rising = corner[nx + 2] - corner[0], falling = corner[1] - corner[nx + 1];
                x = (rising + falling) / 2;
                y = (rising - falling) / 2;
                if (slopes && weight_x > 0) x -= slopes[number[cell]];
                if (slopes && weight_y > 0) y -= slopes[number[cell] + n_valid];
            }
            pull[cell] = (weight_x * x + weight_y * y) / 2;
            pull[cell + n_cells()] = (weight_x * x - weight_y * y) / 2;
            chi2 += weight_x * x * x + weight_y * y * y;
        }
        return chi2;
    }

    // Sᵀ: each node gathers the pull of the four cells around it.
    __device__ void adjoint(Range nodes, const T* pull, T* w) const {
        const T *rising = pull, *falling = pull + n_cells();
        FOR_EACH(node, nodes) {
            const int row = node / (nx + 1), column = node % (nx + 1), cell = node - row;
            T sum = 0;
            if (row > 0 && column > 0) sum += rising[cell - nx - 1];
            if (row > 0 && column < nx) sum -= falling[cell - nx];
            if (row < ny && column > 0) sum += falling[cell - 1];
            if (row < ny && column < nx) sum -= rising[cell];
            w[node] = sum;
        }
    }
};
