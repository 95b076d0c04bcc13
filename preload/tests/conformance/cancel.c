/* A condvar wait is a cancellation point, and locking is not. The waiters'
 * cleanup handler checks that it runs with the mutex held. */
#include "suite.h"

static struct gate gate;

static bool was_cancelled(struct waiter *waiter) { return join(&waiter->thread) == PTHREAD_CANCELED; }

static void for_each_pairing(void (*body)(enum form)) {
    const int mutexes[] = {PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_RECURSIVE, ROBUST};
    for (size_t i = 0; i < COUNT(mutexes); i++)
        for (int shared = 0; shared < 2; shared++) {
            printf(" mutex attributes %d, %s condvar\n", mutexes[i], shared ? "process-shared" : "private");
            for (int form = 0; form < FORMS; form++) {
                init_gate(&gate, mutexes[i], shared);
                body(form);
                OK(pthread_cond_destroy(&gate.cond));
                OK(pthread_mutex_destroy(&gate.mutex));
            }
        }
}

static void cancel_sleeper(enum form form) {
    struct waiter waiter;
    start_waiter(&waiter, &gate, form);
    OK(pthread_cancel(waiter.thread.handle));
    REQUIRE(was_cancelled(&waiter), true);
    EXPECT(gate.cancelled, 1);
}

CASE(cancel_during_a_wait_cleans_up_with_the_mutex_held) { for_each_pairing(cancel_sleeper); }

static void cancel_locker(enum form form) {
    struct waiter waiter = {.gate = &gate, .form = form};
    OK(pthread_mutex_lock(&gate.mutex));
    start(&waiter.thread, take_ticket, &waiter);
    await_sleep(waiter.thread.id);
    OK(pthread_cancel(waiter.thread.handle));
    OK(pthread_mutex_unlock(&gate.mutex));
    REQUIRE(was_cancelled(&waiter), true);
    EXPECT(gate.cancelled, 1);
}

CASE(pending_cancel_passes_the_lock_and_acts_in_the_wait) { for_each_pairing(cancel_locker); }

static void *wait_uncancellable(void *waiter) {
    int type;
    OK(pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL));
    take_ticket(waiter);
    OK(pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type));
    REQUIRE(type, PTHREAD_CANCEL_DEFERRED);
    OK(pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL));
    pthread_testcancel();
    return NULL;
}

static void cancel_disabled(enum form form) {
    struct waiter waiter = {.gate = &gate, .form = form};
    start(&waiter.thread, wait_uncancellable, &waiter);
    UNTIL(gate.arrived);
    await_sleep(waiter.thread.id);
    OK(pthread_cancel(waiter.thread.handle));
    give_tickets(&gate, 1, pthread_cond_signal);
    REQUIRE(was_cancelled(&waiter), true);
    EXPECT(gate.cancelled + gate.tickets, 0);
}

CASE(disabled_cancel_stays_pending_through_a_wait) { for_each_pairing(cancel_disabled); }

/* The victim may take the ticket or be cancelled; if cancelled, the other must get it. */
static void race_signal(enum form form) {
    for (int order = 0; order < 4; order++) {
        struct waiter victim, other;
        start_waiter(&victim, &gate, form);
        start_waiter(&other, &gate, UNTIMED);
        OK(pthread_mutex_lock(&gate.mutex));
        gate.tickets = 1;
        if (order & 1) OK(pthread_cancel(victim.thread.handle));
        OK(pthread_cond_signal(&gate.cond));
        if (order == 2) await_sleep(victim.thread.id);
        if (!(order & 1)) OK(pthread_cancel(victim.thread.handle));
        int before = gate.cancelled;
        OK(pthread_mutex_unlock(&gate.mutex));
        join(&victim.thread);
        if (gate.cancelled == before) give_tickets(&gate, 1, pthread_cond_signal);
        join(&other.thread);
    }
    EXPECT(gate.tickets, 0);
}

CASE(cancelled_waiter_does_not_consume_a_signal) { for_each_pairing(race_signal); }

static void race_broadcast(enum form form) {
    struct waiter waiters[3];
    for (size_t victim = 0; victim < COUNT(waiters); victim++) {
        for (size_t i = 0; i < COUNT(waiters); i++) start_waiter(&waiters[i], &gate, form);
        OK(pthread_mutex_lock(&gate.mutex));
        gate.tickets = COUNT(waiters);
        gate.cancelled = 0;
        OK(pthread_cond_broadcast(&gate.cond));
        OK(pthread_cancel(waiters[victim].thread.handle));
        OK(pthread_mutex_unlock(&gate.mutex));
        for (size_t i = 0; i < COUNT(waiters); i++) join(&waiters[i].thread);
        EXPECT(gate.tickets - gate.cancelled, 0);
        gate.tickets = 0;
    }
}

CASE(cancel_amid_a_broadcast_strands_nobody) { for_each_pairing(race_broadcast); }
