/* Threads, deadlines and waiters for the cases. */
#include "suite.h"

#include <string.h>

const struct kind kinds[KINDS] = {
    {"normal", PTHREAD_MUTEX_NORMAL},
    {"recursive", PTHREAD_MUTEX_RECURSIVE},
    {"error-checking", PTHREAD_MUTEX_ERRORCHECK},
    {"adaptive", PTHREAD_MUTEX_ADAPTIVE_NP},
    {"robust", ROBUST},
    {"priority-inheriting", INHERIT},
    {"process-shared", SHARED},
    {"process-shared recursive", SHARED | PTHREAD_MUTEX_RECURSIVE},
    {"process-shared robust priority-inheriting", SHARED | ROBUST | INHERIT},
};

struct timespec *set_deadline(struct timespec *deadline, clockid_t clock, long ms) {
    OK(clock_gettime(clock, deadline));
    long long ns = deadline->tv_nsec + ms * 1000000LL;
    deadline->tv_sec += ns / 1000000000;
    deadline->tv_nsec = ns % 1000000000;
    return deadline;
}

bool reached(clockid_t clock, const struct timespec *deadline) {
    const struct timespec *now = IN_MS(clock, 0);
    return now->tv_sec == deadline->tv_sec ? now->tv_nsec >= deadline->tv_nsec : now->tv_sec > deadline->tv_sec;
}

static void *run_thread(void *argument) {
    struct thread *thread = argument;
    thread->id = gettid();
    return thread->body(thread->argument);
}

void start(struct thread *thread, void *(*body)(void *), void *argument) {
    *thread = (struct thread){.body = body, .argument = argument};
    OK(pthread_create(&thread->handle, NULL, run_thread, thread));
    UNTIL(thread->id);
}

void *join(struct thread *thread) {
    void *result;
    OK(pthread_join(thread->handle, &result));
    return result;
}

static bool sleeps(pid_t id) {
    char path[64], line[512];
    snprintf(path, sizeof path, "/proc/%d/task/%d/stat", id, id);
    FILE *file = fopen(path, "r");
    bool still_running = file && fgets(line, sizeof line, file);
    REQUIRE(still_running, true);
    fclose(file);
    return strrchr(line, ')')[2] == 'S';
}

void await_sleep(pid_t id) { UNTIL(sleeps(id)); }

void init_mutex(pthread_mutex_t *mutex, int attributes) {
    pthread_mutexattr_t attr;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_settype(&attr, attributes & TYPE_BITS));
    if (attributes & ROBUST) OK(pthread_mutexattr_setrobust(&attr, PTHREAD_MUTEX_ROBUST));
    if (attributes & INHERIT) OK(pthread_mutexattr_setprotocol(&attr, PTHREAD_PRIO_INHERIT));
    if (attributes & SHARED) OK(pthread_mutexattr_setpshared(&attr, PTHREAD_PROCESS_SHARED));
    memset(mutex, 0xa5, sizeof *mutex); /* init may assume nothing of the memory */
    OK(pthread_mutex_init(mutex, &attr));
    OK(pthread_mutexattr_destroy(&attr));
}

void init_cond(pthread_cond_t *cond, bool shared, clockid_t clock) {
    pthread_condattr_t attr;
    OK(pthread_condattr_init(&attr));
    OK(pthread_condattr_setclock(&attr, clock));
    if (shared) OK(pthread_condattr_setpshared(&attr, PTHREAD_PROCESS_SHARED));
    memset(cond, 0xa5, sizeof *cond);
    OK(pthread_cond_init(cond, &attr));
    OK(pthread_condattr_destroy(&attr));
}

static void *try_once(void *mutex) {
    intptr_t result = pthread_mutex_trylock(mutex);
    if (result == 0) OK(pthread_mutex_unlock(mutex));
    return (void *)result;
}

static void *unlock_once(void *mutex) { return (void *)(intptr_t)pthread_mutex_unlock(mutex); }

static int elsewhere(void *(*body)(void *), pthread_mutex_t *mutex) {
    struct thread thread;
    start(&thread, body, mutex);
    return (intptr_t)join(&thread);
}

int try_elsewhere(pthread_mutex_t *mutex) { return elsewhere(try_once, mutex); }
int unlock_elsewhere(pthread_mutex_t *mutex) { return elsewhere(unlock_once, mutex); }

void *pass_through(void *mutex) {
    errno = EDOM;
    OK(pthread_mutex_lock(mutex));
    OK(pthread_mutex_unlock(mutex));
    REQUIRE(errno, EDOM);
    return NULL;
}

enum { INCREMENTS = 300 };
static long total;

static void *increment(void *mutex) {
    for (int i = 0; i < INCREMENTS; i++) {
        OK(i % 3 ? pthread_mutex_lock(mutex) : pthread_mutex_timedlock(mutex, IN_MS(CLOCK_REALTIME, NEVER_MS)));
        long seen = total;
        if (i % 100 == 0) usleep(100); /* lets a second owner in, if there can be one */
        total = seen + 1;
        OK(pthread_mutex_unlock(mutex));
    }
    return NULL;
}

void contend(pthread_mutex_t *mutex) {
    struct thread threads[4];
    total = 0;
    OK(pthread_mutex_lock(mutex));
    for (size_t i = 0; i < COUNT(threads); i++) start(&threads[i], increment, mutex);
    OK(pthread_mutex_unlock(mutex));
    for (size_t i = 0; i < COUNT(threads); i++) join(&threads[i]);
    EXPECT(total, INCREMENTS * COUNT(threads));
}

int wait_in_form(pthread_cond_t *cond, pthread_mutex_t *mutex, enum form form) {
    if (form == UNTIMED) return pthread_cond_wait(cond, mutex);
    if (form == TIMED) return pthread_cond_timedwait(cond, mutex, IN_MS(CLOCK_REALTIME, NEVER_MS));
    return pthread_cond_clockwait(cond, mutex, CLOCK_MONOTONIC, IN_MS(CLOCK_MONOTONIC, NEVER_MS));
}

void init_gate(struct gate *gate, int mutex_attributes, bool shared_cond) {
    init_mutex(&gate->mutex, mutex_attributes);
    init_cond(&gate->cond, shared_cond, CLOCK_REALTIME);
    gate->arrived = gate->tickets = gate->cancelled = 0;
}

static void leave_cancelled(void *argument) {
    struct gate *gate = argument;
    REQUIRE(try_elsewhere(&gate->mutex), EBUSY);
    gate->cancelled++;
    OK(pthread_mutex_unlock(&gate->mutex));
}

void *take_ticket(void *argument) {
    struct waiter *waiter = argument;
    struct gate *gate = waiter->gate;
    OK(pthread_mutex_lock(&gate->mutex));
    gate->arrived++;
    pthread_cleanup_push(leave_cancelled, gate);
    errno = EDOM;
    while (!gate->tickets) OK(wait_in_form(&gate->cond, &gate->mutex, waiter->form));
    REQUIRE(errno, EDOM);
    pthread_cleanup_pop(false);
    gate->tickets--;
    OK(pthread_mutex_unlock(&gate->mutex));
    return NULL;
}

void start_waiter(struct waiter *waiter, struct gate *gate, enum form form) {
    int before = gate->arrived;
    *waiter = (struct waiter){.gate = gate, .form = form};
    start(&waiter->thread, take_ticket, waiter);
    UNTIL(gate->arrived > before);
    pass_through(&gate->mutex);
    await_sleep(waiter->thread.id);
}

void give_tickets(struct gate *gate, int tickets, int (*notify)(pthread_cond_t *)) {
    OK(pthread_mutex_lock(&gate->mutex));
    gate->tickets += tickets;
    OK(notify(&gate->cond));
    OK(pthread_mutex_unlock(&gate->mutex));
}

void *map_page(void) {
    void *page = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(page != MAP_FAILED, true);
    return page;
}

void unmap_page(void *page) {
    REQUIRE(mmap(page, 1, PROT_NONE, MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == page, true);
}

bool needs_glibcs_format(void) {
    const char *lock = getenv("FUTEXKIT_LOCK");
    bool has_it = !lock || strcmp(lock, "two-phase") == 0;
    if (!has_it) note("SKIPPED: only for the default lock");
    return has_it;
}
