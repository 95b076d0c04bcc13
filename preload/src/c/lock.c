/* The calls that wait for a mutex or an rwlock. */
#define _GNU_SOURCE
#include <sys/single_threaded.h>

#include "steps.h"

#define PEEK(field) __atomic_load_n(&(field), __ATOMIC_RELAXED)

/* As in mutex.rs and rwlock.rs. */
enum { SPECIAL = 16 | 32 | 64 | 128, WRITE_PHASE = 1 };

static int take(enum kind kind, struct call call) {
    if (!is_cancelled_at_once() || (kind == MUTEX && futexkit_steps->is_own(call.object))) {
        int status = futexkit_steps->lock(&call, kind);
        if (status != BLOCK) return status;
    }
    return call_next(&call);
}

#define FORMS(kind, family, name)                                                                    \
    __attribute__((noinline)) int futexkit_##name(void *lock, const void *caller) {                  \
        return take(kind, CALL(family##name, lock, UNTIMED, CLOCK_REALTIME, NULL));                  \
    }                                                                                                \
    int futexkit_timed##name(void *lock, const struct timespec *time, const void *caller) {          \
        return take(kind, CALL(family##timed##name, lock, TIMED, CLOCK_REALTIME, time));             \
    }                                                                                                \
    int futexkit_clock##name(void *lock, clockid_t id, const struct timespec *time, const void *caller) { \
        return take(kind, CALL(family##clock##name, lock, CLOCKED, id, time));                       \
    }

FORMS(MUTEX, pthread_mutex_, lock)
FORMS(READ, pthread_rwlock_, rdlock)
FORMS(WRITE, pthread_rwlock_, wrlock)

/* The short cuts of a process that nothing observes. */

static int first_lock(pthread_mutex_t *mutex);
/* `NEXT` would cost the shortest path a frame. Relaxed, as there. */
static int (*next_lock)(pthread_mutex_t *) = first_lock;

static int first_lock(pthread_mutex_t *mutex) {
    __atomic_store_n(&next_lock, NEXT(pthread_mutex_lock), __ATOMIC_RELAXED);
    return PEEK(next_lock)(mutex);
}

/* A try, since glibc's lock would sleep at once if it lost a race. */
__attribute__((noinline)) static int try_then_lock(pthread_mutex_t *mutex, const void *caller) {
    return NEXT(pthread_mutex_trylock)(mutex) == 0 ? 0 : futexkit_lock(mutex, caller);
}

int futexkit_fast_lock(pthread_mutex_t *mutex, const void *caller) {
    if (__builtin_expect(__libc_single_threaded, 1) || PEEK(mutex->__data.__kind) & SPECIAL)
        return PEEK(next_lock)(mutex);
    return try_then_lock(mutex, caller);
}

/* No try: glibc's is a loop of exchanges, in which readers would fight. */
int futexkit_fast_rdlock(pthread_rwlock_t *lock, const void *caller) {
    return PEEK(lock->__data.__cur_writer) ? futexkit_rdlock(lock, caller) : NEXT(pthread_rwlock_rdlock)(lock);
}

int futexkit_fast_wrlock(pthread_rwlock_t *lock, const void *caller) {
    bool is_held = PEEK(lock->__data.__readers) > WRITE_PHASE;
    return is_held ? futexkit_wrlock(lock, caller) : NEXT(pthread_rwlock_wrlock)(lock);
}

/* C11's mutex is pthread's, with other result codes. */

static inline int c11(int error) { return error ? futexkit_steps->c11_status(error) : 0; }

int futexkit_mtx_lock(void *mutex, const void *caller) { return c11(futexkit_lock(mutex, caller)); }

int futexkit_fast_mtx_lock(void *mutex, const void *caller) { return c11(futexkit_fast_lock(mutex, caller)); }

int futexkit_mtx_timedlock(void *mutex, const struct timespec *time, const void *caller) {
    return c11(futexkit_timedlock(mutex, time, caller));
}
