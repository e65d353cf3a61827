// Nested Boost containers over the includer's `Allocator`: `Table` in support.ts.
#pragma once

#include <atomic>
#include <boost/container/list.hpp>
#include <boost/container/map.hpp>
#include <boost/container/string.hpp>
#include <boost/container/vector.hpp>
#include <iostream>
#include <random>
#include <utility>

namespace bc = boost::container;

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

inline void Print(const Table& table) {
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

inline void Change(Table& table, unsigned seed) {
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
