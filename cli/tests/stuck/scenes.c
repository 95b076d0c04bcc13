/* Programs that hang, each in its own way. The argument chooses one. */
#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

pthread_mutex_t accounts, ledger, normal, recursive, checking, adaptive, robust, recovered,
    inheriting, shared, ceiling, timed, forged, guard;
pthread_rwlock_t written, browsed, polite;
pthread_cond_t idle;
sem_t permits;
pthread_barrier_t both;
struct timespec far;

typedef void *Body(void *);
struct start { const char *name; Body *body; void *argument; };

static void *named(void *argument) {
    struct start *start = argument;
    prctl(PR_SET_NAME, start->name);
    return start->body(start->argument);
}

static pthread_t spawn(const char *name, Body *body, void *argument) {
    struct start *start = malloc(sizeof *start);
    *start = (struct start){name, body, argument};
    pthread_t thread;
    assert(!pthread_create(&thread, 0, named, start));
    return thread;
}

static void *lock(void *it) { pthread_mutex_lock(it); return 0; }
static void *lock_timed(void *it) { pthread_mutex_timedlock(it, &far); return 0; }
static void *read_lock(void *it) { pthread_rwlock_rdlock(it); return 0; }
static void *write_lock(void *it) { pthread_rwlock_wrlock(it); return 0; }
static void *take_permit(void *it) { while (sem_wait(it)); return 0; }
static void *work_queue(void *it) { lock(&guard); for (;;) pthread_cond_wait(it, &guard); }
static void *raw_wait(void *it) { for (;;) syscall(SYS_futex, it, FUTEX_WAIT_PRIVATE, 2, 0); }

static void *deposit(void *none) {
    lock(&accounts);
    pthread_barrier_wait(&both);
    return lock(&ledger);
}

static void *audit(void *with_timeout) {
    lock(&ledger);
    pthread_barrier_wait(&both);
    return (with_timeout ? lock_timed : lock)(&accounts);
}

/* Takes the two in either order, but never at once with another thread. */
static void *churn(void *reversed) {
    pthread_mutex_t *first = reversed ? &ledger : &accounts, *second = reversed ? &accounts : &ledger;
    for (;;) {
        lock(first);
        usleep(50);
        pthread_mutex_unlock(first);
        lock(second);
        usleep(50);
        pthread_mutex_unlock(second);
    }
}

#define INIT(mutex, setter, value) do { \
    pthread_mutexattr_t attributes; \
    pthread_mutexattr_init(&attributes); \
    assert(!pthread_mutexattr_##setter(&attributes, value)); \
    assert(!pthread_mutex_init(mutex, &attributes)); \
} while (0)
#define CONTEND(mutex) (lock(&mutex), spawn(#mutex, lock, &mutex))

static void kinds(void) {
    INIT(&normal, settype, PTHREAD_MUTEX_NORMAL);
    INIT(&recursive, settype, PTHREAD_MUTEX_RECURSIVE);
    INIT(&checking, settype, PTHREAD_MUTEX_ERRORCHECK);
    INIT(&adaptive, settype, PTHREAD_MUTEX_ADAPTIVE_NP);
    INIT(&robust, setrobust, PTHREAD_MUTEX_ROBUST);
    INIT(&recovered, setrobust, PTHREAD_MUTEX_ROBUST);
    INIT(&inheriting, setprotocol, PTHREAD_PRIO_INHERIT);
    INIT(&shared, setpshared, PTHREAD_PROCESS_SHARED);
    pthread_join(spawn("dies", lock, &recovered), 0);
    lock(&recursive);
    CONTEND(normal), CONTEND(recursive), CONTEND(checking), CONTEND(adaptive);
    CONTEND(robust), CONTEND(recovered), CONTEND(inheriting), CONTEND(shared);
    lock(&timed);
    spawn("timed", lock_timed, &timed);
    pthread_mutex_t *heap = calloc(1, sizeof *heap);
    CONTEND(*heap);
}

static void rwlocks(void) {
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(&polite, &attributes);
    write_lock(&written), read_lock(&browsed), read_lock(&browsed), read_lock(&polite);
    spawn("reader", read_lock, &written);
    spawn("writer", write_lock, &written);
    spawn("first", write_lock, &browsed);
    spawn("second", write_lock, &browsed);
    spawn("preferred", write_lock, &polite);
    while (!pthread_rwlock_tryrdlock(&polite)) pthread_rwlock_unlock(&polite), usleep(1000);
    spawn("late", read_lock, &polite);
}

static int is_child(const char *name) {
    if (fork()) return 0;
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    prctl(PR_SET_NAME, name);
    return 1;
}

static int beside(const char *program, const char *extension) {
    char *path;
    assert(asprintf(&path, "%s.%s", program, extension) > 0);
    return open(path, O_CREAT | O_RDWR, 0600);
}

static void lock_bytes(int file, int command, off_t start) {
    assert(!fcntl(file, command, &(struct flock){.l_type = F_WRLCK, .l_start = start, .l_len = 10}));
}

static void files(const char *program) {
    int ends[2];
    char byte;
    assert(!pipe(ends));
    lock_bytes(beside(program, "part"), F_SETLKW, 0);
    if (is_child("bystander")) {
        lock_bytes(beside(program, "part"), F_OFD_SETLKW, 15);
        assert(write(ends[1], "", 1) == 1);
        pause();
    }
    assert(read(ends[0], &byte, 1) == 1);
    if (is_child("child")) {
        flock(beside(program, "whole"), LOCK_EX);
        assert(write(ends[1], "", 1) == 1);
        lock_bytes(beside(program, "part"), F_OFD_SETLKW, 5);
        _exit(0);
    }
    assert(read(ends[0], &byte, 1) == 1);
    flock(beside(program, "whole"), LOCK_SH);
}

int main(int count, char **words) {
    /* Lets futexkit, which is no ancestor, past Yama. */
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    prctl(PR_SET_NAME, "main");
    far.tv_sec = time(0) + 3600;
    pthread_barrier_init(&both, 0, 2);
#define SCENE(name) if (!strcmp(words[1], name))
    SCENE("private") prctl(PR_SET_DUMPABLE, 0);
    assert(write(1, "\n", 1) == 1);

    SCENE("kinds") kinds();
    SCENE("rwlocks") rwlocks();
    SCENE("ceiling") {
        struct sched_param priority = {1};
        INIT(&ceiling, setprotocol, PTHREAD_PRIO_PROTECT);
        assert(!pthread_setschedparam(pthread_self(), SCHED_FIFO, &priority));
        CONTEND(ceiling);
    }
    SCENE("cycle") {
        spawn("audit", audit, 0);
        pthread_join(spawn("deposit", deposit, 0), 0);
    }
    SCENE("timed-cycle") spawn("audit", audit, &far), spawn("deposit", deposit, 0);
    SCENE("join") lock(&ledger), pthread_join(spawn("audit", lock, &ledger), 0);
    SCENE("relock") lock(&ledger), lock(&ledger);
    SCENE("exited") pthread_join(spawn("audit", lock, &ledger), 0), lock(&ledger);
    SCENE("main-exited") CONTEND(ledger), pthread_exit(0);
    SCENE("churn") spawn("one", churn, 0), spawn("other", churn, &far);
    SCENE("ownerless") {
        /* The very bytes of a mutex that main holds, under a futex call that is not glibc's. */
        lock(&normal);
        forged = normal;
        *(int *)&forged = 2;
        spawn("forged", raw_wait, &forged);
        spawn("worker", work_queue, &idle);
        sem_init(&permits, 0, 0);
        spawn("\033[2J\n\377", take_permit, &permits);
    }
    SCENE("files") files(words[0]);
    SCENE("shared-semaphore") {
        sem_t *semaphore = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
        sem_init(semaphore, 1, 0);
        if (is_child("child")) printf("%d\n", getpid()), fflush(stdout), take_permit(semaphore);
    }
    SCENE("processes") {
        void *mutex = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
        INIT(mutex, setpshared, PTHREAD_PROCESS_SHARED);
        lock(mutex), lock(&ledger);
        pid_t child = fork();
        if (!child) {
            prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
            prctl(PR_SET_PDEATHSIG, SIGKILL);
            printf("%d\n", getpid()), fflush(stdout);
            spawn("copied", lock, &ledger), lock(mutex);
        }
    }
    /* Echoes, to show that it still runs. */
    for (char byte; read(0, &byte, 1) == 1;) assert(write(1, &byte, 1) == 1);
}
