// Uses a queue through real Boost.Interprocess. It reads one command a line, and answers each with a JSON line.
#include <fcntl.h>
#include <pthread.h>
#include <sys/mman.h>

#include <boost/interprocess/ipc/message_queue.hpp>
#include <iostream>
#include <memory>
#include <string>

namespace bipc = boost::interprocess;

int main(int, char** argv) {
  const char* name = argv[1];
  std::unique_ptr<bipc::message_queue> queue;
  const auto receive = [&] {
    std::string text(queue->get_max_msg_size(), '\0');
    bipc::message_queue::size_type size;
    unsigned priority;
    queue->receive(text.data(), text.size(), size, priority);
    return text.substr(0, size);
  };
  for (std::string command; std::cin >> command;) {
    std::string answer = "ok";
    try {
      if (command == "create") {
        size_t depth, size;
        std::cin >> depth >> size;
        queue = std::make_unique<bipc::message_queue>(bipc::create_only, name, depth, size);
      } else if (command == "open") {
        queue = std::make_unique<bipc::message_queue>(bipc::open_only, name);
        answer = std::to_string(queue->get_max_msg()) + " of " + std::to_string(queue->get_max_msg_size());
      } else if (command == "send") {
        std::string text;
        unsigned priority;
        std::cin >> text >> priority;
        queue->send(text.data(), text.size(), priority);
      } else if (command == "receive") {
        answer = receive();
      } else if (command == "produce" || command == "consume") {
        int count;
        std::cin >> count;
        for (int number = 0; number < count; ++number) {
          const std::string text = std::to_string(number);
          if (command == "produce") queue->send(text.data(), text.size(), 0);
          if (command == "consume" && receive() != text) answer = "out of order";
        }
      } else if (command == "lock") {
        constexpr size_t kMutexOffset = 48;
        void* header = mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, shm_open(name, O_RDWR, 0), 0);
        pthread_mutex_lock(reinterpret_cast<pthread_mutex_t*>(static_cast<char*>(header) + kMutexOffset));
      }
    } catch (const std::exception&) {
      answer = "failed";
    }
    std::cout << '"' << answer << '"' << std::endl;
  }
}
