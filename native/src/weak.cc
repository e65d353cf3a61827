// Weak references that a minor collection clears. JavaScript's own keep their target until a full one.
#include <vector>

#include "addon.h"

namespace ipc {
namespace {

// An id is an index. Null where it is free.
thread_local std::vector<napi_ref> references;
thread_local std::vector<int> free_ids;

napi_ref ReferenceOf(Info info) {
  const size_t id = Int(info, 0);
  return id < references.size() ? references[id] : nullptr;
}

Value ReferWeakly(Info info) {
  napi_ref reference;
  if (napi_create_reference(info.Env(), info[0], 0, &reference) != napi_ok) return Failure(info, EINVAL);
  if (free_ids.empty()) {
    free_ids.push_back(references.size());
    references.push_back(nullptr);
  }
  const int id = free_ids.back();
  free_ids.pop_back();
  references[id] = reference;
  return Number(info, id);
}

Value Dereference(Info info) {
  napi_value target = nullptr;
  if (const napi_ref reference = ReferenceOf(info)) napi_get_reference_value(info.Env(), reference, &target);
  return target == nullptr ? info.Env().Undefined() : Value(info.Env(), target);
}

Value DropReference(Info info) {
  const napi_ref reference = ReferenceOf(info);
  if (reference == nullptr) return {};
  napi_delete_reference(info.Env(), reference);
  references[Int(info, 0)] = nullptr;
  free_ids.push_back(Int(info, 0));
  return {};
}

Module module([](Napi::Env, Napi::Object exports) {
  Export<ReferWeakly>(exports, "referWeakly");
  Export<Dereference>(exports, "dereference");
  Export<DropReference>(exports, "dropReference");
});

}  // namespace
}  // namespace ipc
