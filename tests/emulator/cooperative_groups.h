// The one call that the kernels make into CUDA's header of this name.
namespace cooperative_groups {
struct grid_group {
    void sync() const { emulator::wait(emulator::AT_GRID); }
};
inline grid_group this_grid() { return {}; }
}  // namespace cooperative_groups
