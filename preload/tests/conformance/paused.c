/* A waiter that is paused in a signal handler, as a collector pauses threads, holds nobody up.
 * Nor does one that is cancelled asynchronously. The rwlock is an exception: glibc does hand it to
 * such a thread. */
#include "suite.h"

#include <semaphore.h>
#include <string.h>

static atomic_bool paused, may_resume;

static void stay_paused(int signal) {
    (void)signal;
    int saved = errno;
    paused = true;
    UNTIL(may_resume);
    paused = false;
    errno = saved;
}

void pause_thread(struct thread *thread) {
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = stay_paused}, NULL));
    may_resume = false;
    OK(pthread_kill(thread->handle, SIGUSR1));
    UNTIL(paused);
}

void resume_thread(void) {
    may_resume = true;
    UNTIL(!paused);
}

struct lock {
    int (*take)(void), (*try_take)(void), (*release)(void);
};

static void *pass(void *argument) {
    const struct lock *lock = argument;
    OK(lock->take());
    OK(lock->release());
    return NULL;
}

static void start_sleeper(struct thread *thread, struct lock *lock) {
    start(thread, pass, lock);
    await_sleep(thread->id);
}

/* Overtakes a waiter that has slept for long, so that it marks the lock. */
static void starve(struct thread *waiter, struct lock *owner) {
    usleep(5000);
    pause_thread(waiter);
    OK(owner->release());
    OK(owner->try_take());
    resume_thread();
    await_sleep(waiter->id);
}

static void holds_nobody_up(struct lock *lock) {
    enum { RELOCK, TRY, SLEEPER, CHILD };
    for (int starves = 0; starves < 2; starves++) {
        for (int next = RELOCK; next <= CHILD; next++) {
            struct thread first, second;
            OK(lock->take());
            start_sleeper(&first, lock);
            if (starves) starve(&first, lock);
            if (next == SLEEPER) start_sleeper(&second, lock);
            pause_thread(&first);
            OK(lock->release());
            if (next == SLEEPER) join(&second);
            if (next == CHILD) {
                pid_t child = fork();
                if (child == 0) _exit(lock->try_take() || lock->release() || lock->take());
                OK(status_of(child));
            }
            OK(next == TRY ? lock->try_take() : lock->take());
            OK(lock->release());
            resume_thread();
            join(&first);
        }
    }
}

/* The queue lock promises the order of arrival, and so does wait for a paused thread. */
static bool keeps_order(void) {
    const char *lock = getenv("FUTEXKIT_LOCK");
    return lock && strcmp(lock, "queue") == 0;
}

static pthread_mutex_t mutex;
static int lock_mutex(void) { return pthread_mutex_lock(&mutex); }
static int try_mutex(void) { return pthread_mutex_trylock(&mutex); }
static int unlock_mutex(void) { return pthread_mutex_unlock(&mutex); }

CASE(paused_waiter_does_not_hold_up_a_barging_mutex) {
    struct lock lock = {lock_mutex, try_mutex, unlock_mutex};
    const int types[] = {PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK};
    for (size_t i = 0; i < COUNT(types) && !keeps_order(); i++) {
        init_mutex(&mutex, types[i]);
        holds_nobody_up(&lock);
        OK(pthread_mutex_destroy(&mutex));
    }
}

static sem_t sem;
static int try_sem(void) { return sem_trywait(&sem); }
static int post_sem(void) { return sem_post(&sem); }

static int wait_sem(void) {
    while (sem_wait(&sem) != 0) REQUIRE(errno, EINTR);
    return 0;
}

CASE(paused_waiter_does_not_hold_up_a_semaphore) {
    struct lock lock = {wait_sem, try_sem, post_sem};
    OK(sem_init(&sem, 0, 1));
    holds_nobody_up(&lock);
}

CASE(paused_waiter_does_not_hold_up_a_broadcast) {
    enum { WAITERS = 4 };
    for (int place = 0; place < WAITERS; place++) {
        struct gate gate;
        struct waiter waiters[WAITERS];
        init_gate(&gate, PTHREAD_MUTEX_NORMAL, false);
        for (int i = 0; i < WAITERS; i++) start_waiter(&waiters[i], &gate, UNTIMED);
        pause_thread(&waiters[place].thread);
        give_tickets(&gate, WAITERS, pthread_cond_broadcast);
        for (int i = 0; i < WAITERS; i++)
            if (i != place) join(&waiters[i].thread);
        resume_thread();
        join(&waiters[place].thread);
    }
}

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static int lock_to_read(void) { return pthread_rwlock_rdlock(&rwlock); }
static int lock_to_write(void) { return pthread_rwlock_wrlock(&rwlock); }
static int unlock_rwlock(void) { return pthread_rwlock_unlock(&rwlock); }
static struct lock reading = {lock_to_read, NULL, unlock_rwlock}, writing = {lock_to_write, NULL, unlock_rwlock};

CASE(paused_rwlock_waiter_holds_up_neither_the_unlock_nor_other_readers) {
    for (int writes = 0; writes < 2; writes++) {
        struct thread thread;
        OK(lock_to_write());
        start_sleeper(&thread, writes ? &writing : &reading);
        pause_thread(&thread);
        OK(unlock_rwlock());
        if (!writes) pass(&reading);
        resume_thread();
        join(&thread);
        EXPECT(pthread_rwlock_trywrlock(&rwlock), 0);
        OK(unlock_rwlock());
    }
}

static void *pass_cancellably(void *lock) {
    OK(pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL));
    return pass(lock);
}

/* Cancels one of two threads that wait for a lock of this one's, and then lets it go. */
static void cancel_first_waiter(struct lock *lock) {
    struct thread first, second;
    start(&first, pass_cancellably, lock);
    await_sleep(first.id);
    start_sleeper(&second, lock);
    usleep(5000); /* long enough for a fair lock to owe it a turn */
    OK(pthread_cancel(first.handle));
    REQUIRE(join(&first) == PTHREAD_CANCELED, true);
    OK(lock->release());
    join(&second);
    pass(lock);
}

CASE(asynchronously_cancelled_waiter_leaves_a_mutex_free) {
    if (!needs_glibcs_format()) return;
    const int types[] = {PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK};
    for (size_t i = 0; i < COUNT(types); i++) {
        init_mutex(&mutex, types[i]);
        OK(lock_mutex());
        cancel_first_waiter(&(struct lock){lock_mutex, try_mutex, unlock_mutex});
        OK(pthread_mutex_destroy(&mutex));
    }
}

CASE(asynchronously_cancelled_reader_does_not_hold_up_other_readers) {
    OK(lock_to_write());
    cancel_first_waiter(&reading);
    EXPECT(pthread_rwlock_tryrdlock(&rwlock), 0);
}
