/* Programs for the C library with the feature observe. Each prints a line, and ends with its input. */
#include <dlfcn.h>
#include <futexkit.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static futexkit_mutex_t *mutex;
static futexkit_rwlock_t *rwlock;
static pthread_barrier_t both;
static void (*hold_for)(uint64_t);

static void *reload(void *unused) {
    struct timespec past = {0};
    futexkit_rwlock_clockwrlock(rwlock, CLOCK_MONOTONIC, &past); // reload holds
    pthread_barrier_wait(&both);
    futexkit_mutex_lock(mutex); // reload waits
    return unused;
}

static void *audit(void *unused) {
    struct timespec past = {0};
    futexkit_cond_t never = FUTEXKIT_COND_INITIALIZER;
    futexkit_mutex_lock(mutex);
    futexkit_cond_clockwait(&never, mutex, CLOCK_MONOTONIC, &past); // audit holds
    pthread_barrier_wait(&both);
    futexkit_rwlock_rdlock(rwlock); // audit waits
    return unused;
}

static void *work(void *unused) {
    for (;;) {
        futexkit_mutex_lock(mutex); // hot
        usleep(1000);
        futexkit_mutex_unlock(mutex);
        usleep(100);
    }
    return unused;
}

static void *visit(void *unused) {
    for (;;) hold_for(1), usleep(100);
    return unused;
}

static void *outlive(void *unused) {
    hold_for(0);
    pthread_barrier_wait(&both);
    pthread_barrier_wait(&both);
    return unused;
}

static pthread_t start(void *(*body)(void *)) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, body, NULL)) abort();
    return thread;
}

int main(int count, char **arguments) {
    if (count != 3) return 2;
    alarm(120);
    mutex = calloc(1, sizeof *mutex);
    rwlock = calloc(1, sizeof *rwlock);
    pthread_barrier_init(&both, NULL, 2);
    void *plugin = dlopen(arguments[2], RTLD_NOW);
    if (!plugin) return 1;
    hold_for = (void (*)(uint64_t))dlsym(plugin, "hold_for");

    if (!strcmp(arguments[1], "deadlock")) {
        start(reload), start(audit);
    } else if (!strcmp(arguments[1], "hot")) {
        for (int i = 0; i < 3; i++) start(work), start(visit);
    } else if (!strcmp(arguments[1], "paused")) {
        if (futexkit_set_profiling(0) || dlclose(plugin)) return 1;
    } else if (!strcmp(arguments[1], "unload")) {
        pthread_t thread = start(outlive);
        pthread_barrier_wait(&both);
        if (dlclose(plugin) || dlopen(arguments[2], RTLD_NOW | RTLD_NOLOAD)) return 1;
        pthread_barrier_wait(&both);
        pthread_join(thread, NULL);
        if (fork() == 0) _exit(0);
    }
    puts("ready");
    fflush(stdout);
    getchar();
    return 0;
}
