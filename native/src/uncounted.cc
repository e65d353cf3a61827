#include "uncounted.h"

#include <dlfcn.h>

#include <cstring>

namespace ipc {
namespace {

// The Node versions whose declarations in v8-array-buffer.h match those below.
constexpr uint32_t kFirstNode = 20, kLastNode = 24;

struct BackingStore;
struct Isolate;
using Deleter = void (*)(void*, size_t, void*);
struct LeaveAlone {
  void operator()(BackingStore*) const {}
};

template <typename Function>
bool Find(Function* function, const char* symbol) {
  return (*function = reinterpret_cast<Function>(dlsym(RTLD_DEFAULT, symbol))) != nullptr;
}

// Looked up at run time, so that one binary still loads in every Node.
struct V8 {
  explicit V8(napi_env env) {
    const napi_node_version* version = nullptr;
    usable = napi_get_node_version(env, &version) == napi_ok && version->major >= kFirstNode &&
             version->major <= kLastNode && strcmp(version->release, "node") == 0 &&
             Find(&new_store, "_ZN2v811ArrayBuffer15NewBackingStoreEPvmPFvS1_mS1_ES1_") &&
             Find(&new_buffer, "_ZN2v811ArrayBuffer3NewEPNS_7IsolateESt10shared_ptrINS_12BackingStoreEE") &&
             Find(&empty_deleter, "_ZN2v812BackingStore12EmptyDeleterEPvmS1_") &&
             Find(&destroy_store, "_ZN2v812BackingStoreD1Ev") && Find(&isolate, "_ZN2v87Isolate10GetCurrentEv");
  }
  std::unique_ptr<BackingStore, LeaveAlone> (*new_store)(void*, size_t, Deleter, void*) = nullptr;
  napi_value (*new_buffer)(Isolate*, std::shared_ptr<BackingStore>) = nullptr;
  Deleter empty_deleter = nullptr;
  void (*destroy_store)(BackingStore*) = nullptr;
  Isolate* (*isolate)() = nullptr;
  bool usable;
};

}  // namespace

napi_value CreateUncountedBuffer(napi_env env, void* data, size_t size, std::shared_ptr<void> owner) {
  static const V8 v8(env);
  if (!v8.usable) return nullptr;
  auto destroy = [owner = std::move(owner)](BackingStore* store) mutable {
    v8.destroy_store(store);
    ::operator delete(static_cast<void*>(store));
    owner.reset();
  };
  return v8.new_buffer(v8.isolate(),
                       {v8.new_store(data, size, v8.empty_deleter, nullptr).release(), std::move(destroy)});
}

}  // namespace ipc
