// The whole cooperative grid as one team, for sensors too large for a block.

#include <cooperative_groups.h>

template <class T>
struct GridTeam {
    BlockTeam<T> block;
    T* partial_sums;  // Two sets, one for each block.

    __device__ explicit GridTeam(T* sums) : block(sums), partial_sums(sums) {}
    __device__ int index() const { return 0; }
    __device__ int count() const { return 1; }
    __device__ Range range(int n) const {
        return {int(blockIdx.x * blockDim.x + threadIdx.x), int(gridDim.x * blockDim.x), n};
    }
    __device__ void sync() const { cooperative_groups::this_grid().sync(); }

    template <bool LARGEST = false>
    __device__ T sum(T value) {
        value = block.template sum<LARGEST>(value);
        T* slots = partial_sums + gridDim.x * block.turn;
        if (threadIdx.x == 0) slots[blockIdx.x] = value;
        sync();
        return warp_sum<LARGEST>(slots, gridDim.x);
    }
    __device__ T largest(T value) { return sum<true>(value); }

    // A grid barrier costs some 25 block barriers, so the first block runs narrow stages alone.
    template <class Width, class Stage>
    __device__ void sweep(int stages, Width width, Stage stage) const {
        bool was_narrow = false;
        for (int k = 0; k < stages; ++k) {
            const int n = width(k);
            const bool narrow = n <= int(blockDim.x + blockDim.x / 4);
            if (narrow && was_narrow) block.sync();
            else if (k > 0) sync();
            stage(k, narrow ? block.range(blockIdx.x == 0 ? n : 0) : range(n));
            was_narrow = narrow;
        }
    }
};
