// Runs a command that is killed at any call which allowed.inc does not list, and gets only AF_UNIX sockets.
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <cstddef>
#include <iterator>

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, field))
#define UNLESS(value, skip) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, skip)
#define RETURN(action) BPF_STMT(BPF_RET | BPF_K, action)
#define ALLOW(call) UNLESS(call, 1), RETURN(SECCOMP_RET_ALLOW),

int main(int, char** argv) {
  sock_filter rules[] = {
      LOAD(nr),
      UNLESS(SYS_socket, 4),
      LOAD(args[0]),
      ALLOW(AF_UNIX) RETURN(SECCOMP_RET_ERRNO | EAFNOSUPPORT),
#include "allowed.inc"
      RETURN(SECCOMP_RET_KILL_PROCESS),
  };
  const sock_fprog filter{std::size(rules), rules};
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) != 0)
    return 126;
  execvp(argv[1], argv + 1);
  return 127;
}
