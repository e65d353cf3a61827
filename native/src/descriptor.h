// Descriptors that JavaScript owns. Those still open when a worker ends are closed with it.
#pragma once

#include "addon.h"

namespace ipc {

// Every call that hands JavaScript a new descriptor passes it through here. A negative one is left alone.
int Own(int fd);

}  // namespace ipc
