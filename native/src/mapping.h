// The mapping under the buffers that memory.cc hands out.
#pragma once

#include <sys/mman.h>

#include <memory>
#include <unordered_set>

#include "addon.h"

namespace ipc {

// Unmapped when its last buffer is finalized, never sooner: ArrayBuffer.prototype.transfer can outwit a detach.
struct Mapping {
  Mapping(uint8_t* data, size_t size) : data(data), size(size) {}
  ~Mapping() { munmap(data, size); }
  uint8_t* const data;
  const size_t size;
  std::unordered_set<int64_t> tickets;
};
using Share = std::shared_ptr<Mapping>;

// The mapping under the first argument, a buffer from `map`. Null if that has been detached.
Share* MappingOf(Info info);

inline bool Within(const Share* mapping, int64_t offset, int64_t size) {
  return mapping != nullptr && offset >= 0 && size >= 0 && static_cast<size_t>(offset + size) <= (*mapping)->size;
}

}  // namespace ipc
