// POSIX shared-memory objects.
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "descriptor.h"
#include "signals.h"

namespace ipc {
namespace {

// A NUL would cut the name short, and so name another object. The empty name is refused with EINVAL.
std::string Name(Info info) {
  const std::string name = Text(info, 0);
  return name.find_first_of(std::string("/\0", 2)) == std::string::npos ? "/" + name : "";
}

Value ShmCreate(Info info) {
  const std::string name = Name(info);
  const int fd = shm_open(name.c_str(), O_RDWR | O_CREAT | O_EXCL, Int(info, 1));
  if (fd < 0 || fchmod(fd, Int(info, 1)) == 0) return Result(info, Own(fd));
  const int error = errno;
  close(fd);
  shm_unlink(name.c_str());
  return Failure(info, error);
}

Value ShmOpen(Info info) {
  // Anyone can put a FIFO in /dev/shm, and opening that would block.
  const int fd = shm_open(Name(info).c_str(), (Flag(info, 1) ? O_RDWR : O_RDONLY) | O_NONBLOCK, 0);
  struct stat status;
  if (fd < 0 || (fstat(fd, &status) == 0 && S_ISREG(status.st_mode))) return Result(info, Own(fd));
  close(fd);
  return Failure(info, EINVAL);
}

Value ShmUnlink(Info info) { return Result(info, shm_unlink(Name(info).c_str())); }

// Before Linux 6.11 any signal makes tmpfs undo the call's work, so under a profiler's timer it would never finish.
Value Fallocate(Info info) {
  const BlockedSignals blocked;
  int error;
  do error = posix_fallocate(Int(info, 0), Long(info, 1), Long(info, 2));
  while (error == EINTR);
  return Number(info, -error);
}

Module module([](Napi::Env, Napi::Object exports) {
  Export<ShmCreate>(exports, "shmCreate");
  Export<ShmOpen>(exports, "shmOpen");
  Export<ShmUnlink>(exports, "shmUnlink");
  Export<Fallocate>(exports, "fallocate");
});

}  // namespace
}  // namespace ipc
