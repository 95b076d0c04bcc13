#define _GNU_SOURCE
#include <futexkit.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "check.h"

/* Programs already built depend on these. */
_Static_assert(sizeof(futexkit_mutex_t) == 32 && sizeof(futexkit_cond_t) == 32, "size");
_Static_assert(sizeof(futexkit_rwlock_t) == 32 && sizeof(futexkit_thread_t) == 32, "size");
_Static_assert(sizeof(futexkit_sem_t) == 48, "size");

enum { THREADS = 4, INCREMENTS = 20000, ROUNDS = 150, PAGE = 4096 };
static const struct timespec never = {.tv_sec = sizeof(time_t) == 8 ? INT64_MAX : INT32_MAX};

static struct timespec in(clockid_t clock, long microseconds) {
    struct timespec time;
    CHECK(clock_gettime(clock, &time) == 0);
    time.tv_nsec += microseconds * 1000;
    time.tv_sec += time.tv_nsec / 1000000000;
    time.tv_nsec %= 1000000000;
    return time;
}

static int passed(clockid_t clock, struct timespec time) {
    struct timespec now = in(clock, 0);
    return now.tv_sec > time.tv_sec || (now.tv_sec == time.tv_sec && now.tv_nsec >= time.tv_nsec);
}

/* A call that cannot succeed times out on both clocks, not early, and refuses bad deadlines. */
#define TIMES_OUT(function, ...)                                                            \
    for (clockid_t clock = CLOCK_REALTIME; clock <= CLOCK_MONOTONIC; clock++) {             \
        struct timespec soon = in(clock, 2000), negative = {-5, 0};                         \
        struct timespec low = {0, -1}, high = {0, 1000000000};                              \
        GIVES(ETIMEDOUT, function(__VA_ARGS__ clock, &soon));                               \
        CHECK(passed(clock, soon));                                                         \
        GIVES(ETIMEDOUT, function(__VA_ARGS__ clock, &negative));                           \
        GIVES(EINVAL, function(__VA_ARGS__ clock, &low));                                   \
        GIVES(EINVAL, function(__VA_ARGS__ clock, &high));                                  \
        GIVES(EINVAL, function(__VA_ARGS__ clock, NULL));                                   \
        GIVES(EINVAL, function(__VA_ARGS__ CLOCK_THREAD_CPUTIME_ID, &soon));                \
    }

static pthread_t spawn(void *(*body)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, body, argument) == 0);
    return thread;
}

static void join(pthread_t *threads, int count) {
    while (count--) CHECK(pthread_join(threads[count], NULL) == 0);
}

static void *new_page(void) {
    void *page = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(page != MAP_FAILED);
    return page;
}

/* Stands for free: a later access crashes, and the address is not given out again. */
static void forbid(void *page) { CHECK(mprotect(page, PAGE, PROT_NONE) == 0); }

static void bad_pointers_give_einval(void *bad) {
    futexkit_mutex_t mutex = FUTEXKIT_MUTEX_INITIALIZER;
    futexkit_cond_t cond = FUTEXKIT_COND_INITIALIZER;
    futexkit_sem_t sem = FUTEXKIT_SEM_INITIALIZER;
    unsigned value;
    const int results[] = {
        futexkit_mutex_init(bad, 0), futexkit_mutex_destroy(bad), futexkit_mutex_lock(bad),
        futexkit_mutex_trylock(bad), futexkit_mutex_unlock(bad),
        futexkit_mutex_clocklock(bad, CLOCK_MONOTONIC, &never),
        futexkit_cond_init(bad), futexkit_cond_destroy(bad), futexkit_cond_signal(bad),
        futexkit_cond_broadcast(bad), futexkit_cond_wait(bad, &mutex), futexkit_cond_wait(&cond, bad),
        futexkit_rwlock_init(bad), futexkit_rwlock_destroy(bad), futexkit_rwlock_rdlock(bad),
        futexkit_rwlock_tryrdlock(bad), futexkit_rwlock_rdunlock(bad), futexkit_rwlock_wrlock(bad),
        futexkit_rwlock_trywrlock(bad), futexkit_rwlock_wrunlock(bad),
        futexkit_sem_init(bad, 0), futexkit_sem_destroy(bad), futexkit_sem_wait(bad),
        futexkit_sem_trywait(bad), futexkit_sem_post(bad), futexkit_sem_getvalue(bad, &value),
        futexkit_sem_getvalue(&sem, bad), futexkit_thread_init(bad), futexkit_thread_destroy(bad),
        futexkit_unpark(bad), futexkit_clockpark(CLOCK_MONOTONIC, bad),
    };
    for (size_t i = 0; i < sizeof results / sizeof *results; i++) CHECK(results[i] == EINVAL);
}

static void mutex_and_cond_report_their_state(int kind) {
    futexkit_mutex_t mutex = FUTEXKIT_MUTEX_KIND_INITIALIZER(kind);
    futexkit_cond_t cond;
    memset(&cond, 0xff, sizeof cond);
    OK(futexkit_cond_init(&cond));
    GIVES(EINVAL, futexkit_mutex_init(&mutex, 3));
    GIVES(EPERM, futexkit_cond_wait(&cond, &mutex));
    OK(futexkit_mutex_clocklock(&mutex, CLOCK_MONOTONIC, &(struct timespec){0}));
    TIMES_OUT(futexkit_mutex_clocklock, &mutex, )
    TIMES_OUT(futexkit_cond_clockwait, &cond, &mutex, )
    GIVES(EBUSY, futexkit_mutex_trylock(&mutex));
    GIVES(EBUSY, futexkit_mutex_destroy(&mutex));
    OK(futexkit_mutex_unlock(&mutex));
    OK(futexkit_mutex_destroy(&mutex));
    memset(&mutex, 0xff, sizeof mutex);
    GIVES(EINVAL, futexkit_mutex_lock(&mutex));
}

static futexkit_mutex_t mutex;
static futexkit_rwlock_t rwlock = FUTEXKIT_RWLOCK_INITIALIZER;
static futexkit_sem_t sem;
static long under_mutex, under_rwlock, under_sem;

static void *count(void *unused) {
    for (int i = 0; i < INCREMENTS; i++) {
        OK(i % 2 ? futexkit_mutex_lock(&mutex) : futexkit_mutex_clocklock(&mutex, CLOCK_REALTIME, &never));
        under_mutex++;
        OK(futexkit_mutex_unlock(&mutex));
        OK(futexkit_rwlock_wrlock(&rwlock));
        under_rwlock++;
        OK(futexkit_rwlock_wrunlock(&rwlock));
        OK(futexkit_sem_wait(&sem));
        under_sem++;
        OK(futexkit_sem_post(&sem));
    }
    return unused;
}

static void locks_exclude(int kind) {
    pthread_t threads[THREADS];
    OK(futexkit_mutex_init(&mutex, kind));
    OK(futexkit_sem_init(&sem, 1));
    under_mutex = under_rwlock = under_sem = 0;
    for (int i = 0; i < THREADS; i++) threads[i] = spawn(count, NULL);
    join(threads, THREADS);
    CHECK(under_mutex == THREADS * INCREMENTS && under_rwlock == under_mutex && under_sem == under_mutex);
}

struct counted {
    futexkit_mutex_t mutex;
    int users;
};

static void *leave(void *page) {
    struct counted *object = page;
    OK(futexkit_mutex_lock(&object->mutex));
    int last = --object->users == 0;
    sched_yield();
    OK(futexkit_mutex_unlock(&object->mutex));
    if (last) {
        OK(futexkit_mutex_destroy(&object->mutex));
        forbid(object);
    }
    return NULL;
}

static void mutex_may_be_freed_right_after_unlock(int kind) {
    for (int round = 0; round < ROUNDS; round++) {
        pthread_t threads[THREADS];
        struct counted *object = new_page();
        OK(futexkit_mutex_init(&object->mutex, kind));
        OK(futexkit_mutex_lock(&object->mutex));
        object->users = THREADS;
        for (int i = 0; i < THREADS; i++) threads[i] = spawn(leave, object);
        OK(futexkit_mutex_unlock(&object->mutex));
        join(threads, THREADS);
        CHECK(munmap(object, PAGE) == 0);
    }
}

/* Under `mutex`. `doomed` is null once it is destroyed. */
static futexkit_cond_t *doomed, arrival;
static int arrived;

static void *wait_on_doomed(void *timed) {
    OK(futexkit_mutex_lock(&mutex));
    arrived++;
    OK(futexkit_cond_signal(&arrival));
    for (long i = 0; doomed; i++) {
        struct timespec soon = in(CLOCK_MONOTONIC, i % 4 * 10);
        int error = timed ? futexkit_cond_clockwait(doomed, &mutex, CLOCK_MONOTONIC, &soon)
                          : futexkit_cond_wait(doomed, &mutex);
        CHECK(error == 0 || (timed && error == ETIMEDOUT));
    }
    OK(futexkit_mutex_unlock(&mutex));
    return NULL;
}

static void cond_may_be_freed_right_after_broadcast(int kind) {
    OK(futexkit_mutex_init(&mutex, kind));
    for (int round = 0; round < ROUNDS; round++) {
        pthread_t threads[THREADS];
        futexkit_cond_t *cond = doomed = new_page();
        arrived = 0;
        for (int i = 0; i < THREADS; i++) threads[i] = spawn(wait_on_doomed, i ? cond : NULL);
        OK(futexkit_mutex_lock(&mutex));
        while (arrived < THREADS) OK(futexkit_cond_wait(&arrival, &mutex));
        GIVES(EBUSY, futexkit_cond_destroy(cond));
        doomed = NULL;
        OK(futexkit_cond_broadcast(cond));
        OK(futexkit_cond_destroy(cond));
        forbid(cond);
        OK(futexkit_mutex_unlock(&mutex));
        join(threads, THREADS);
        CHECK(munmap(cond, PAGE) == 0);
    }
}

static atomic_int stalled;

static void stall(int signal) {
    (void)signal;
    stalled = 1;
    while (stalled == 1) sched_yield();
    /* Lets a destroy that does not wait get ahead. A correct one passes however long this is. */
    nanosleep(&(struct timespec){0, 20000000}, NULL);
}

static void *time_out_on_doomed(void *unused) {
    OK(futexkit_mutex_lock(&mutex));
    arrived = 1;
    OK(futexkit_cond_signal(&arrival));
    while (doomed) {
        struct timespec soon = in(CLOCK_MONOTONIC, 20000);
        futexkit_cond_clockwait(doomed, &mutex, CLOCK_MONOTONIC, &soon);
    }
    OK(futexkit_mutex_unlock(&mutex));
    return unused;
}

/* A page fault stops the waiter between its timeout and its last access. A second is fatal. */
static void destroy_waits_for_a_waiter_that_is_timing_out(void) {
    futexkit_cond_t *cond = doomed = new_page();
    struct sigaction once = {.sa_handler = stall, .sa_flags = SA_RESETHAND};
    CHECK(sigaction(SIGSEGV, &once, NULL) == 0);
    arrived = 0;
    OK(futexkit_mutex_lock(&mutex));
    pthread_t thread = spawn(time_out_on_doomed, NULL);
    while (!arrived) OK(futexkit_cond_wait(&arrival, &mutex));
    forbid(cond);
    OK(futexkit_mutex_unlock(&mutex));
    while (!stalled) sched_yield();
    CHECK(mprotect(cond, PAGE, PROT_READ | PROT_WRITE) == 0);
    stalled = 2;
    OK(futexkit_mutex_lock(&mutex));
    doomed = NULL;
    OK(futexkit_cond_broadcast(cond));
    OK(futexkit_cond_destroy(cond));
    forbid(cond);
    OK(futexkit_mutex_unlock(&mutex));
    join(&thread, 1);
}

static void rwlock_admits_readers_or_one_writer(void) {
    OK(futexkit_rwlock_init(&rwlock));
    OK(futexkit_rwlock_rdlock(&rwlock));
    OK(futexkit_rwlock_tryrdlock(&rwlock));
    GIVES(EBUSY, futexkit_rwlock_trywrlock(&rwlock));
    GIVES(EBUSY, futexkit_rwlock_destroy(&rwlock));
    TIMES_OUT(futexkit_rwlock_clockwrlock, &rwlock, )
    OK(futexkit_rwlock_rdunlock(&rwlock));
    OK(futexkit_rwlock_rdunlock(&rwlock));
    OK(futexkit_rwlock_trywrlock(&rwlock));
    GIVES(EBUSY, futexkit_rwlock_tryrdlock(&rwlock));
    GIVES(EBUSY, futexkit_rwlock_destroy(&rwlock));
    TIMES_OUT(futexkit_rwlock_clockrdlock, &rwlock, )
    OK(futexkit_rwlock_wrunlock(&rwlock));
    OK(futexkit_rwlock_destroy(&rwlock));
}

static void sem_counts_from_zero_to_its_limit(void) {
    futexkit_sem_t sem = FUTEXKIT_SEM_INITIALIZER;
    unsigned value;
    GIVES(EAGAIN, futexkit_sem_trywait(&sem));
    TIMES_OUT(futexkit_sem_clockwait, &sem, )
    GIVES(EINVAL, futexkit_sem_init(&sem, FUTEXKIT_SEM_VALUE_MAX + 1u));
    OK(futexkit_sem_init(&sem, FUTEXKIT_SEM_VALUE_MAX));
    GIVES(EOVERFLOW, futexkit_sem_post(&sem));
    OK(futexkit_sem_trywait(&sem));
    OK(futexkit_sem_getvalue(&sem, &value));
    CHECK(value == FUTEXKIT_SEM_VALUE_MAX - 1);
    OK(futexkit_sem_destroy(&sem));
}

static void *announce_and_park(void *handle) {
    OK(futexkit_thread_init(handle));
    OK(futexkit_setpark());
    OK(futexkit_sem_post(&sem));
    OK(futexkit_park());
    return NULL;
}

static void only_an_announced_unpark_is_delivered(void) {
    futexkit_thread_t handle = {{0}};
    GIVES(EINVAL, futexkit_unpark(&handle));
    OK(futexkit_sem_init(&sem, 0));
    pthread_t thread = spawn(announce_and_park, &handle);
    OK(futexkit_sem_wait(&sem));
    OK(futexkit_unpark(&handle));
    join(&thread, 1);
    GIVES(EAGAIN, futexkit_unpark(&handle));
    OK(futexkit_thread_destroy(&handle));
    GIVES(EINVAL, futexkit_unpark(&handle));
    TIMES_OUT(futexkit_clockpark, )
}

struct waiter {
    pthread_t thread;
    atomic_int id;
};
static atomic_int paused, may_resume;

static void stay_paused(int signal) {
    int saved = errno;
    for (paused = signal; !may_resume;) usleep(100);
    paused = 0;
    errno = saved;
}

static void *pass_through(void *waiter) {
    ((struct waiter *)waiter)->id = gettid();
    OK(futexkit_mutex_lock(&mutex));
    OK(futexkit_mutex_unlock(&mutex));
    return NULL;
}

static void await_sleep(struct waiter *waiter) {
    for (char path[64], line[512];; usleep(100)) {
        snprintf(path, sizeof path, "/proc/self/task/%d/stat", waiter->id);
        FILE *file = fopen(path, "r");
        CHECK(file && fgets(line, sizeof line, file));
        fclose(file);
        if (strrchr(line, ')')[2] == 'S') return;
    }
}

static void start_sleeper(struct waiter *waiter) {
    waiter->id = 0;
    waiter->thread = spawn(pass_through, waiter);
    while (!waiter->id) usleep(100);
    await_sleep(waiter);
}

static void pause_waiter(struct waiter *waiter) {
    may_resume = 0;
    CHECK(pthread_kill(waiter->thread, SIGUSR1) == 0);
    while (!paused) usleep(100);
}

static void resume_waiter(void) {
    for (may_resume = 1; paused;) usleep(100);
}

/* A collector pauses threads like this. The queue lock keeps its order, and so does wait for them. */
static void paused_waiter_holds_nobody_up(int kind, int starves) {
    enum { RELOCK, TRY, SLEEPER };
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = stay_paused}, NULL) == 0);
    for (int next = RELOCK; next <= SLEEPER; next++) {
        struct waiter first, second;
        OK(futexkit_mutex_init(&mutex, kind));
        OK(futexkit_mutex_lock(&mutex));
        start_sleeper(&first);
        if (starves) {
            /* The signal makes it look again, now that its patience is over. */
            usleep(5000);
            pause_waiter(&first);
            resume_waiter();
            await_sleep(&first);
        }
        if (next == SLEEPER) start_sleeper(&second);
        pause_waiter(&first);
        OK(futexkit_mutex_unlock(&mutex));
        if (next == SLEEPER) join(&second.thread, 1);
        OK(next == TRY ? futexkit_mutex_trylock(&mutex) : futexkit_mutex_lock(&mutex));
        OK(futexkit_mutex_unlock(&mutex));
        resume_waiter();
        join(&first.thread, 1);
        OK(futexkit_mutex_destroy(&mutex));
    }
}

int main(void) {
    static uint64_t storage[16];
    bad_pointers_give_einval(NULL);
    bad_pointers_give_einval((char *)storage + 1);
    for (int kind = FUTEXKIT_MUTEX_TWO_PHASE; kind <= FUTEXKIT_MUTEX_QUEUE; kind++) {
        mutex_and_cond_report_their_state(kind);
        locks_exclude(kind);
        mutex_may_be_freed_right_after_unlock(kind);
        cond_may_be_freed_right_after_broadcast(kind);
        for (int starves = 0; starves < 2 && kind != FUTEXKIT_MUTEX_QUEUE; starves++)
            paused_waiter_holds_nobody_up(kind, starves);
    }
    destroy_waits_for_a_waiter_that_is_timing_out();
    rwlock_admits_readers_or_one_writer();
    sem_counts_from_zero_to_its_limit();
    only_an_announced_unpark_is_delivered();
    return 0;
}
