#include <memory>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "kernel.h"

namespace torch_polar::cpu {
namespace {

constexpr size_t kKeptBytes = size_t{32} << 20;

struct alignas(64) Line {
  char bytes[64];
};

thread_local std::unique_ptr<Line[]> kept;
thread_local size_t kept_bytes = 0;

}  // namespace

void ask_for_large_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr size_t kPage = size_t{2} << 20;
  if (std::align(kPage, kPage, data, bytes)) madvise(data, bytes / kPage * kPage, MADV_HUGEPAGE);
#endif
}

Scratch::Scratch(size_t bytes) {
#ifdef __SANITIZE_ADDRESS__
  kept_bytes = 0;  // a block of the exact size, so that an overrun is seen
#endif
  if (bytes > kept_bytes) {
    kept_bytes = 0;
    kept.reset();
    kept.reset(new Line[(bytes + sizeof(Line) - 1) / sizeof(Line)]);
    kept_bytes = bytes;
    ask_for_large_pages(kept.get(), bytes);
  }
  data = kept.get();
}

Scratch::~Scratch() {
  if (kept_bytes <= kKeptBytes) return;
  kept_bytes = 0;
  kept.reset();
}

}  // namespace torch_polar::cpu
