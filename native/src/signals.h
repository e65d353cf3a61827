#pragma once

#include <pthread.h>
#include <signal.h>

namespace ipc {

// Holds back this thread's signals while it lives. A thread that is started meanwhile never takes any.
class BlockedSignals {
 public:
  BlockedSignals() {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous_);
  }
  ~BlockedSignals() { pthread_sigmask(SIG_SETMASK, &previous_, nullptr); }
  BlockedSignals(const BlockedSignals&) = delete;

 private:
  sigset_t previous_;
};

}  // namespace ipc
