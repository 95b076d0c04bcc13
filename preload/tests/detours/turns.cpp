// With PLUGIN, a plug-in whose threads take turns. Otherwise its host, which opens it with
// RTLD_DEEPBIND. The host has loaded libstdc++, so that library's calls reach the preload, while
// those that are inlined into the plug-in reach glibc.
#include <condition_variable>

#ifdef PLUGIN
#include <mutex>
#include <thread>

extern "C" int take_turns(int each) {
    std::mutex mutex;
    std::condition_variable changed;
    int turns = 0;
    auto play = [&](int side) {
        for (int i = 0; i < each; i++) {
            std::unique_lock<std::mutex> lock(mutex);
            auto is_mine = [&] { return turns % 2 == side; };
            if (i % 2) changed.wait(lock, is_mine);
            else changed.wait_for(lock, std::chrono::hours(1), is_mine);
            turns++;
            changed.notify_one();
        }
    };
    std::thread partner(play, 1);
    play(0);
    partner.join();
    return turns;
}
#else
#include <cassert>
#include <dlfcn.h>

int main(int, char **argv) {
    std::condition_variable().notify_one();
    void *plugin = dlopen(argv[1], RTLD_NOW | RTLD_DEEPBIND);
    assert(plugin);
    assert(reinterpret_cast<int (*)(int)>(dlsym(plugin, "take_turns"))(2000) == 4000);
}
#endif
