/* What every case uses. A case runs in a process of its own and prints only
 * what is the same on every run, so that two runs can be compared as text. */
#pragma once

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))

void add_case(const char *name, void (*body)(void), bool listed);
#define DEFINE_CASE(name, listed)                                                               \
    static void name(void);                                                                     \
    __attribute__((constructor)) static void add_##name(void) { add_case(#name, name, listed); } \
    static void name(void)
#define CASE(name) DEFINE_CASE(name, true)
/* The part of a case that needs a freshly started program: see `become`. */
#define ROLE(name) DEFINE_CASE(name, false)

void compare(const char *file, int line, const char *text, long got, long want, bool print);
/* Prints the result, and fails the case unless it is the wanted one. */
#define EXPECT(call, want) compare(__FILE__, __LINE__, #call, (call), (want), true)
/* The same in silence, for set-up, loops and other threads. */
#define REQUIRE(call, want) compare(__FILE__, __LINE__, #call, (call), (want), false)
#define OK(call) compare(__FILE__, __LINE__, #call, (call), 0, false)
#define UNTIL(condition) while (!(condition)) usleep(50)
/* Tells the reader what a case could not do. Runs may differ in their notes. */
void note(const char *text);
/* False, with a note, under a lock that keeps mutexes in a format of its own. */
bool needs_glibcs_format(void);

/* Later than any watchdog. */
enum { NEVER_MS = 600000 };
struct timespec *set_deadline(struct timespec *deadline, clockid_t clock, long ms);
#define IN_MS(clock, ms) set_deadline(&(struct timespec){0}, clock, ms)
bool reached(clockid_t clock, const struct timespec *deadline);

struct thread {
    pthread_t handle;
    atomic_int id;
    void *(*body)(void *);
    void *argument;
};
void start(struct thread *thread, void *(*body)(void *), void *argument);
void *join(struct thread *thread);
/* Returns once the kernel says that the thread or process sleeps. */
void await_sleep(pid_t id);
/* Holds one thread at a time in a signal handler. */
void pause_thread(struct thread *thread);
void resume_thread(void);
/* The wait status of a child. */
int status_of(pid_t child);
/* Replaces this process with a new run of the suite that plays one ROLE. */
_Noreturn void become(const char *role);

/* Attributes beside the type, which takes the low bits. */
enum { TYPE_BITS = 15, ROBUST = 16, INHERIT = 32, SHARED = 64 };
struct kind {
    const char *name;
    int attributes;
};
enum { KINDS = 9 };
extern const struct kind kinds[KINDS];
void init_mutex(pthread_mutex_t *mutex, int attributes);
void init_cond(pthread_cond_t *cond, bool shared, clockid_t clock);
/* What trylock, or unlock, gives to another thread. */
int try_elsewhere(pthread_mutex_t *mutex);
int unlock_elsewhere(pthread_mutex_t *mutex);
/* A thread body that takes a mutex and lets it go. */
void *pass_through(void *mutex);
/* Has several threads count under the mutex, and checks the total. */
void contend(pthread_mutex_t *mutex);

/* Waiters each take one ticket, and wait while there is none. */
struct gate {
    pthread_mutex_t mutex;
    pthread_cond_t cond;
    atomic_int arrived, tickets, cancelled;
};
/* The ways to wait on a condvar. */
enum form { UNTIMED, TIMED, CLOCKED, FORMS };
int wait_in_form(pthread_cond_t *cond, pthread_mutex_t *mutex, enum form form);
struct waiter {
    struct thread thread;
    struct gate *gate;
    enum form form;
};
void init_gate(struct gate *gate, int mutex_attributes, bool shared_cond);
void *take_ticket(void *waiter);
/* Returns once the new waiter sleeps on the condvar. */
void start_waiter(struct waiter *waiter, struct gate *gate, enum form form);
void give_tickets(struct gate *gate, int tickets, int (*notify)(pthread_cond_t *));

void *map_page(void);
/* Drops the page but keeps its address, which a new mapping could otherwise take. */
void unmap_page(void *page);

/* The ways to reach glibc's functions around the preload's. */
enum route { BY_HANDLE, BY_VERSION, DEEPBIND, NAMESPACE, ROUTES };
typedef int notifier(pthread_cond_t *);
notifier *signal_by(enum route route);
