/* The waits on a condition variable, which are cancellation points. */
#define _GNU_SOURCE
#include "cleanup.h"
#include "steps.h"

/* `Wait` in cond/wait.rs. */
struct wait {
    struct call call;
    pthread_mutex_t *mutex;
    /* The one for glibc to unlock. */
    pthread_mutex_t *given;
    uint64_t progress[6];
};

static int block(const struct call *call, pthread_mutex_t *mutex) {
    switch (call->form) {
    case UNTIMED: return ((__typeof__(pthread_cond_wait) *)call->next)(call->object, mutex);
    case TIMED: return ((__typeof__(pthread_cond_timedwait) *)call->next)(call->object, mutex, call->time);
    default:
        return ((__typeof__(pthread_cond_clockwait) *)call->next)(call->object, mutex, call->clock, call->time);
    }
}

static void cancelled(void *wait) {
    if (!futexkit_steps->is_own(((struct wait *)wait)->mutex)) defer_cancellation();
    futexkit_steps->finish_wait(wait, 0);
}

static int wait_with(struct wait *wait) {
    if (is_cancelled_at_once() && !futexkit_steps->is_own(wait->mutex)) return block(&wait->call, wait->mutex);
    /* A wait that ends without a sleep is a cancellation point too. */
    pthread_testcancel();
    int status;
    WITH_CLEANUP(cancelled, wait, {
        status = futexkit_steps->begin_wait(wait);
        if (status == BLOCK) status = block(&wait->call, wait->given);
    });
    return futexkit_steps->finish_wait(wait, status);
}

/* Made in place, since copies of the call would take 150 bytes of a stack that may be small. */
#define WAIT(mutex, ...) wait_with(&(struct wait){CALL(__VA_ARGS__), mutex, mutex, {0}})

int futexkit_wait(void *cond, void *mutex, const void *caller) {
    return WAIT(mutex, pthread_cond_wait, cond, UNTIMED, CLOCK_REALTIME, NULL);
}

int futexkit_timedwait(void *cond, void *mutex, const struct timespec *time, const void *caller) {
    return WAIT(mutex, pthread_cond_timedwait, cond, TIMED, CLOCK_REALTIME, time);
}

int futexkit_clockwait(void *cond, void *mutex, clockid_t id, const struct timespec *time, const void *caller) {
    return WAIT(mutex, pthread_cond_clockwait, cond, CLOCKED, id, time);
}

int futexkit_cnd_wait(void *cond, void *mutex, const void *caller) {
    return futexkit_steps->c11_status(futexkit_wait(cond, mutex, caller));
}

int futexkit_cnd_timedwait(void *cond, void *mutex, const struct timespec *time, const void *caller) {
    return futexkit_steps->c11_status(futexkit_timedwait(cond, mutex, time, caller));
}
