// Node's event loop: watching descriptors, keeping it alive, and asking whether it has work.
#include <uv.h>

#include <unordered_map>

#include "addon.h"
#include "runtime.h"

// The addon also loads in runtimes that lack these, and uses loop_thread.cc there.
#pragma weak uv_async_init
#pragma weak uv_backend_timeout
#pragma weak uv_close
#pragma weak uv_is_closing
#pragma weak uv_poll_init
#pragma weak uv_poll_start
#pragma weak uv_ref
#pragma weak uv_unref

namespace ipc {
namespace {

uv_loop_t* LoopOf(Napi::Env env) {
  uv_loop_t* loop = nullptr;
  napi_get_uv_event_loop(env, &loop);
  return loop;
}

// A libuv handle that closes with its environment. A worker that ended with one still open would abort the process.
struct Handle {
  explicit Handle(Napi::Env env) {
    const auto on_teardown = [](napi_async_cleanup_hook_handle, void* self) { static_cast<Handle*>(self)->Close(); };
    napi_add_async_cleanup_hook(env, on_teardown, this, &hook);
    uv.handle.data = this;
  }
  virtual ~Handle() { napi_remove_async_cleanup_hook(hook); }
  virtual void Forget() = 0;

  void Close() {
    if (uv_is_closing(&uv.handle)) return;
    Forget();
    uv_close(&uv.handle, [](uv_handle_t* handle) { delete static_cast<Handle*>(handle->data); });
  }

  uv_any_handle uv{};
  napi_async_cleanup_hook_handle hook = nullptr;
};

struct Watcher;
struct Anchor;
thread_local std::unordered_map<int, Watcher*> watchers;
thread_local Anchor* anchor = nullptr;

struct Watcher : Handle {
  Watcher(int fd, Napi::Function callback)
      : Handle(callback.Env()), fd(fd), callback(Napi::Persistent(callback)), context(callback.Env(), "effect-ipc") {}
  void Forget() override { watchers.erase(fd); }
  const int fd;
  Napi::FunctionReference callback;
  Napi::AsyncContext context;
};

struct Anchor : Handle {
  explicit Anchor(Napi::Env env) : Handle(env) { uv_async_init(LoopOf(env), &uv.async, nullptr); }
  void Forget() override { anchor = nullptr; }
  // A module loader may give several copies of our JavaScript the one addon.
  int holds = 0;
};

void OnReady(uv_poll_t* poll, int status, int events) {
  auto* watcher = static_cast<Watcher*>(static_cast<Handle*>(poll->data));
  const Napi::Env env = watcher->callback.Env();
  const Napi::HandleScope scope(env);
  napi_value argument, error;
  napi_create_int32(env, status < 0 ? -1 : events, &argument);
  // Its own receiver, which is cheaper to come by than the global object.
  const napi_value callback = watcher->callback.Value();
  if (napi_make_callback(env, watcher->context, callback, callback, 1, &argument, nullptr) == napi_pending_exception &&
      napi_get_and_clear_last_exception(env, &error) == napi_ok) {
    napi_fatal_exception(env, error);
  }
}

Value OpenWatcher(Info info) {
  const int fd = Int(info, 0);
  if (watchers.count(fd) != 0) return Failure(info, EEXIST);
  auto* watcher = new Watcher(fd, info[1].As<Napi::Function>());
  const int status = uv_poll_init(LoopOf(info.Env()), &watcher->uv.poll, fd);
  if (status < 0) {
    delete watcher;
  } else {
    uv_unref(&watcher->uv.handle);
    watchers[fd] = watcher;
  }
  return Number(info, status);
}

Value Watch(Info info) {
  const auto found = watchers.find(Int(info, 0));
  if (found == watchers.end()) return Failure(info, EBADF);
  return Number(info, uv_poll_start(&found->second->uv.poll, Int(info, 1) & (UV_READABLE | UV_WRITABLE), OnReady));
}

Value CloseWatcher(Info info) {
  const auto found = watchers.find(Int(info, 0));
  if (found != watchers.end()) found->second->Close();
  return {};
}

Value KeepAlive(Info info) {
  if (anchor == nullptr) anchor = new Anchor(info.Env());
  anchor->holds += Flag(info, 0) ? 1 : -1;
  (anchor->holds > 0 ? uv_ref : uv_unref)(&anchor->uv.handle);
  return {};
}

Value LoopHasWork(Info info) { return Napi::Boolean::New(info.Env(), uv_backend_timeout(LoopOf(info.Env())) == 0); }

Value LoopHasRequests(Info info) { return Napi::Boolean::New(info.Env(), LoopOf(info.Env())->active_reqs.count > 0); }

Module module([](Napi::Env, Napi::Object exports) {
  if (!RunsInNode()) return;
  Export<OpenWatcher>(exports, "openWatcher");
  Export<Watch>(exports, "watch");
  Export<CloseWatcher>(exports, "closeWatcher");
  Export<KeepAlive>(exports, "keepAlive");
  Export<LoopHasRequests>(exports, "loopHasRequests");
  Export<LoopHasWork>(exports, "loopHasWork");
});

}  // namespace
}  // namespace ipc
