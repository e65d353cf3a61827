// Real Boost containers over SHM-jemalloc's kind of pointer. Prints a table in a pool, changes it, and prints it again.
#include <fcntl.h>
#include <sys/mman.h>

#include <cstdint>
#include <iterator>
#include <string>
#include <type_traits>

char* base;
uint64_t pool_id, pool_size, unused;

template <typename T>
struct Pointer {
  using element_type = T;
  using value_type = std::remove_cv_t<T>;
  using difference_type = ptrdiff_t;
  using pointer = T*;
  using reference = std::add_lvalue_reference_t<T>;
  using iterator_category = std::random_access_iterator_tag;

  Pointer(T* raw = nullptr) : bits(reinterpret_cast<uint64_t>(raw)) {
    const uint64_t offset = bits - reinterpret_cast<uint64_t>(base);
    if (offset < pool_size) bits = 1ull << 63 | pool_id << 32 | offset;
  }
  template <typename U, typename = std::enable_if_t<std::is_convertible_v<U*, T*>>>
  Pointer(Pointer<U> other) : bits(other.bits) {}
  template <typename U>
  static Pointer pointer_to(U& target) {
    return &target;
  }

  T* operator->() const {
    return reinterpret_cast<T*>(bits >> 63 ? base + uint32_t(bits) : reinterpret_cast<char*>(bits));
  }
  reference operator*() const { return *operator->(); }
  reference operator[](ptrdiff_t index) const { return operator->()[index]; }
  explicit operator bool() const { return bits != 0; }
  Pointer& operator+=(ptrdiff_t count) { return *this = operator->() + count; }
  Pointer& operator-=(ptrdiff_t count) { return *this += -count; }
  Pointer& operator++() { return *this += 1; }
  Pointer& operator--() { return *this -= 1; }
  friend Pointer operator+(Pointer start, ptrdiff_t count) { return start += count; }
  friend Pointer operator-(Pointer start, ptrdiff_t count) { return start -= count; }
  friend ptrdiff_t operator-(Pointer a, Pointer b) { return a.operator->() - b.operator->(); }
  friend bool operator==(Pointer a, Pointer b) { return a.bits == b.bits; }
  friend bool operator!=(Pointer a, Pointer b) { return a.bits != b.bits; }
  friend bool operator<(Pointer a, Pointer b) { return a.bits < b.bits; }
  friend bool operator<=(Pointer a, Pointer b) { return a.bits <= b.bits; }
  friend bool operator>(Pointer a, Pointer b) { return a.bits > b.bits; }
  friend bool operator>=(Pointer a, Pointer b) { return a.bits >= b.bits; }

  uint64_t bits;
};

// Takes from the end of the pool, which its owner has not reached.
template <typename T>
struct Allocator {
  using value_type = T;
  using pointer = Pointer<T>;
  Allocator() = default;
  template <typename U>
  Allocator(const Allocator<U>&) {}
  pointer allocate(size_t count) { return reinterpret_cast<T*>(base + (unused = (unused - count * sizeof(T)) & ~15)); }
  void deallocate(pointer, size_t) {}
  bool operator==(const Allocator&) const { return true; }
  bool operator!=(const Allocator&) const { return false; }
};

#include "table.h"

int main(int, char** argv) {
  pool_id = std::stoul(argv[2]);
  pool_size = std::stoul(argv[3]);
  unused = pool_size - 16;
  base =
      static_cast<char*>(mmap(nullptr, pool_size, PROT_READ | PROT_WRITE, MAP_SHARED, shm_open(argv[1], O_RDWR, 0), 0));
  Table& table = *reinterpret_cast<Table*>(base + std::stoul(argv[4]));
  std::cout << sizeof table << '\n';
  Print(table);
  std::cout << '\n';
  for (unsigned seed = 0; seed < 5; ++seed) Change(table, seed);
  Print(table);
  std::cout << '\n';
}
