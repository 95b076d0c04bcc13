/* sem_t. */
#include "suite.h"

#include <fcntl.h>
#include <semaphore.h>

static sem_t sem, reply;

static int error_of(int result) { return result == 0 ? 0 : errno; }

static int value(sem_t *of) {
    int count;
    OK(sem_getvalue(of, &count));
    return count;
}

static int take(enum form form) {
    switch (form) {
    case UNTIMED: return error_of(sem_wait(&sem));
    case TIMED: return error_of(sem_timedwait(&sem, IN_MS(CLOCK_REALTIME, NEVER_MS)));
    default: return error_of(sem_clockwait(&sem, CLOCK_MONOTONIC, IN_MS(CLOCK_MONOTONIC, NEVER_MS)));
    }
}

static void *taker(void *form) { return (void *)(long)take((long)form); }

static void start_sleeper(struct thread *thread, long form) {
    start(thread, taker, (void *)form);
    await_sleep(thread->id);
}

CASE(semaphore_counts) {
    OK(sem_init(&sem, 0, FORMS));
    for (long form = 0; form < FORMS; form++) EXPECT(take(form), 0);
    EXPECT(error_of(sem_trywait(&sem)), EAGAIN);
    for (long form = 0; form < FORMS; form++) {
        struct thread thread;
        start_sleeper(&thread, form);
        EXPECT(value(&sem), 0);
        OK(sem_post(&sem));
        EXPECT((long)join(&thread), 0);
        EXPECT(value(&sem), 0);
    }
    OK(sem_init(&reply, 0, INT32_MAX));
    EXPECT(error_of(sem_post(&reply)), EOVERFLOW);
}

CASE(semaphore_keeps_deadlines_and_refuses_bad_ones) {
    OK(sem_init(&sem, 0, 0));
    const struct timespec *end = IN_MS(CLOCK_REALTIME, 20);
    EXPECT(error_of(sem_timedwait(&sem, end)), ETIMEDOUT);
    EXPECT(reached(CLOCK_REALTIME, end), true);
    end = IN_MS(CLOCK_MONOTONIC, 20);
    EXPECT(error_of(sem_clockwait(&sem, CLOCK_MONOTONIC, end)), ETIMEDOUT);
    EXPECT(reached(CLOCK_MONOTONIC, end), true);
    EXPECT(error_of(sem_timedwait(&sem, &(struct timespec){-1, 0})), ETIMEDOUT);
    for (int count = 0; count < 2; count++) {
        EXPECT(error_of(sem_timedwait(&sem, &(struct timespec){0, -1})), EINVAL);
        EXPECT(error_of(sem_clockwait(&sem, CLOCK_BOOTTIME, end)), EINVAL);
        OK(sem_post(&sem));
    }
    EXPECT(error_of(sem_timedwait(&sem, &(struct timespec){0, 0})), 0);
}

static atomic_int handled;
static void count_signal(int number __attribute__((unused))) { handled++; }

CASE(signal_interrupts_a_semaphore_wait_unless_it_restarts) {
    struct thread thread;
    OK(sem_init(&sem, 0, 0));
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_signal}, NULL));
    for (long form = 0; form < FORMS; form++) {
        start_sleeper(&thread, form);
        OK(pthread_kill(thread.handle, SIGUSR1));
        EXPECT((long)join(&thread), EINTR);
    }
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_signal, .sa_flags = SA_RESTART}, NULL));
    start_sleeper(&thread, UNTIMED);
    OK(pthread_kill(thread.handle, SIGUSR1));
    UNTIL(handled == FORMS + 1);
    OK(sem_post(&sem));
    EXPECT((long)join(&thread), 0);
}

static void post_in_handler(int number __attribute__((unused))) {
    handled++;
    if (sem_post(&sem) != 0) abort();
}

/* The timer is so short that the signal finds the waiter at any step. */
CASE(signal_handler_may_post_to_the_wait_that_it_interrupts) {
    timer_t timer;
    OK(sem_init(&sem, 0, 0));
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = post_in_handler, .sa_flags = SA_RESTART}, NULL));
    OK(timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1}, &timer));
    for (int i = 1; i <= 500; i++) {
        OK(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = i * 100}, NULL));
        OK(take(UNTIMED));
        REQUIRE(handled, i);
    }
    EXPECT(value(&sem), 0);
    OK(timer_delete(timer));
}

static void *take_when_cancelled(void *form) {
    OK(pthread_cancel(pthread_self()));
    return taker(form);
}

CASE(semaphore_wait_is_a_cancellation_point) {
    struct thread thread;
    OK(sem_init(&sem, 0, 0));
    for (long form = 0; form < FORMS; form++) {
        start_sleeper(&thread, form);
        OK(pthread_cancel(thread.handle));
        EXPECT(join(&thread) == PTHREAD_CANCELED, true);
        start(&thread, take_when_cancelled, (void *)form);
        EXPECT(join(&thread) == PTHREAD_CANCELED, true);
    }
    OK(sem_post(&sem));
    start(&thread, take_when_cancelled, (void *)UNTIMED);
    EXPECT(join(&thread) == PTHREAD_CANCELED, true);
    EXPECT(value(&sem), 1);
}

static struct timespec *unreadable;

static void cancel_self(int number __attribute__((unused))) {
    OK(mprotect(unreadable, sizeof *unreadable, PROT_READ));
    OK(pthread_cancel(pthread_self()));
}

static void *take_until_cancelled(void *nothing) {
    OK(pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL));
    sem_timedwait(&sem, unreadable);
    return nothing;
}

/* POSIX does not promise it, but glibc allows it. A fault on the deadline places the cancellation
 * inside the call, before any sleep. */
CASE(semaphore_wait_may_be_cancelled_asynchronously) {
    struct thread thread;
    OK(sem_init(&sem, 0, 0));
    unreadable = mmap(NULL, sizeof *unreadable, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    set_deadline(unreadable, CLOCK_REALTIME, NEVER_MS);
    OK(mprotect(unreadable, sizeof *unreadable, PROT_NONE));
    OK(sigaction(SIGSEGV, &(struct sigaction){.sa_handler = cancel_self}, NULL));
    start(&thread, take_until_cancelled, NULL);
    EXPECT(join(&thread) == PTHREAD_CANCELED, true);
}

enum { TURNS = 300 };
static sem_t *fleeting;

static void *post_to_each(void *nothing) {
    for (int i = 0; i < TURNS; i++) {
        OK(sem_wait(&reply));
        OK(sem_post(fleeting));
    }
    return nothing;
}

CASE(semaphore_may_be_unmapped_once_its_wait_returns) {
    struct thread thread;
    OK(sem_init(&reply, 0, 0));
    start(&thread, post_to_each, NULL);
    for (int i = 0; i < TURNS; i++) {
        fleeting = mmap(NULL, sizeof(sem_t), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        OK(sem_init(fleeting, 0, 0));
        OK(sem_post(&reply));
        OK(sem_wait(fleeting));
        REQUIRE(value(fleeting), 0);
        OK(sem_destroy(fleeting));
        OK(munmap(fleeting, sizeof(sem_t)));
    }
    join(&thread);
}

enum { PAGE_FD = 100 };
struct page {
    char name[64];
    sem_t unnamed;
    pthread_rwlock_t rwlock;
    pthread_barrier_t barrier;
    int count;
};

static struct page *map_shared_page(void) {
    struct page *page = mmap(NULL, sizeof *page, PROT_READ | PROT_WRITE, MAP_SHARED, PAGE_FD, 0);
    REQUIRE(page != MAP_FAILED, true);
    return page;
}

static void take_turns(struct page *page, sem_t *mine, sem_t *theirs) {
    for (int i = 1; i <= TURNS; i++) {
        OK(sem_post(theirs));
        OK(sem_wait(mine));
        OK(pthread_rwlock_wrlock(&page->rwlock));
        page->count++;
        OK(pthread_rwlock_unlock(&page->rwlock));
        REQUIRE(pthread_barrier_wait(&page->barrier) <= 0, true);
        OK(pthread_rwlock_rdlock(&page->rwlock));
        REQUIRE(page->count, 2 * i);
        OK(pthread_rwlock_unlock(&page->rwlock));
    }
}

ROLE(plain_semaphore_peer) {
    struct page *page = map_shared_page();
    sem_t *named = sem_open(page->name, 0);
    OK(sem_unlink(page->name));
    take_turns(page, named, &page->unnamed);
    OK(sem_close(named));
}

CASE(shared_semaphores_rwlock_and_barrier_work_with_a_peer_that_is_not_preloaded) {
    pthread_rwlockattr_t rwlock;
    pthread_barrierattr_t barrier;
    REQUIRE(dup2(memfd_create("page", 0), PAGE_FD), PAGE_FD);
    OK(ftruncate(PAGE_FD, sizeof(struct page)));
    struct page *page = map_shared_page();
    snprintf(page->name, sizeof page->name, "/futexkit-conformance-%d", getpid());
    sem_t *named = sem_open(page->name, O_CREAT | O_EXCL, 0600, 0);
    REQUIRE(named != SEM_FAILED, true);
    OK(sem_init(&page->unnamed, true, 0));
    OK(pthread_rwlockattr_init(&rwlock));
    OK(pthread_rwlockattr_setpshared(&rwlock, PTHREAD_PROCESS_SHARED));
    OK(pthread_rwlock_init(&page->rwlock, &rwlock));
    /* A private barrier that was here leaves no trace. */
    OK(pthread_barrier_init(&page->barrier, NULL, 2));
    OK(pthread_barrier_destroy(&page->barrier));
    OK(pthread_barrierattr_init(&barrier));
    OK(pthread_barrierattr_setpshared(&barrier, PTHREAD_PROCESS_SHARED));
    OK(pthread_barrier_init(&page->barrier, &barrier, 2));
    OK(unsetenv("LD_PRELOAD"));
    pid_t peer = fork();
    if (peer == 0) become("plain_semaphore_peer");
    take_turns(page, &page->unnamed, named);
    EXPECT(status_of(peer), 0);
    EXPECT(pthread_barrier_destroy(&page->barrier), 0);
    OK(sem_close(named));
}
