// For LD_PRELOAD. Plays tmpfs before Linux 6.11, where a large fallocate takes long and any signal undoes it.
#include <dlfcn.h>
#include <time.h>
#include <unistd.h>

#include <cerrno>

extern "C" int posix_fallocate(int fd, off_t offset, off_t size) {
  const timespec work{0, 50'000'000};
  if (nanosleep(&work, nullptr) < 0) _exit(EINTR);
  return reinterpret_cast<decltype(&posix_fallocate)>(dlsym(RTLD_NEXT, "posix_fallocate"))(fd, offset, size);
}
