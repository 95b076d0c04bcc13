/* Makes every kind of watched call on a painted stack, and fails if one takes more bytes than the
 * argument allows. Link with -z now, or the loader's own lookups would count. */
#define _GNU_SOURCE
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <threads.h>
#include <unistd.h>

enum { PAINTED = 32768, PAINT = 0xa5 };

#ifdef __x86_64__
#define STACK_POINTER "mov %%rsp, %0"
#else
#define STACK_POINTER "mov %0, sp"
#endif

#define MEASURE(call)                                                      \
    do {                                                                   \
        volatile unsigned char *top;                                       \
        __asm__ volatile(STACK_POINTER : "=r"(top));                       \
        int depth = PAINTED;                                               \
        for (int i = 1; i <= PAINTED; i++) top[-i] = PAINT;                \
        call;                                                              \
        while (depth && top[-depth] == PAINT) depth--;                     \
        static int deepest;                                                \
        if (depth > deepest)                                               \
            fprintf(stderr, "%d bytes: %s\n", deepest = depth, #call);     \
        if (depth > limit) failed = 1;                                     \
    } while (0)

static int limit;
static atomic_int failed, stop;
static pthread_mutex_t a, b, busy, twice, robust;
static pthread_rwlock_t rwlock, busy_rwlock;
static pthread_cond_t cond, ticks;
static pthread_barrier_t barrier;
static sem_t sem, posts;
static pthread_key_t key;

static struct timespec soon(long nanoseconds) {
    struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    time.tv_nsec += nanoseconds;
    return (struct timespec){time.tv_sec + time.tv_nsec / 1000000000, time.tv_nsec % 1000000000};
}

static void at_thread_exit(void *unused) {
    MEASURE(pthread_mutex_lock(&a));
    MEASURE(pthread_mutex_unlock(&a));
}

static void alone(void) {
    MEASURE(pthread_mutex_lock(&a));
    MEASURE(pthread_mutex_lock(&b));
    MEASURE(pthread_mutex_unlock(&a));
    /* A cycle, and then a misuse. */
    MEASURE(pthread_mutex_lock(&a));
    MEASURE(pthread_mutex_destroy(&a));
    MEASURE(pthread_mutex_unlock(&a));
    MEASURE(pthread_mutex_unlock(&b));
    MEASURE(pthread_mutex_destroy(&b));
    MEASURE(pthread_mutex_init(&b, NULL));
    MEASURE(pthread_mutex_trylock(&b));
    struct timespec end = soon(2000000);
    MEASURE(pthread_cond_timedwait(&cond, &b, &end));
    MEASURE(pthread_mutex_timedlock(&b, &end));
    MEASURE(pthread_mutex_unlock(&b));
    MEASURE(pthread_mutex_lock(&robust));
    MEASURE(pthread_cond_timedwait(&cond, &robust, &end));
    MEASURE(pthread_mutex_unlock(&robust));
    MEASURE(mtx_lock((mtx_t *)&b));
    MEASURE(cnd_timedwait((cnd_t *)&cond, (mtx_t *)&b, &end));
    MEASURE(mtx_unlock((mtx_t *)&b));
    MEASURE(pthread_cond_signal(&cond));
    MEASURE(pthread_cond_broadcast(&cond));
    MEASURE(pthread_cond_destroy(&cond));
    MEASURE(pthread_cond_init(&cond, NULL));
    MEASURE(pthread_rwlock_rdlock(&rwlock));
    MEASURE(pthread_rwlock_trywrlock(&rwlock));
    end = soon(2000000);
    MEASURE(pthread_rwlock_timedwrlock(&rwlock, &end));
    MEASURE(pthread_rwlock_unlock(&rwlock));
    MEASURE(sem_init(&sem, 0, 0));
    end = soon(2000000);
    MEASURE(sem_timedwait(&sem, &end));
    MEASURE(sem_post(&sem));
    MEASURE(sem_trywait(&sem));
    MEASURE(sem_destroy(&sem));
}

/* A thread begins to wait awake only after it has slept many times. */
static void waits_often(void) {
    for (int round = 0; round < 500; round++) {
        pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
        pthread_mutex_lock(&mutex);
        struct timespec end = soon(150000);
        MEASURE(pthread_cond_timedwait(&cond, &mutex, &end));
        end = soon(150000);
        MEASURE(pthread_mutex_timedlock(&mutex, &end));
        pthread_mutex_unlock(&mutex);
        pthread_mutex_destroy(&mutex);
    }
}

static void *work(void *unused) {
    MEASURE(pthread_mutex_lock(&busy));
    MEASURE(pthread_cond_wait(&ticks, &busy));
    MEASURE(pthread_mutex_unlock(&busy));
    MEASURE(pthread_barrier_wait(&barrier));
    MEASURE(pthread_rwlock_wrlock(&busy_rwlock));
    MEASURE(sem_wait(&posts));
    alone();
    waits_often();
    if (fork() == 0) alone(), _exit(failed);
    int status;
    if (wait(&status) < 0 || status) failed = 1;
    pthread_setspecific(key, &key);
    stop = 1;
    return unused;
}

static void *relocks(void *unused) {
    MEASURE(pthread_mutex_lock(&twice));
    MEASURE(pthread_mutex_lock(&twice));
    return unused;
}

static void *joins_barrier(void *unused) {
    pthread_barrier_wait(&barrier);
    return unused;
}

int main(int argc, char **argv) {
    limit = atoi(argv[1]);
    pthread_t worker, other, relocker;
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&robust, &attributes);
    pthread_key_create(&key, at_thread_exit);
    pthread_barrier_init(&barrier, NULL, 2);
    sem_init(&posts, 0, 0);
    pthread_mutex_lock(&busy);
    pthread_rwlock_rdlock(&busy_rwlock);
    pthread_create(&worker, NULL, work, NULL);
    pthread_create(&other, NULL, joins_barrier, NULL);
    if (argc > 2) pthread_create(&relocker, NULL, relocks, NULL);
    /* The pauses only make it likely that the calls have to wait. */
    usleep(50000);
    pthread_mutex_unlock(&busy);
    usleep(50000);
    pthread_cond_signal(&ticks);
    usleep(50000);
    pthread_rwlock_unlock(&busy_rwlock);
    usleep(50000);
    sem_post(&posts);
    while (!stop) pthread_cond_signal(&ticks), usleep(1000);
    pthread_join(worker, NULL);
    if (argc > 2) {
        sleep(1);
        while (pthread_tryjoin_np(relocker, NULL)) pthread_mutex_unlock(&twice), usleep(100000);
    }
    return failed;
}
