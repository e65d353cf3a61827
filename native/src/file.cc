// Calls on the files that the addon opens. Deno's node:fs refuses descriptors that it did not open itself.
#include <sys/stat.h>
#include <unistd.h>

#include "addon.h"

namespace ipc {
namespace {

template <auto field>
Value Status(Info info) {
  struct stat status;
  return fstat(Int(info, 0), &status) < 0 ? Failure(info) : Number(info, status.*field);
}

Value Resize(Info info) {
  return Result(info, Retry([&] { return ftruncate(Int(info, 0), Long(info, 1)); }));
}

template <auto call>
Value AtPosition(Info info) {
  const Bytes bytes = Array(info, 1);
  return Result(info, Retry([&] { return call(Int(info, 0), bytes.data, bytes.size, Long(info, 2)); }));
}

Value ChangeMode(Info info) { return Result(info, fchmod(Int(info, 0), Int(info, 1))); }

Module module([](Napi::Env, Napi::Object exports) {
  Export<Status<&stat::st_size>>(exports, "fileSize");
  Export<Status<&stat::st_nlink>>(exports, "linkCount");
  Export<Resize>(exports, "resize");
  Export<AtPosition<pread>>(exports, "readAt");
  Export<AtPosition<pwrite>>(exports, "writeAt");
  Export<ChangeMode>(exports, "changeMode");
});

}  // namespace
}  // namespace ipc
