/* The waits on a semaphore, which are cancellation points. */
#define _GNU_SOURCE
#include <semaphore.h>

#include "cleanup.h"
#include "steps.h"

static inline int take(struct call call) {
    /* The count, as in sem.rs. */
    if ((uint32_t)__atomic_load_n((uint64_t *)call.object, __ATOMIC_RELAXED) == 0 && !is_cancelled_at_once()) {
        /* A wait that ends without a sleep is a cancellation point too. */
        pthread_testcancel();
        struct call copy = call;
        if (futexkit_steps->sem_spin(&copy)) return 0;
    }
    return call_next(&call);
}

static void cancelled(void *sem) {
    defer_cancellation();
    futexkit_steps->sem_end(sem, 0, -1);
}

static int take_checked(struct call call) {
    if (is_cancelled_at_once()) return call_next(&call);
    uint64_t site;
    int status;
    WITH_CLEANUP(cancelled, call.object, {
        site = futexkit_steps->sem_begin(call.object, call.caller);
        status = take(call);
    });
    return futexkit_steps->sem_end(call.object, site, status);
}

#define FORMS(prefix, take)                                                                          \
    int prefix##wait(sem_t *sem, const void *caller) {                                               \
        return take(CALL(sem_wait, sem, UNTIMED, CLOCK_REALTIME, NULL));                             \
    }                                                                                                \
    int prefix##timedwait(sem_t *sem, const struct timespec *time, const void *caller) {             \
        return take(CALL(sem_timedwait, sem, TIMED, CLOCK_REALTIME, time));                          \
    }                                                                                                \
    int prefix##clockwait(sem_t *sem, clockid_t id, const struct timespec *time, const void *caller) { \
        return take(CALL(sem_clockwait, sem, CLOCKED, id, time));                                    \
    }

FORMS(futexkit_sem_, take_checked)
FORMS(futexkit_fast_sem_, take)
