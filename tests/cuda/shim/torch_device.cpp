// Makes torch's CPU stand in for a CUDA device, so that the real binding runs on CPU tensors.
// The linker's --wrap sends the binding's calls here.
#include <cuda_runtime.h>

#include <cstdint>

extern "C" {

int32_t __real_aoti_torch_library_init_impl(const char*, const char*, const char*, uint32_t, void*);

int32_t __wrap_aoti_torch_library_init_impl(const char* name, const char* key, const char* file,
                                            uint32_t line, void* library) {
  if (std::strcmp(key, "CUDA") == 0) key = "CPU";
  return __real_aoti_torch_library_init_impl(name, key, file, line, library);
}

int32_t __wrap_aoti_torch_create_device_guard(int32_t /*device*/, void** guard) {
  *guard = &shim::selections;
  ++shim::selections;
  return 0;
}

int32_t __wrap_aoti_torch_delete_device_guard(void* /*guard*/) {
  --shim::selections;
  return 0;
}
}
