/* Fork, other processes, and start-up. */
#include "suite.h"

static struct gate gate;
static struct thread sleepers[2];

static void lock_with_sleepers(void) {
    OK(pthread_mutex_lock(&gate.mutex));
    for (size_t i = 0; i < COUNT(sleepers); i++) {
        start(&sleepers[i], pass_through, &gate.mutex);
        await_sleep(sleepers[i].id);
    }
    usleep(5000); /* long enough for a fair lock to owe them a turn */
}

static void unlock(void) { EXPECT(pthread_mutex_unlock(&gate.mutex), 0); }

static void reinitialise(void) { init_gate(&gate, PTHREAD_MUTEX_RECURSIVE, false); }

static void use_gate(void) {
    struct waiter waiter;
    contend(&gate.mutex);
    start_waiter(&waiter, &gate, UNTIMED);
    give_tickets(&gate, 1, pthread_cond_signal);
    join(&waiter.thread);
    EXPECT(pthread_mutex_destroy(&gate.mutex), 0);
}

static void fork_held(int type, void (*in_child)(void)) {
    init_gate(&gate, type, false);
    OK(pthread_atfork(lock_with_sleepers, NULL, in_child));
    pid_t child = fork();
    if (child == 0) {
        use_gate();
        _exit(0);
    }
    EXPECT(status_of(child), 0);
    unlock();
    for (size_t i = 0; i < COUNT(sleepers); i++) join(&sleepers[i]);
    use_gate();
}

CASE(fork_handler_unlocks_a_mutex_that_had_sleepers) { fork_held(PTHREAD_MUTEX_NORMAL, unlock); }
CASE(fork_handler_unlocks_an_adaptive_mutex) { fork_held(PTHREAD_MUTEX_ADAPTIVE_NP, unlock); }
CASE(fork_handler_reinitialises_a_recursive_mutex) { fork_held(PTHREAD_MUTEX_RECURSIVE, reinitialise); }

enum { PAGE_FD = 100, TURNS = 50 };

static struct gate *map_gate(void) {
    struct gate *shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, PAGE_FD, 0);
    REQUIRE(shared != MAP_FAILED, true);
    return shared;
}

static void take_turns(struct gate *shared, int side) {
    for (int turn = 0; turn < TURNS; turn++) {
        OK(pthread_mutex_lock(&shared->mutex));
        while (shared->tickets % 2 != side) OK(wait_in_form(&shared->cond, &shared->mutex, turn % FORMS));
        shared->tickets++;
        OK(turn % 2 ? pthread_cond_signal(&shared->cond) : pthread_cond_broadcast(&shared->cond));
        OK(pthread_mutex_unlock(&shared->mutex));
    }
}

ROLE(plain_peer) { take_turns(map_gate(), 1); }

CASE(shared_objects_work_with_a_peer_that_is_not_preloaded) {
    REQUIRE(dup2(memfd_create("gate", 0), PAGE_FD), PAGE_FD);
    OK(ftruncate(PAGE_FD, sizeof(struct gate)));
    OK(unsetenv("LD_PRELOAD"));
    struct gate *shared = map_gate();
    for (int i = 0; i < KINDS; i++) {
        if (!(kinds[i].attributes & SHARED)) continue;
        printf(" %s\n", kinds[i].name);
        init_gate(shared, kinds[i].attributes, true);
        pid_t peer = fork();
        if (peer == 0) become("plain_peer");
        take_turns(shared, 0);
        EXPECT(status_of(peer), 0);
        EXPECT(shared->tickets, 2 * TURNS);
    }
}

/* From early/library.c. */
extern pthread_mutex_t early_mutex;
extern pthread_t early_thread;

ROLE(after_early_calls) {
    EXPECT(pthread_mutex_trylock(&early_mutex), EBUSY);
    EXPECT(pthread_mutex_unlock(&early_mutex), 0);
    EXPECT(pthread_join(early_thread, NULL), 0);
    contend(&early_mutex);
}

CASE(earlier_constructor_may_lock_and_wait) {
    OK(setenv("SUITE_EARLY_CALLS", "1", true));
    become("after_early_calls");
}

/* The script looks for these counts in the preload's report. */
CASE(makes_1000_locks_and_100_waits) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
    for (int i = 0; i < 1000; i++) {
        OK(pthread_mutex_lock(&mutex));
        if (i < 100) REQUIRE(pthread_cond_timedwait(&cond, &mutex, IN_MS(CLOCK_REALTIME, 0)), ETIMEDOUT);
        OK(pthread_mutex_unlock(&mutex));
    }
}
