// Four threads take strict turns through one std::condition_variable, each printing its number.
#include <condition_variable>
#include <cstdio>
#include <mutex>
#include <thread>

int main() {
    std::mutex mutex;
    std::condition_variable moved;
    int turn = 0;
    std::thread threads[4];
    for (int me = 0; me < 4; me++)
        threads[me] = std::thread([&, me] {
            for (int lap = 0; lap < 500; lap++) {
                std::unique_lock<std::mutex> held(mutex);
                auto mine = [&] { return turn == me; };
                // Odd threads use the timed form. The hour outlasts the watchdog.
                if (me % 2) moved.wait_for(held, std::chrono::hours(1), mine);
                else moved.wait(held, mine);
                std::printf("%d", me);
                turn = (me + 1) % 4;
                moved.notify_all();
            }
        });
    for (auto &thread : threads) thread.join();
}
