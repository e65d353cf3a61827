// Marks: read locks on single bytes of any file or directory, which the kernel drops when their holder ends.
#include <fcntl.h>

#include "descriptor.h"

namespace ipc {
namespace {

// The lock belongs to the open file, so other descriptors of this process neither drop it nor overlook it.
struct flock ByteAt(Info info, short type) {
  struct flock lock {};
  lock.l_type = type;
  lock.l_start = Long(info, 1);
  lock.l_len = 1;
  return lock;
}

Value OpenForMarks(Info info) { return Result(info, Own(open(Text(info, 0).c_str(), O_RDONLY | O_CLOEXEC))); }

Value Mark(Info info) {
  struct flock lock = ByteAt(info, F_RDLCK);
  return Result(info, fcntl(Int(info, 0), F_OFD_SETLK, &lock));
}

Value IsMarked(Info info) {
  struct flock lock = ByteAt(info, F_WRLCK);
  return fcntl(Int(info, 0), F_OFD_GETLK, &lock) < 0 ? Failure(info) : Number(info, lock.l_type != F_UNLCK);
}

Module module([](Napi::Env, Napi::Object exports) {
  Export<OpenForMarks>(exports, "openForMarks");
  Export<Mark>(exports, "mark");
  Export<IsMarked>(exports, "isMarked");
});

}  // namespace
}  // namespace ipc
