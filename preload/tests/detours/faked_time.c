/* Usage: faked_time DAYS. Under a wall clock that is so many days off, timed waits end, and not early. */
#include <assert.h>
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { DAY = 86400, WAIT_NS = 100000000, SECOND_NS = 1000000000 };

/* The kernel's own figure, which no library fakes. */
static double real_seconds(clockid_t clock) {
    struct timespec now;
    assert(syscall(SYS_clock_gettime, clock, &now) == 0);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static int wait_on_condvar(const struct timespec *end) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
    assert(pthread_mutex_lock(&mutex) == 0);
    return pthread_cond_timedwait(&cond, &mutex, end);
}

static int wait_on_semaphore(const struct timespec *end) {
    sem_t sem;
    assert(sem_init(&sem, 0, 0) == 0);
    return sem_timedwait(&sem, end) ? errno : 0;
}

static void times_out(int (*wait)(const struct timespec *)) {
    double start = real_seconds(CLOCK_MONOTONIC);
    struct timespec end;
    assert(clock_gettime(CLOCK_REALTIME, &end) == 0);
    end.tv_sec += (end.tv_nsec + WAIT_NS) / SECOND_NS;
    end.tv_nsec = (end.tv_nsec + WAIT_NS) % SECOND_NS;
    assert(wait(&end) == ETIMEDOUT);
    /* libfaketime's conversions are not exact. */
    assert(real_seconds(CLOCK_MONOTONIC) - start > 0.9 * WAIT_NS / SECOND_NS);
}

int main(int argc, char **argv) {
    assert(argc == 2);
    assert(labs(time(NULL) - (long)real_seconds(CLOCK_REALTIME) - atol(argv[1]) * DAY) < DAY / 24);
    times_out(wait_on_condvar);
    times_out(wait_on_semaphore);
}
