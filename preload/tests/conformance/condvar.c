/* Who wakes, and with which mutexes a condvar works. */
#include "suite.h"

#include <threads.h>

static struct gate gate = {.mutex = PTHREAD_MUTEX_INITIALIZER, .cond = PTHREAD_COND_INITIALIZER};

static void signal_then_broadcast(void) {
    struct waiter waiters[FORMS];
    OK(pthread_cond_signal(&gate.cond));
    OK(pthread_cond_broadcast(&gate.cond));
    for (int form = 0; form < FORMS; form++) start_waiter(&waiters[form], &gate, form);
    give_tickets(&gate, 1, pthread_cond_signal);
    UNTIL(gate.tickets == 0);
    give_tickets(&gate, FORMS - 1, pthread_cond_broadcast);
    for (int form = 0; form < FORMS; form++) join(&waiters[form].thread);
    OK(pthread_mutex_lock(&gate.mutex));
    EXPECT(pthread_cond_timedwait(&gate.cond, &gate.mutex, IN_MS(CLOCK_REALTIME, 1)), ETIMEDOUT);
    EXPECT(try_elsewhere(&gate.mutex), EBUSY);
    EXPECT(pthread_mutex_unlock(&gate.mutex), 0);
    EXPECT(pthread_mutex_destroy(&gate.mutex), 0);
}

CASE(static_condvar_wakes_its_waiters) { signal_then_broadcast(); }

/* One condvar serves each mutex in turn: it is bound to one only while it has waiters. */
CASE(every_mutex_pairs_with_private_and_shared_condvars) {
    for (int shared = 0; shared < 2; shared++) {
        init_cond(&gate.cond, shared, CLOCK_REALTIME);
        for (int i = 0; i < KINDS; i++) {
            printf(" %s mutex, %s condvar\n", kinds[i].name, shared ? "process-shared" : "private");
            init_mutex(&gate.mutex, kinds[i].attributes);
            signal_then_broadcast();
        }
        EXPECT(pthread_cond_destroy(&gate.cond), 0);
    }
}

CASE(wait_needs_the_mutex_held) {
    const int checked[] = {PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_RECURSIVE, ROBUST};
    for (int shared = 0; shared < 2; shared++)
        for (size_t i = 0; i < COUNT(checked); i++) {
            init_gate(&gate, checked[i], shared);
            for (int form = 0; form < FORMS; form++) EXPECT(wait_in_form(&gate.cond, &gate.mutex, form), EPERM);
            signal_then_broadcast();
            EXPECT(pthread_cond_destroy(&gate.cond), 0);
        }
}

CASE(wait_keeps_a_recursive_mutexs_depth) {
    for (int shared = 0; shared < 2; shared++) {
        init_gate(&gate, PTHREAD_MUTEX_RECURSIVE, shared);
        for (int i = 0; i < 3; i++) OK(pthread_mutex_lock(&gate.mutex));
        EXPECT(pthread_cond_timedwait(&gate.cond, &gate.mutex, IN_MS(CLOCK_REALTIME, 1)), ETIMEDOUT);
        for (int i = 0; i < 3; i++) EXPECT(pthread_mutex_unlock(&gate.mutex), 0);
        EXPECT(pthread_mutex_unlock(&gate.mutex), EPERM);
    }
}

static void *signal_and_exit_holding(void *unused) {
    OK(pthread_mutex_lock(&gate.mutex));
    OK(pthread_cond_signal(&gate.cond));
    return unused;
}

CASE(wait_reports_a_dead_owner) {
    for (int shared = 0; shared < 2; shared++) {
        struct thread thread;
        int result;
        init_gate(&gate, ROBUST, shared);
        OK(pthread_mutex_lock(&gate.mutex));
        start(&thread, signal_and_exit_holding, NULL);
        while ((result = pthread_cond_wait(&gate.cond, &gate.mutex)) == 0) {}
        EXPECT(result, EOWNERDEAD);
        EXPECT(pthread_mutex_consistent(&gate.mutex), 0);
        EXPECT(pthread_mutex_unlock(&gate.mutex), 0);
        join(&thread);
    }
}

CASE(later_waiter_does_not_steal_a_signal) {
    for (int round = 0; round < 24; round++) {
        struct waiter first;
        init_gate(&gate, PTHREAD_MUTEX_NORMAL, round % 2);
        start_waiter(&first, &gate, round % FORMS);
        OK(pthread_mutex_lock(&gate.mutex));
        gate.tickets = 1;
        OK(pthread_cond_signal(&gate.cond));
        while (gate.tickets) pthread_cond_timedwait(&gate.cond, &gate.mutex, IN_MS(CLOCK_REALTIME, 1));
        OK(pthread_mutex_unlock(&gate.mutex));
        join(&first.thread);
    }
    EXPECT(gate.tickets, 0);
}

CASE(expired_wait_lets_the_mutex_go) {
    struct waiter waiter = {.gate = &gate};
    gate.tickets = 1;
    OK(pthread_mutex_lock(&gate.mutex));
    start(&waiter.thread, take_ticket, &waiter);
    await_sleep(waiter.thread.id);
    while (gate.tickets) pthread_cond_timedwait(&gate.cond, &gate.mutex, &(struct timespec){0, 0});
    EXPECT(pthread_mutex_unlock(&gate.mutex), 0);
    join(&waiter.thread);
}

static mtx_t c11_mutex;
static cnd_t c11_cond;
static int c11_step;

static int c11_answer(void *unused) {
    (void)unused;
    REQUIRE(mtx_lock(&c11_mutex), thrd_success);
    c11_step = 1;
    REQUIRE(cnd_signal(&c11_cond), thrd_success);
    while (c11_step != 2) REQUIRE(cnd_wait(&c11_cond, &c11_mutex), thrd_success);
    return mtx_unlock(&c11_mutex);
}

CASE(c11_threads_work) {
    for (int recursive = 0; recursive < 2; recursive++) {
        thrd_t thread;
        int answer;
        c11_step = 0;
        EXPECT(mtx_init(&c11_mutex, mtx_timed | (recursive ? mtx_recursive : 0)), thrd_success);
        EXPECT(cnd_init(&c11_cond), thrd_success);
        EXPECT(mtx_lock(&c11_mutex), thrd_success);
        EXPECT(mtx_trylock(&c11_mutex), recursive ? thrd_success : thrd_busy);
        EXPECT(mtx_timedlock(&c11_mutex, IN_MS(CLOCK_REALTIME, 1)), recursive ? thrd_success : thrd_timedout);
        for (int extra = 2 * recursive; extra > 0; extra--) EXPECT(mtx_unlock(&c11_mutex), thrd_success);
        EXPECT(cnd_timedwait(&c11_cond, &c11_mutex, IN_MS(CLOCK_REALTIME, 1)), thrd_timedout);
        REQUIRE(thrd_create(&thread, c11_answer, NULL), thrd_success);
        while (c11_step != 1) REQUIRE(cnd_wait(&c11_cond, &c11_mutex), thrd_success);
        c11_step = 2;
        EXPECT(cnd_broadcast(&c11_cond), thrd_success);
        EXPECT(mtx_unlock(&c11_mutex), thrd_success);
        REQUIRE(thrd_join(thread, &answer), thrd_success);
        EXPECT(answer, thrd_success);
        cnd_destroy(&c11_cond);
        mtx_destroy(&c11_mutex);
    }
}
