#include "addon.h"

static Napi::Object Init(Napi::Env env, Napi::Object exports) {
  for (auto* module = ipc::Module::first; module != nullptr; module = module->next) module->init(env, exports);
  return exports;
}

NODE_API_MODULE(ipc, Init)
