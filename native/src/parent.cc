// A child that must not outlive its parent.
#include <signal.h>
#include <sys/prctl.h>

#include "addon.h"

namespace ipc {
namespace {

Value DieWithParent(Info info) { return Result(info, prctl(PR_SET_PDEATHSIG, SIGKILL)); }

Module module([](Napi::Env, Napi::Object exports) { Export<DieWithParent>(exports, "dieWithParent"); });

}  // namespace
}  // namespace ipc
