// One inverted order, taken through the standard library's wrappers.
#include <mutex>

namespace bank {
std::mutex accounts, journal;

void transfer() {
    std::lock_guard<std::mutex> first(accounts);
    std::unique_lock<std::mutex> second(journal);
}

void audit() {
    std::scoped_lock first(journal);
    accounts.lock();
    accounts.unlock();
}
}

int main() {
    bank::transfer();
    bank::audit();
}
