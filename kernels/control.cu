// A control frame in one launch: the law of law.cu, around a warm step of the solver.

template <class T, class Index, int IN_SHARED, template <class> class Model>
__global__ void __launch_bounds__(MAX_THREADS, 1)
control(const Model<T> model, const Solver<T> solver, const Plan<T> plan, const Law<T> law,
        const Frames<T> frame) {
    law.template form<Model<T>::LAYERED>(frame);
    grid_barrier();  // Barrier: the pseudo-open-loop slopes are written.
    if (blockIdx.x == gridDim.x - 1 && threadIdx.x >= blockDim.x - WARP) law.supervise();
    Frames<T> pol_slopes = frame;
    pol_slopes.slopes = law.pol_slopes, pol_slopes.count = 1;
    solve_frames<T, Index, IN_SHARED>(model, solver, plan, pol_slopes);
    if constexpr (Model<T>::LAYERED) law.reading.write_chain(model.rays.phases, law.estimate);
    law.template command<Model<T>::LAYERED>(frame);
}
