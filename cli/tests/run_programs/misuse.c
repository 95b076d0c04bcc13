/* Destroys objects, rightly or while in use. The argument names the scene. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

static pthread_mutex_t mutex, other, many[1024];
static pthread_cond_t condvar;
static pthread_rwlock_t rwlock;
static pthread_barrier_t barrier;
static sem_t semaphore;
static const char *scene;
static int ends[2];
static atomic_int started, woken;

static int is(const char *name) { return !strcmp(scene, name); }

static void inverts(void *unused) {
    pthread_mutex_lock(&other), pthread_mutex_lock(&mutex);
    pthread_mutex_unlock(&other), pthread_mutex_unlock(&mutex);
}

static void *waits(void *unused) {
    started = gettid();
    if (is("mutex")) pthread_mutex_lock(&mutex); /* waits: mutex */
    if (is("rwlock")) pthread_rwlock_wrlock(&rwlock); /* waits: rwlock */
    if (is("barrier")) pthread_barrier_wait(&barrier); /* waits: barrier */
    pthread_cleanup_push(inverts, NULL);
    if (is("semaphore")) sem_wait(&semaphore); /* waits: semaphore */
    /* The cancellation is found on the way into the call, and needs no signal. */
    if (is("pending")) pthread_cancel(pthread_self());
    if (is("read") || is("pending")) unused = (void *)read(ends[0], &unused, 1);
    pthread_cleanup_pop(0);
    if (is("condvar")) {
        pthread_mutex_lock(&other);
        while (!woken) pthread_cond_wait(&condvar, &other); /* waits: condvar */
        pthread_mutex_unlock(&other);
    }
    return unused;
}

static void *destroys(void *unused) {
    started = gettid();
    if (is("mutex")) pthread_mutex_destroy(&mutex); /* destroys: mutex */
    if (is("rwlock")) pthread_rwlock_destroy(&rwlock); /* destroys: rwlock */
    if (is("barrier")) pthread_barrier_destroy(&barrier); /* destroys: barrier */
    if (is("semaphore")) sem_destroy(&semaphore); /* destroys: semaphore */
    if (is("condvar")) pthread_cond_destroy(&condvar); /* destroys: condvar */
    return unused;
}

/* Returns once the new thread has ended, or sleeps on one of the objects above, or in `read`. */
static pthread_t start(void *(*work)(void *)) {
    pthread_t thread;
    started = 0;
    pthread_create(&thread, NULL, work, NULL);
    while (!started) usleep(100);
    char path[64];
    sprintf(path, "/proc/self/task/%d/syscall", started);
    for (FILE *file; (file = fopen(path, "r")); usleep(100)) {
        unsigned long call = 0, word = 0;
        int fields = fscanf(file, "%lu %lx", &call, &word);
        fclose(file);
        if (fields == 2 && call == SYS_read && word == (unsigned long)ends[0] && is("read")) break;
        extern char __executable_start, end;
        if (fields == 2 && call == SYS_futex && (char *)word > &__executable_start && (char *)word < &end) break;
    }
    return thread;
}

static void destroys_as_soon_as_allowed(void) {
    pthread_t thread;
    scene = "condvar", woken = 0;
    pthread_cond_init(&condvar, NULL);
    thread = start(waits);
    pthread_mutex_lock(&other);
    static int round;
    woken = 1, round++ % 2 ? pthread_cond_broadcast(&condvar) : pthread_cond_signal(&condvar);
    pthread_cond_destroy(&condvar);
    /* The woken thread still waits for `other`, and the condvar's memory is free for reuse. */
    pthread_mutex_init((void *)&condvar, NULL), pthread_mutex_destroy((void *)&condvar);
    pthread_mutex_unlock(&other);
    pthread_join(thread, NULL);
    /* With a mutex that checks for errors, no thread waits awake. */
    pthread_mutexattr_t type;
    pthread_mutexattr_init(&type);
    pthread_mutexattr_settype(&type, round % 4 < 2 ? PTHREAD_MUTEX_NORMAL : PTHREAD_MUTEX_ERRORCHECK);
    pthread_mutex_destroy(&other), pthread_mutex_init(&other, &type);

    scene = "barrier";
    thread = start(waits);
    pthread_barrier_wait(&barrier);
    pthread_barrier_destroy(&barrier);
    pthread_join(thread, NULL);
    pthread_barrier_init(&barrier, NULL, 2);

    scene = "semaphore";
    thread = start(waits);
    sem_post(&semaphore);
    sem_destroy(&semaphore);
    pthread_join(thread, NULL);
    sem_init(&semaphore, 0, 0);
}

static void destroys_after_holds_that_end_unseen(void) {
    int (*unlock)(pthread_mutex_t *) = dlsym(dlopen("libc.so.6", RTLD_NOW), "pthread_mutex_unlock");
    pthread_mutex_lock(&mutex), unlock(&mutex);
    pthread_mutex_destroy(&mutex);

    pthread_mutexattr_t robust;
    pthread_mutexattr_init(&robust);
    pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&mutex, &robust);
    scene = "mutex";
    pthread_join(start(waits), NULL);
    pthread_mutex_destroy(&mutex);
}

int main(int argc, char **argv) {
    scene = argv[1];
    pthread_barrier_init(&barrier, NULL, 2);
    sem_init(&semaphore, 0, 0);
    if (is("correct")) {
        for (int i = 0; i < 50; i++) destroys_as_soon_as_allowed();
    } else if (is("unseen")) {
        destroys_after_holds_that_end_unseen();
    } else if (is("cancelled")) {
        pthread_mutex_lock(&mutex), pthread_mutex_lock(&other);
        pthread_mutex_unlock(&mutex), pthread_mutex_unlock(&other);
        scene = argv[2];
        if (pipe(ends)) return 1;
        pthread_t thread = start(waits);
        pthread_cancel(thread), pthread_join(thread, NULL);
    } else if (is("pairs")) {
        for (size_t second = 0; second < sizeof many / sizeof *many; second++)
            for (size_t first = 0; first < second; first++) {
                pthread_mutex_lock(&many[first]), pthread_mutex_lock(&many[second]);
                pthread_mutex_unlock(&many[first]), pthread_mutex_unlock(&many[second]);
            }
        struct rusage usage;
        getrusage(RUSAGE_SELF, &usage);
        fprintf(stderr, "%ld KB\n", usage.ru_maxrss);
        return usage.ru_maxrss > 100 * 1000;
    } else {
        pthread_mutex_lock(&mutex); /* holds: mutex */
        pthread_rwlock_rdlock(&rwlock); /* holds: rwlock */
        if (!strcmp(argv[2], "waits")) start(waits);
        start(destroys);
    }
    return 0;
}
