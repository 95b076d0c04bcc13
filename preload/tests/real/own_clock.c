/* Replaces clock_gettime, as libfaketime does, and prints how often a wait called it. A
 * replacement may lock a mutex or tell another time, so the answer must be zero. */
#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

static int calls;

int clock_gettime(clockid_t clock, struct timespec *time) {
    calls++;
    return syscall(SYS_clock_gettime, clock, time);
}

int main(void) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    struct timespec deadline;
    syscall(SYS_clock_gettime, CLOCK_REALTIME, &deadline);
    pthread_mutex_lock(&mutex);
    if (pthread_cond_timedwait(&never, &mutex, &deadline) != ETIMEDOUT) return 1;
    if (pthread_mutex_timedlock(&mutex, &deadline) != ETIMEDOUT) return 1;
    printf("%d\n", calls);
}
