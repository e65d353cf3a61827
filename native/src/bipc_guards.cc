// What keeps a bipc queue's peer from crashing or blocking this process.
#include <linux/futex.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <climits>

#include "bipc.h"

namespace ipc::bipc {
namespace {

thread_local Segment* volatile accessed = nullptr;
struct sigaction previous_action;

void OnBusError(int signal, siginfo_t* fault, void* context) {
  Segment* segment = fault->si_code > 0 ? accessed : nullptr;
  const auto address = reinterpret_cast<uintptr_t>(fault->si_addr);
  if (segment != nullptr && address - reinterpret_cast<uintptr_t>(segment->header) < segment->size) {
    if (segment->Abandon()) return;
  }
  if ((previous_action.sa_flags & SA_SIGINFO) != 0) return previous_action.sa_sigaction(signal, fault, context);
  if (previous_action.sa_handler != SIG_DFL && previous_action.sa_handler != SIG_IGN) {
    return previous_action.sa_handler(signal);
  }
  sigaction(SIGBUS, &previous_action, nullptr);
  raise(SIGBUS);
}

bool CatchBusErrors() {
  struct sigaction action = {};
  action.sa_sigaction = OnBusError;
  action.sa_flags = SA_SIGINFO | SA_ONSTACK;
  return sigaction(SIGBUS, &action, &previous_action) == 0;
}

// The mutex is taken through the kernel's robust-futex protocol, not through glibc, which keeps pointers in the mutex
// and writes through them. Naming it as the thread's pending operation is enough for the kernel to flag our death.
struct Owner {
  Owner() {
    size_t size;
    if (syscall(SYS_get_robust_list, 0, &head, &size) != 0 || head == nullptr) head = &unregistered;
  }
  const uint32_t id = syscall(SYS_gettid);
  robust_list_head unregistered{};
  robust_list_head* head = nullptr;
};
thread_local Owner owner;

constexpr int kLockWord = 0, kOwnerWord = 2;
constexpr uint32_t kNotRecoverable = INT_MAX - 1;
constexpr int kSpins = 2000, kYields = 3;

std::atomic<uint32_t>* Words(Header* header) { return reinterpret_cast<std::atomic<uint32_t>*>(&header->mutex); }

void SetPending(std::atomic<uint32_t>* word) {
  const uintptr_t entry = word == nullptr ? 0 : reinterpret_cast<uintptr_t>(word) - owner.head->futex_offset;
  __atomic_store_n(&owner.head->list_op_pending, reinterpret_cast<robust_list*>(entry), __ATOMIC_RELAXED);
  std::atomic_signal_fence(std::memory_order_seq_cst);
}

void Release(Header* header) {
  auto* word = Words(header) + kLockWord;
  if ((word->exchange(0) & FUTEX_WAITERS) != 0) syscall(SYS_futex, word, FUTEX_WAKE, 1, nullptr, nullptr, 0);
  SetPending(nullptr);
}

int Acquire(Header* header) {
  auto* word = Words(header) + kLockWord;
  for (int attempt = 0; attempt <= kSpins + kYields; ++attempt) {
    if (attempt > kSpins) sched_yield();
    if (Lock::OwnerDied(header)) return EOWNERDEAD;
    uint32_t seen = word->load(std::memory_order_relaxed);
    if (seen != 0) continue;
    SetPending(word);
    if (word->compare_exchange_strong(seen, owner.id)) {
      if (!Lock::OwnerDied(header)) return 0;
      Release(header);
    }
    SetPending(nullptr);
  }
  return EBUSY;
}

}  // namespace

bool Segment::Abandon() {
  abandoned = true;
  constexpr int kFlags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE;
  return mmap(header, size, PROT_READ | PROT_WRITE, kFlags, -1, 0) != MAP_FAILED;
}

Segment::~Segment() { munmap(header, size); }

Access::Access(Segment& segment) {
  [[maybe_unused]] static const bool catching = CatchBusErrors();
  accessed = &segment;
}

Access::~Access() { accessed = nullptr; }

// Boost changes the count before it writes the message, so what a dead owner left cannot be trusted.
bool Lock::OwnerDied(Header* header) {
  return (Words(header)[kLockWord] & FUTEX_OWNER_DIED) != 0 || Words(header)[kOwnerWord] == kNotRecoverable;
}

Lock::Lock(Header* header) : header(header), error(Acquire(header)) {}

Lock::~Lock() {
  if (error == 0) Release(header);
}

}  // namespace ipc::bipc
