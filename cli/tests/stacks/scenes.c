// Programs that hang. The tests find a line by the comment at its end.
#define _GNU_SOURCE
#include <alloca.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#define APART __attribute__((noinline))

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, quiet = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t work = PTHREAD_COND_INITIALIZER;
static volatile int size = 100, after;

static inline __attribute__((always_inline)) void take(void) {
    pthread_mutex_lock(&mutex); // take
    after++;
}

APART static void *locker(void *unused) {
    take(); // locker
    return unused;
}

APART static void *writer(void *unused) {
    pthread_rwlock_wrlock(&rwlock); // writer
    return unused;
}

APART static void *worker(void *unused) {
    pthread_mutex_lock(&quiet);
    while (size) pthread_cond_wait(&work, &quiet); // worker
    return unused;
}

APART static void *relocker(void *unused) {
    static pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    while (size) pthread_mutex_lock(&own);
    return unused;
}

APART static void *spinner(void *unused) {
    while (size) {}
    return unused;
}

APART static void descend(int depth) {
    if (depth) descend(depth - 1); // descend
    else pause();
    after++;
}

APART static void *deep(void *unused) {
    descend(1000);
    return unused;
}

// Only the frame pointer tells how large this frame is.
APART static void serve(void) {
    struct epoll_event *events = memset(alloca(size), 0, size);
    int set = epoll_create1(0);
    epoll_ctl(set, EPOLL_CTL_ADD, 0, &(struct epoll_event){.events = EPOLLIN});
    printf("%d\n", epoll_wait(set, events, 1, -1)); // serve
}

APART static void stamp(int signal) {
    time_t time = signal;
    struct tm parts;
    localtime_r(&time, &parts); // stamp
    after++;
}

static void start(void *(*function)(void *), const char *name, int count) {
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 256 << 10);
    for (pthread_t thread; count--; pthread_setname_np(thread, name))
        if (pthread_create(&thread, &small, function, NULL)) abort();
}

int main(int argc, char **argv) {
    alarm(300);
    if (!strcmp(argv[1], "handler")) {
        signal(SIGPROF, stamp);
        setitimer(ITIMER_PROF, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL);
        for (;;) stamp(0); // loop
    }
    pthread_mutex_lock(&mutex);
    pthread_rwlock_rdlock(&rwlock);
    start(worker, "worker", atoi(argv[1]));
    start(locker, "locker", 2);
    start(writer, "\033[2Jwriter", 1);
    start(deep, "deep", 1);
    if (argc > 2) start(strcmp(argv[2], "spin") ? relocker : spinner, argv[2], 1);
    serve(); // main
    return 0;
}
