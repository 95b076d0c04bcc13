/* What the C frames share. Cancellation must not unwind Rust frames, so a thread blocks in C, and
 * Rust does the rest in steps. */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

/* `Call` in call.rs, which describes the fields. */
struct call {
    void *object, *next;
    const struct timespec *time;
    const void *caller;
    clockid_t clock;
    enum form { UNTIMED, TIMED, CLOCKED } form;
};

/* `Kind` in the wire crate. */
enum kind { MUTEX, READ, WRITE };

/* From a step: glibc's function comes next. */
enum { BLOCK = -1 };

struct wait;

/* `Steps` in call.rs. */
extern const struct steps {
    int (*lock)(const struct call *, uint8_t kind);
    int (*begin_wait)(struct wait *);
    int (*finish_wait)(struct wait *, int status);
    bool (*sem_spin)(const struct call *);
    uint64_t (*sem_begin)(void *sem, const void *caller);
    int (*sem_end)(void *sem, uint64_t site, int status);
    bool (*is_own)(pthread_mutex_t *);
    int (*c11_status)(int error);
} *const futexkit_steps __attribute__((visibility("hidden")));

/* The definition of `name` that the program would have reached without this library. */
void *futexkit_next(const char *name);
/* libc's own, or null. */
const void *futexkit_in_libc(const char *name);

/* Relaxed: every thread would store the same address. Helgrind takes a plain store for a race. */
#define NEXT(name)                                                      \
    ({                                                                  \
        static __typeof__(name) *cache;                                 \
        __auto_type found = __atomic_load_n(&cache, __ATOMIC_RELAXED);  \
        if (__builtin_expect(!found, 0)) {                              \
            found = futexkit_next(#name);                               \
            (void)__atomic_exchange_n(&cache, found, __ATOMIC_RELAXED); \
        }                                                               \
        found;                                                          \
    })

#define CALL(name, object, form, clock, time) \
    (struct call){object, NEXT(name), time, caller, clock, form}

static inline int call_next(const struct call *call) {
    switch (call->form) {
    case UNTIMED: return ((int (*)(void *))call->next)(call->object);
    case TIMED: return ((int (*)(void *, const void *))call->next)(call->object, call->time);
    default:
        return ((int (*)(void *, clockid_t, const void *))call->next)(call->object, call->clock, call->time);
    }
}

/* Whether the thread has begun to exit, after which no cancellation strikes. From 2.34, glibc tells
 * debuggers which word of a thread has that flag. Relaxed, as in `NEXT`. */
__attribute__((cold, noinline, unused)) static bool is_exiting(void) {
    enum { EXITING = 16 };
    static const struct field { uint32_t bits, count, offset; } *cache;
    const struct field *field = __atomic_load_n(&cache, __ATOMIC_RELAXED);
    if (!field) {
        field = futexkit_in_libc("_thread_db_pthread_cancelhandling");
        (void)__atomic_exchange_n(&cache, field, __ATOMIC_RELAXED);
    }
    return field && field->bits == 32 &&
           __atomic_load_n((const int *)(pthread_self() + field->offset), __ATOMIC_RELAXED) & EXITING;
}

/* For the cleanup of a wait that began with cancellation deferred. glibc makes it asynchronous for the
 * sleep, and leaves it so if a signal handler jumps out. The thread's later locks would then go
 * straight to glibc. */
static inline void defer_cancellation(void) {
    int type;
    pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type);
}

/* A thread that can be cancelled at any instruction goes straight to glibc. To put that off instead
 * would let it take a lock and then die. glibc makes cancellation asynchronous during a call such as
 * `read`, and leaves it so for the cleanup of a thread that is cancelled there. */
static inline bool is_cancelled_at_once(void) {
    int type;
    pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type);
    if (type == PTHREAD_CANCEL_DEFERRED) return false;
    pthread_setcanceltype(type, &type);
    return !is_exiting();
}
