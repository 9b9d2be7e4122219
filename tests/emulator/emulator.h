// CUDA on one CPU thread. Each CUDA thread is a fibre that runs until it must wait. Each warp,
// and then each block, runs as far ahead of the others as the barriers allow, so that a missing
// barrier gives a wrong answer.

#include <math.h>
#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size)
#define ASAN_UNPOISON_MEMORY_REGION(address, size)
#endif

#define __device__
#define __global__
#define __forceinline__ inline
#define __shared__ __attribute__((visibility("hidden")))
#define __launch_bounds__(threads, blocks)

struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
using std::max;
using std::min;

// The kernels declare their shared memory as an array, of a type of their own.
alignas(16) char emulated_shared[256 * 1024] asm("shared_memory");

namespace emulator {

enum State { NEW, AT_WARP, AT_BLOCK, AT_GRID, DONE };
enum Order { FORWARD, REVERSE, SHUFFLED };
constexpr size_t STACK = 64 * 1024;

struct Fibre {
    ucontext_t context;
    jmp_buf jump;
    State state;
    int turn;
};

Fibre scheduler, *current;
std::function<void()> body;
double lanes[2][32];

// swapcontext makes a system call, so it only starts a fibre, except under the sanitiser.
__attribute__((noinline)) void transfer(Fibre& from, Fibre& to) {
#ifdef __SANITIZE_ADDRESS__
    swapcontext(&from.context, &to.context);
#else
    if (_setjmp(from.jump)) return;
    if (to.state == NEW) setcontext(&to.context);
    _longjmp(to.jump, 1);
#endif
}

void wait(State state) {
    current->state = state;
    transfer(*current, scheduler);
}

struct Launch {
    Order order;
    std::mt19937 random;
    std::vector<Fibre> fibres;
    long block_barriers = 0, grid_barriers = 0;  // Those of the first block.

    // Advances `count` members, which must all stop at the same kind of barrier.
    template <class Advance>
    State together(int count, Advance advance) {
        std::vector<int> sequence(count);
        std::iota(sequence.begin(), sequence.end(), 0);
        if (order == REVERSE) std::reverse(sequence.begin(), sequence.end());
        if (order == SHUFFLED) std::shuffle(sequence.begin(), sequence.end(), random);
        const State state = advance(sequence[0]);
        for (int i = 1; i < count; ++i)
            if (advance(sequence[i]) != state) throw "threads diverged at a barrier";
        return state;
    }

    State run_warp(int warp) {
        auto lane = [&](int i) {
            threadIdx.x = 32 * warp + i;
            current = &fibres[blockIdx.x * blockDim.x + threadIdx.x];
            transfer(scheduler, *current);
            return current->state;
        };
        State state;
        while ((state = together(32, lane)) == AT_WARP) {}
        return state;
    }

    State run_block(int block, std::vector<char>& shared) {
        blockIdx.x = block;
        std::memcpy(emulated_shared, shared.data(), shared.size());
        State state;
        while ((state = together(blockDim.x / 32, [&](int w) { return run_warp(w); })) == AT_BLOCK)
            block_barriers += block == 0;
        std::memcpy(shared.data(), emulated_shared, shared.size());
        return state;
    }

    void run(size_t shared_bytes, bool cooperative) {
        static constexpr size_t MOST = 96 * 1024;
        static char* stacks = static_cast<char*>(mmap(nullptr, MOST * STACK, PROT_READ | PROT_WRITE,
            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
        fibres.resize(gridDim.x * blockDim.x);
        if (fibres.size() > MOST) throw "too many threads for the emulator";
        scheduler.state = DONE;
        for (size_t i = 0; i < fibres.size(); ++i) {
            ucontext_t& context = fibres[i].context;
            getcontext(&context);
            context.uc_stack.ss_sp = stacks + i * STACK;
            context.uc_stack.ss_size = STACK;
            makecontext(&context, +[] { body(); wait(DONE); }, 0);
        }
        ASAN_POISON_MEMORY_REGION(emulated_shared, sizeof emulated_shared);
        ASAN_UNPOISON_MEMORY_REGION(emulated_shared, shared_bytes);
        std::vector<std::vector<char>> shared(gridDim.x, std::vector<char>(shared_bytes, -1));  // NaN
        while (together(gridDim.x, [&](int b) { return run_block(b, shared[b]); }) == AT_GRID) {
            if (!cooperative) throw "a grid barrier in a launch that is not cooperative";
            ++grid_barriers;
        }
    }
};

// The size of each parameter.
template <class... P>
const char* signature(void (*)(P...)) {
    static const std::string text = ((std::to_string(sizeof(P)) + " ") + ...);
    return text.c_str();
}

template <class P>
P unpack(const void* bytes) {
    P value;
    std::memcpy(&value, bytes, sizeof value);
    return value;
}

template <class... P, size_t... I>
void call(void (*kernel)(P...), void** arguments, std::index_sequence<I...>) {
    kernel(unpack<P>(arguments[I])...);
}

// CuPy compiles every kernel so.
struct FlushDenormals {
#ifdef __SSE__
    const unsigned usual = __builtin_ia32_stmxcsr();
    FlushDenormals() { __builtin_ia32_ldmxcsr(usual | 0x8040); }
    ~FlushDenormals() { __builtin_ia32_ldmxcsr(usual); }
#endif
};

// `shape` is blocks, threads, shared bytes, cooperative, order and seed. Returns an error or null.
template <class... P>
const char* launch(void (*kernel)(P...), void** arguments, const long* shape, long* barriers) {
    gridDim.x = shape[0];
    blockDim.x = shape[1];
    body = [=] { call(kernel, arguments, std::index_sequence_for<P...>{}); };
    Launch launch{Order(shape[4]), std::mt19937(shape[5]), {}};
    const FlushDenormals flush;
    try {
        launch.run(shape[2], shape[3]);
    } catch (const char* error) {
        return error;
    }
    barriers[0] = launch.block_barriers;
    barriers[1] = launch.grid_barriers;
    return nullptr;
}

}  // namespace emulator

inline void __syncthreads() { emulator::wait(emulator::AT_BLOCK); }

template <class T>
T __shfl_sync(unsigned, T value, int source) {
    double* lanes = emulator::lanes[emulator::current->turn ^= 1];
    lanes[threadIdx.x % 32] = value;
    emulator::wait(emulator::AT_WARP);
    return T(lanes[source]);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
    return __shfl_sync(mask, value, (threadIdx.x % 32) ^ distance);
}
