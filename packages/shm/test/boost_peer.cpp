// Real Boost in a classic pool, driven by lines on stdin. Each command prints one JSON value.
#include <unistd.h>

#include <atomic>
#include <boost/container/list.hpp>
#include <boost/container/map.hpp>
#include <boost/container/string.hpp>
#include <boost/container/vector.hpp>
#include <boost/interprocess/managed_shared_memory.hpp>
#include <iostream>
#include <random>
#include <sstream>
#include <utility>

namespace bc = boost::container;
namespace bi = boost::interprocess;

bi::managed_shared_memory pool;

// Like Flow-IPC's, it has no state, so it adds nothing to a container.
template <typename T>
struct Allocator {
  using value_type = T;
  using pointer = bi::offset_ptr<T>;
  Allocator() = default;
  template <typename U>
  Allocator(const Allocator<U>&) {}
  pointer allocate(size_t count) { return static_cast<T*>(pool.allocate(count * sizeof(T))); }
  void deallocate(pointer block, size_t) { pool.deallocate(block.get()); }
  bool operator==(const Allocator&) const { return true; }
  bool operator!=(const Allocator&) const { return false; }
};

using String = bc::basic_string<char, std::char_traits<char>, Allocator<char>>;
template <typename T>
using Vector = bc::vector<T, Allocator<T>>;
template <typename T>
using List = bc::list<T, Allocator<T>>;
template <typename K, typename V>
using Map = bc::map<K, V, std::less<K>, Allocator<std::pair<const K, V>>>;

struct Row {
  int8_t tag = 0;
  String name;
  List<int32_t> marks;
  Map<uint16_t, double> weights;
};

struct Table {
  std::atomic<uint32_t> hits{0};
  Vector<double> samples;
  Vector<Row> rows;
  List<String> log;
  Map<String, Vector<int16_t>> index;
};

struct Counted {
  Table table;
  std::atomic<uint32_t> holders{1};
};

template <typename Range, typename Print>
void PrintAll(const Range& range, Print print) {
  const char* comma = "";
  std::cout << '[';
  for (const auto& item : range) {
    std::cout << std::exchange(comma, ",");
    print(item);
  }
  std::cout << ']';
}

void Print(const Table& table) {
  const auto number = [](auto value) { std::cout << value; };
  const auto text = [](const String& value) { std::cout << '"' << value.c_str() << '"'; };
  std::cout << "{\"hits\":" << table.hits << ",\"samples\":";
  PrintAll(table.samples, number);
  std::cout << ",\"rows\":";
  PrintAll(table.rows, [&](const Row& row) {
    std::cout << "{\"tag\":" << int{row.tag} << ",\"name\":\"" << row.name.c_str() << "\",\"marks\":";
    PrintAll(row.marks, number);
    std::cout << ",\"weights\":";
    PrintAll(row.weights, [](const auto& entry) { std::cout << '[' << entry.first << ',' << entry.second << ']'; });
    std::cout << '}';
  });
  std::cout << ",\"log\":";
  PrintAll(table.log, text);
  std::cout << ",\"index\":";
  PrintAll(table.index, [&](const auto& entry) {
    std::cout << "[\"" << entry.first.c_str() << "\",";
    PrintAll(entry.second, number);
    std::cout << ']';
  });
  std::cout << '}';
}

void Change(Table& table, unsigned seed) {
  std::mt19937 random(seed);
  const auto word = [&] {
    const size_t length = random() % 40;
    return String(length, 'a' + random() % 3);
  };
  for (int step = 0; step < 40; ++step) {
    table.samples.push_back(random() % 1000 / 4.0);
    if (step % 16 == 0) table.rows.emplace_back().name = word();
    Row& row = table.rows[random() % table.rows.size()];
    row.tag = random();
    row.marks.push_front(random());
    row.weights[random() % 64] = step;
    row.weights.erase(random() % 64);
    table.log.push_back(word());
    if (step % 2 == 0) table.log.pop_front();
    table.index[word()].push_back(random());
    table.index.erase(word());
  }
}

bool Churn(Table& table, size_t rounds) {
  std::vector<uint32_t*> blocks(64);
  std::mt19937 random(1);
  bool intact = true;
  for (size_t round = 0; round < rounds; ++round) {
    uint32_t*& block = blocks[random() % blocks.size()];
    if (block != nullptr) intact &= block[block[0]] == block[0];
    pool.deallocate(block);
    const uint32_t last = random() % 200;
    block = static_cast<uint32_t*>(pool.allocate(4 * (last + 1)));
    block[0] = block[last] = last;
    ++table.hits;
  }
  for (uint32_t* block : blocks) pool.deallocate(block);
  return intact;
}

int main(int, char** argv) {
  const size_t size = std::stoul(argv[2]);
  pool = size > 0 ? bi::managed_shared_memory(bi::create_only, argv[1], size)
                  : bi::managed_shared_memory(bi::open_only, argv[1]);
  char* const base = static_cast<char*>(pool.get_address());
  std::cout << std::boolalpha << sizeof(Table) << std::endl;
  for (std::string line, verb; std::getline(std::cin, line); std::cout << std::endl) {
    size_t first = 0, second = 0;
    std::istringstream(line) >> verb >> first >> second;
    Counted* const object = reinterpret_cast<Counted*>(base + first);
    if (verb == "allocate") {
      std::cout << static_cast<char*>(std::memset(pool.allocate(first), second, first)) - base;
    } else if (verb == "free") {
      std::cout << int{static_cast<uint8_t>(base[first + second - 1])};
      pool.deallocate(base + first);
    } else if (verb == "construct") {
      std::cout << reinterpret_cast<char*>(new (pool.allocate(sizeof(Counted))) Counted) - base;
    } else if (verb == "change") {
      Change(object->table, second);
      Print(object->table);
    } else if (verb == "print") {
      Print(object->table);
    } else if (verb == "lend") {
      std::cout << ++object->holders;
    } else if (verb == "release") {
      const bool last = --object->holders == 0;
      if (last) object->~Counted();
      if (last) pool.deallocate(object);
      std::cout << last;
    } else if (verb == "churn") {
      std::cout << Churn(object->table, second);
    } else if (verb == "lock") {
      std::cout << pthread_mutex_lock(reinterpret_cast<pthread_mutex_t*>(base + 16));
    } else if (verb == "unlock") {
      std::cout << pthread_mutex_unlock(reinterpret_cast<pthread_mutex_t*>(base + 16));
    } else {
      std::cout << "{\"sane\":" << pool.check_sanity() << ",\"empty\":" << pool.all_memory_deallocated() << '}';
    }
  }
}
