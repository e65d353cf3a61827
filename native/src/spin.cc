// Spinning on a word of shared memory. A loop in JavaScript would have V8 compile it, on a CPU that the peer needs.
#include <poll.h>
#include <sched.h>
#include <uv.h>

#include <chrono>

#include "addon.h"

#pragma weak uv_backend_fd

namespace ipc {
namespace {

using Clock = std::chrono::steady_clock;
using Micros = std::chrono::microseconds;

constexpr int kLoadsPerLook = 16;
// A reply in dense traffic comes sooner, and a system call would delay it.
constexpr Micros kWithoutSystemCalls(8);
constexpr Micros kLeastLent(3);

void Relax() {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("yield");
#endif
}

bool BecomesSet(const int32_t* word) {
  for (int left = kLoadsPerLook; left > 0; left--) {
    if (__atomic_load_n(word, __ATOMIC_ACQUIRE) != 0) return true;
    Relax();
  }
  return false;
}

bool LoopHasInput(Napi::Env env) {
  uv_loop_t* loop = nullptr;
  napi_get_uv_event_loop(env, &loop);
  pollfd events = {uv_backend_fd(loop), POLLIN, 0};
  return poll(&events, 1, 0) != 0;
}

// Yields. True if another thread ran meanwhile.
bool LendsCpu() {
  const Clock::time_point start = Clock::now();
  sched_yield();
  return Clock::now() - start >= kLeastLent;
}

Value SpinOnWord(Info info) {
  const Bytes words = Array(info, 0);
  const size_t index = Int(info, 1);
  const Micros longest(Int(info, 2));
  const bool yields = Flag(info, 3);
  if (index >= words.size) return Number(info, -1);
  const int32_t* word = reinterpret_cast<const int32_t*>(words.data) + index;
  const Clock::time_point start = Clock::now();
  Micros spent(0);
  while (!BecomesSet(word) && spent < longest) {
    if (spent >= kWithoutSystemCalls) {
      if (LoopHasInput(info.Env())) return Number(info, -spent.count());
      if (yields && LendsCpu()) break;
    }
    spent = std::chrono::duration_cast<Micros>(Clock::now() - start);
  }
  return Number(info, spent.count());
}

Module module([](Napi::Env, Napi::Object exports) { Export<SpinOnWord>(exports, "spinOnWord"); });

}  // namespace
}  // namespace ipc
