// What every file of the addon shares. A call reports failure one way only: it returns -errno.
#pragma once

#include <napi.h>

#include <cerrno>
#include <cstdint>
#include <string>

namespace ipc {

using Info = const Napi::CallbackInfo&;
using Napi::Value;

// A file adds its functions to the addon by defining one static Module.
struct Module {
  using Init = void (*)(Napi::Env, Napi::Object);
  explicit Module(Init init) : init(init), next(first) { first = this; }
  static inline Module* first = nullptr;
  const Init init;
  Module* const next;
};

template <Value (*function)(Info)>
void Export(Napi::Object exports, const char* name) {
  exports.Set(name, Napi::Function::New<function>(exports.Env(), name));
}

inline Value Number(Info info, double value) { return Napi::Number::New(info.Env(), value); }
inline Value Failure(Info info, int error = errno) { return Number(info, -error); }
inline Value Result(Info info, int64_t result) { return result < 0 ? Failure(info) : Number(info, result); }

inline int Int(Info info, size_t index) { return info[index].As<Napi::Number>().Int32Value(); }
inline int64_t Long(Info info, size_t index) { return info[index].As<Napi::Number>().Int64Value(); }
inline bool Flag(Info info, size_t index) { return info[index].As<Napi::Boolean>().Value(); }
inline std::string Text(Info info, size_t index) { return info[index].As<Napi::String>().Utf8Value(); }

struct Bytes {
  uint8_t* data = nullptr;
  size_t size = 0;
};

// Empty unless the argument is a typed array. `size` counts elements.
inline Bytes Array(Info info, size_t index) {
  Bytes bytes;
  void* data = nullptr;
  if (napi_get_typedarray_info(info.Env(), info[index], nullptr, &bytes.size, &data, nullptr, nullptr) != napi_ok) {
    return {};
  }
  bytes.data = static_cast<uint8_t*>(data);
  return bytes;
}

// Three arguments: an array, a start and an end. False if they do not lie within the array.
inline bool Slice(Info info, size_t index, Bytes* slice) {
  const Bytes all = Array(info, index);
  const int64_t start = Long(info, index + 1), end = Long(info, index + 2);
  if (start < 0 || end < start || static_cast<size_t>(end) > all.size) return false;
  *slice = {all.data + start, static_cast<size_t>(end - start)};
  return true;
}

template <typename Call>
auto Retry(Call call) {
  auto result = call();
  while (result < 0 && errno == EINTR) result = call();
  return result;
}

}  // namespace ipc
