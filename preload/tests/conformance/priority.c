/* Real-time threads. */
#include "suite.h"

#include <string.h>
#include <sys/resource.h>

static struct gate gate;
static atomic_int woken;

static int set_priority(int priority) {
    return pthread_setschedparam(pthread_self(), priority ? SCHED_FIFO : SCHED_OTHER, &(struct sched_param){priority});
}

static void *wait_at(void *priority) {
    OK(set_priority((intptr_t)priority));
    take_ticket(&(struct waiter){.gate = &gate, .form = (intptr_t)priority % FORMS});
    woken = (intptr_t)priority;
    return NULL;
}

CASE(real_time_waiters_wake_by_priority) {
    const intptr_t arrivals[] = {2, 1, 4, 3};
    struct thread threads[COUNT(arrivals)];
    const char *preloads = getenv("LD_PRELOAD");
    if (preloads && strstr(preloads, "vgpreload")) return note("SKIPPED: valgrind schedules the threads itself");
    cpu_set_t one_cpu;
    CPU_ZERO(&one_cpu);
    CPU_SET(sched_getcpu(), &one_cpu);
    OK(sched_setaffinity(0, sizeof one_cpu, &one_cpu));
    /* In microseconds. The kernel kills a thread that spins, which would hold up the machine. */
    OK(setrlimit(RLIMIT_RTTIME, &(struct rlimit){500000, 500000}));
    if (set_priority(COUNT(arrivals)) == EPERM) return note("SKIPPED: real-time priorities are not permitted");
    OK(set_priority(0));

    init_gate(&gate, PTHREAD_MUTEX_NORMAL, false);
    for (int i = 0; i < (int)COUNT(arrivals); i++) {
        start(&threads[i], wait_at, (void *)arrivals[i]);
        UNTIL(gate.arrived > i);
        await_sleep(threads[i].id);
    }
    for (int highest = COUNT(arrivals); highest; highest--) {
        woken = 0;
        give_tickets(&gate, 1, pthread_cond_signal);
        UNTIL(woken);
        REQUIRE(woken, highest);
    }
    for (size_t i = 0; i < COUNT(threads); i++) join(&threads[i]);
}
