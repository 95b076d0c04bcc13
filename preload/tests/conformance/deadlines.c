/* Timed and clock forms, of the mutex and the condvar alike. */
#include "suite.h"

#include <limits.h>

/* A call that blocks until its deadline, and the clock that it must read. */
static const struct call {
    const char *name;
    bool waits, names_clock;
    clockid_t clock, cond_clock;
} calls[] = {
    {"timedlock", false, false, CLOCK_REALTIME, CLOCK_REALTIME},
    {"clocklock, realtime", false, true, CLOCK_REALTIME, CLOCK_REALTIME},
    {"clocklock, monotonic", false, true, CLOCK_MONOTONIC, CLOCK_REALTIME},
    {"timedwait, realtime condvar", true, false, CLOCK_REALTIME, CLOCK_REALTIME},
    {"timedwait, monotonic condvar", true, false, CLOCK_MONOTONIC, CLOCK_MONOTONIC},
    {"clockwait, monotonic on a realtime condvar", true, true, CLOCK_MONOTONIC, CLOCK_REALTIME},
    {"clockwait, realtime on a monotonic condvar", true, true, CLOCK_REALTIME, CLOCK_MONOTONIC},
};
static const struct call *call;
static pthread_mutex_t mutex;
static pthread_cond_t cond;
static atomic_bool done;

static int block_until(const struct timespec *deadline) {
    int result;
    errno = EDOM;
    if (!call->waits)
        result = call->names_clock ? pthread_mutex_clocklock(&mutex, call->clock, deadline)
                                   : pthread_mutex_timedlock(&mutex, deadline);
    else do
        result = call->names_clock ? pthread_cond_clockwait(&cond, &mutex, call->clock, deadline)
                                   : pthread_cond_timedwait(&cond, &mutex, deadline);
    while (result == 0 && !done);
    REQUIRE(errno, EDOM);
    return result;
}

/* The body starts and must end with the mutex held. */
static void for_each_call(void (*body)(void)) {
    for (call = calls; call < calls + COUNT(calls); call++) {
        printf(" %s\n", call->name);
        done = false;
        init_mutex(&mutex, PTHREAD_MUTEX_NORMAL);
        init_cond(&cond, false, call->cond_clock);
        OK(pthread_mutex_lock(&mutex));
        body();
        REQUIRE(pthread_mutex_trylock(&mutex), EBUSY);
        OK(pthread_mutex_unlock(&mutex));
        OK(pthread_mutex_destroy(&mutex));
        OK(pthread_cond_destroy(&cond));
    }
}

static void expire(void) {
    const struct timespec *deadline = IN_MS(call->clock, 20);
    EXPECT(block_until(deadline), ETIMEDOUT);
    EXPECT(reached(call->clock, deadline), true);
}

CASE(deadline_is_read_on_the_right_clock) { for_each_call(expire); }

static void refuse(void) {
    const struct timespec zero = {0, 0}, negative = {-1, 0}, earliest = {LONG_MIN, 0};
    const struct timespec negative_ns = {1, -1}, too_many_ns = {1, 1000000000};
    EXPECT(block_until(&zero), ETIMEDOUT);
    EXPECT(block_until(&negative), ETIMEDOUT);
    EXPECT(block_until(&earliest), ETIMEDOUT);
    EXPECT(block_until(&negative_ns), EINVAL);
    EXPECT(block_until(&too_many_ns), EINVAL);
    if (call->waits) return;
    OK(pthread_mutex_unlock(&mutex));
    EXPECT(block_until(&negative), 0);
    OK(pthread_mutex_unlock(&mutex));
    EXPECT(block_until(&too_many_ns), 0);
}

CASE(past_and_bad_deadlines_fail_unless_the_lock_is_free) { for_each_call(refuse); }

CASE(unsupported_clock_is_invalid) {
    const struct timespec zero = {0, 0};
    init_mutex(&mutex, PTHREAD_MUTEX_NORMAL);
    OK(pthread_cond_init(&cond, NULL));
    OK(pthread_mutex_lock(&mutex));
    EXPECT(pthread_mutex_clocklock(&mutex, CLOCK_PROCESS_CPUTIME_ID, &zero), EINVAL);
    EXPECT(pthread_cond_clockwait(&cond, &mutex, CLOCK_BOOTTIME, &zero), EINVAL);
    EXPECT(try_elsewhere(&mutex), EBUSY);
}

static void *block_for_ever(void *unused) {
    if (call->waits) OK(pthread_mutex_lock(&mutex));
    OK(block_until(&(struct timespec){LONG_MAX, 999999999}));
    OK(pthread_mutex_unlock(&mutex));
    return unused;
}

static void wake(void) {
    struct thread thread;
    if (call->waits) OK(pthread_mutex_unlock(&mutex));
    start(&thread, block_for_ever, NULL);
    await_sleep(thread.id);
    if (call->waits) OK(pthread_mutex_lock(&mutex));
    done = true;
    OK(pthread_cond_signal(&cond));
    OK(pthread_mutex_unlock(&mutex));
    join(&thread);
    EXPECT(pthread_mutex_trylock(&mutex), 0);
}

CASE(huge_deadline_sleeps_until_woken) { for_each_call(wake); }

static atomic_int interruptions;
static atomic_bool calm;
static void count_interruption(int number) { interruptions += number == SIGUSR1; }

static void *storm(void *target) {
    for (; !calm; usleep(1000)) OK(pthread_kill(*(pthread_t *)target, SIGUSR1));
    return NULL;
}

/* A wait that started afresh after each signal would never end. */
CASE(signal_storm_neither_shortens_nor_restarts_a_wait) {
    pthread_t self = pthread_self();
    struct thread thread;
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_interruption}, NULL));
    start(&thread, storm, &self);
    UNTIL(interruptions);
    for_each_call(expire);
    calm = true;
    join(&thread);
}

CASE(signals_do_not_end_an_untimed_lock_or_wait) {
    struct gate gate;
    struct waiter waiter;
    struct thread locker;
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_interruption}, NULL));
    init_gate(&gate, PTHREAD_MUTEX_ERRORCHECK, false);
    start_waiter(&waiter, &gate, UNTIMED);
    OK(pthread_mutex_lock(&gate.mutex));
    start(&locker, pass_through, &gate.mutex);
    for (int sent = 1; sent <= 10; sent++) {
        struct thread *target = sent % 2 ? &locker : &waiter.thread;
        await_sleep(target->id);
        OK(pthread_kill(target->handle, SIGUSR1));
        UNTIL(interruptions == sent);
    }
    EXPECT(pthread_mutex_unlock(&gate.mutex), 0);
    give_tickets(&gate, 1, pthread_cond_signal);
    join(&locker);
    join(&waiter.thread);
    EXPECT(gate.tickets, 0);
}
