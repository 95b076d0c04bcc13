/* The kinds of mutex and their error codes. */
#include "suite.h"

static void check_kind(pthread_mutex_t *mutex, int type) {
    bool recursive = type == PTHREAD_MUTEX_RECURSIVE, checking = type == PTHREAD_MUTEX_ERRORCHECK;
    int relock = recursive ? 0 : checking ? EDEADLK : ETIMEDOUT;
    printf(" type %d\n", type);
    if (recursive || checking) EXPECT(pthread_mutex_unlock(mutex), EPERM);
    EXPECT(pthread_mutex_lock(mutex), 0);
    EXPECT(pthread_mutex_destroy(mutex), EBUSY);
    EXPECT(pthread_mutex_trylock(mutex), recursive ? 0 : EBUSY);
    EXPECT(pthread_mutex_timedlock(mutex, IN_MS(CLOCK_REALTIME, 1)), relock);
    EXPECT(pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, IN_MS(CLOCK_MONOTONIC, 1)), relock);
    if (recursive || checking) {
        EXPECT(pthread_mutex_lock(mutex), relock);
        EXPECT(unlock_elsewhere(mutex), EPERM);
    }
    for (int depth = recursive ? 5 : 1; depth > 0; depth--) {
        EXPECT(try_elsewhere(mutex), EBUSY);
        EXPECT(pthread_mutex_unlock(mutex), 0);
    }
    if (recursive || checking) EXPECT(pthread_mutex_unlock(mutex), EPERM);
    EXPECT(try_elsewhere(mutex), 0);
    contend(mutex);
    EXPECT(pthread_mutex_destroy(mutex), 0);
}

CASE(static_initialisers_give_their_kind) {
    check_kind(&(pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_NORMAL);
    check_kind(&(pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP, PTHREAD_MUTEX_RECURSIVE);
    check_kind(&(pthread_mutex_t)PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP, PTHREAD_MUTEX_ERRORCHECK);
    check_kind(&(pthread_mutex_t)PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP, PTHREAD_MUTEX_ADAPTIVE_NP);
}

CASE(attributes_give_their_kind_to_reused_memory) {
    pthread_mutex_t mutex;
    for (int i = 0; i < KINDS; i++) {
        if (kinds[i].attributes & (ROBUST | INHERIT)) continue; /* these differ in their error codes */
        init_mutex(&mutex, kinds[i].attributes);
        check_kind(&mutex, kinds[i].attributes & TYPE_BITS);
    }
    EXPECT(pthread_mutex_init(&mutex, NULL), 0);
    check_kind(&mutex, PTHREAD_MUTEX_NORMAL);
}

CASE(every_kind_excludes) {
    for (int i = 0; i < KINDS; i++) {
        pthread_mutex_t mutex;
        printf(" %s\n", kinds[i].name);
        init_mutex(&mutex, kinds[i].attributes);
        contend(&mutex);
        EXPECT(pthread_mutex_destroy(&mutex), 0);
    }
}

CASE(lock_taken_before_the_first_thread_wakes_its_sleeper) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    struct thread thread;
    EXPECT(pthread_mutex_lock(&mutex), 0);
    start(&thread, pass_through, &mutex);
    await_sleep(thread.id);
    EXPECT(pthread_mutex_unlock(&mutex), 0);
    join(&thread);
}

/* Undefined in POSIX, but glibc allows it and programs rely on that. */
CASE(normal_mutex_may_be_unlocked_by_another_thread) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    OK(pthread_mutex_lock(&mutex));
    EXPECT(unlock_elsewhere(&mutex), 0);
    EXPECT(pthread_mutex_trylock(&mutex), 0);
}

CASE(plain_mutex_refuses_robust_and_ceiling_calls) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    int ceiling;
    OK(pthread_mutex_lock(&mutex));
    EXPECT(pthread_mutex_consistent(&mutex), EINVAL);
    EXPECT(pthread_mutex_getprioceiling(&mutex, &ceiling), EINVAL);
    EXPECT(pthread_mutex_setprioceiling(&mutex, 1, &ceiling), EINVAL);
    EXPECT(pthread_mutex_unlock(&mutex), 0);
}

CASE(ceiling_mutex_keeps_its_ceiling) {
    pthread_mutexattr_t attr;
    pthread_mutex_t mutex;
    int ceiling;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_setprotocol(&attr, PTHREAD_PRIO_PROTECT));
    OK(pthread_mutexattr_setprioceiling(&attr, 7));
    EXPECT(pthread_mutex_init(&mutex, &attr), 0);
    EXPECT(pthread_mutex_getprioceiling(&mutex, &ceiling), 0);
    EXPECT(ceiling, 7);
    EXPECT(pthread_mutex_destroy(&mutex), 0);
}

static void *exit_holding(void *mutex) {
    OK(pthread_mutex_lock(mutex));
    return NULL;
}

static void abandon(pthread_mutex_t *mutex) {
    struct thread thread;
    start(&thread, exit_holding, mutex);
    join(&thread);
}

CASE(robust_mutex_reports_a_dead_owner) {
    pthread_mutex_t mutex;
    init_mutex(&mutex, ROBUST);
    abandon(&mutex);
    EXPECT(pthread_mutex_lock(&mutex), EOWNERDEAD);
    EXPECT(pthread_mutex_consistent(&mutex), 0);
    EXPECT(pthread_mutex_unlock(&mutex), 0);
    abandon(&mutex);
    EXPECT(pthread_mutex_trylock(&mutex), EOWNERDEAD);
    EXPECT(pthread_mutex_unlock(&mutex), 0);
    EXPECT(pthread_mutex_lock(&mutex), ENOTRECOVERABLE);
}

CASE(new_threads_do_not_inherit_a_dead_threads_recursive_mutex) {
    pthread_mutex_t mutex = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    abandon(&mutex);
    for (int i = 0; i < 20; i++) REQUIRE(try_elsewhere(&mutex), EBUSY);
    EXPECT(unlock_elsewhere(&mutex), EPERM);
}
