// A frame's slopes, and their weights.

// A subaperture's weights and slopes in this frame. A missing slope is zero, and so is its weight.
template <class T>
struct alignas(16) Reading {
    T weight_x, weight_y, x, y;
};

template <class T>
struct Slopes {
    const T* weights;
    int count;
    T max_slope, max_factor;

    // Reads slope k, and returns its factor if it has any weight. NaN fails each test.
    __device__ T read(int k, const T* frame, const T* factors, T& weight, T& slope) const {
        const T d = frame[k], base = weights[k], factor = factors ? factors[k] : T(1);
        const bool present = fabs(d) <= max_slope && factor >= 0 && factor <= max_factor;
        weight = present ? base * factor : 0;
        slope = present ? d : 0;
        return weight > 0 ? factor : 0;
    }
};
