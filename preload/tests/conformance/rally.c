#include "rally.h"

enum { WANTED_EVENTS = 20, BRIEF_MS = 20, THOROUGH_MS = 200, PATIENCE_MS = 1500 };

struct rally rally;

/* Shared with the case's children. */
static struct tally {
    bool expects_awake;
    struct timespec earliest_end, latest_end;
    long events, awake_events;
} *tally;

static void open_tally(void) {
    if (tally) return;
    tally = mmap(NULL, sizeof *tally, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    REQUIRE(tally != MAP_FAILED, true);
    tally->expects_awake = getenv("SUITE_AWAKE");
    set_deadline(&tally->earliest_end, CLOCK_MONOTONIC, tally->expects_awake ? THOROUGH_MS : BRIEF_MS);
    set_deadline(&tally->latest_end, CLOCK_MONOTONIC, PATIENCE_MS);
}

bool wants_more(void) {
    open_tally();
    if (!tally->events || !reached(CLOCK_MONOTONIC, &tally->earliest_end)) return true;
    return tally->expects_awake && tally->awake_events < WANTED_EVENTS && !reached(CLOCK_MONOTONIC, &tally->latest_end);
}

void note_events(void) {
    REQUIRE(tally->events > 0, true);
    if (!tally->expects_awake) return;
    if (tally->awake_events) printf("awake: %ld of %ld events\n", tally->awake_events, tally->events);
    else note("no waiter was awake");
}

/* glibc counts its waits in the first word, before it lets the mutex go. */
static uint64_t sequence_of(pthread_cond_t *cond) { return __atomic_load_n((uint64_t *)cond, __ATOMIC_RELAXED); }

bool is_due(long gap) {
    bool is_awake = sequence_of(rally.cond[PARTNER]) == rally.sequence[PARTNER];
    long passed = rally.turns - rally.last_event;
    if (passed < gap || (tally->expects_awake && !is_awake && passed < 4000)) return false;
    rally.last_event = rally.turns;
    tally->events++;
    tally->awake_events += is_awake;
    return true;
}

static long long now_ns(void) {
    const struct timespec *now = IN_MS(CLOCK_MONOTONIC, 0);
    return now->tv_sec * 1000000000LL + now->tv_nsec;
}

void dawdle(long least_ns, long most_ns) {
    long long end = now_ns() + least_ns + random() % (most_ns - least_ns);
    while (now_ns() < end) {}
}

static void await_turn(enum side side) {
    if (rally.turn == side) return;
    do {
        rally.waits[side] = true;
        rally.sequence[side] = sequence_of(rally.cond[side]);
        OK(wait_in_form(rally.cond[side], &rally.mutex, rally.turns % FORMS));
    } while (rally.is_shared && rally.turn != side);
    bool is_spurious = rally.turn != side;
    REQUIRE(is_spurious, false);
}

static void pass_turn(enum side side) {
    bool must_notify = rally.waits[!side];
    pthread_cond_t *cond = rally.cond[!side];
    rally.turns++;
    rally.turn = !side;
    rally.waits[!side] = false;
    if (!must_notify) return;
    if (rally.notifies_unlocked) OK(pthread_mutex_unlock(&rally.mutex));
    OK(rally.notify(cond));
    if (side == HOST && rally.after) rally.after();
    if (rally.notifies_unlocked) OK(pthread_mutex_lock(&rally.mutex));
}

static void leave(void *nothing __attribute__((unused))) {
    REQUIRE(pthread_mutex_trylock(&rally.mutex), EBUSY);
    OK(pthread_mutex_unlock(&rally.mutex));
}

static void *answer(void *nothing) {
    OK(pthread_mutex_lock(&rally.mutex));
    pthread_cleanup_push(leave, NULL);
    for (await_turn(PARTNER); !rally.is_over; await_turn(PARTNER)) pass_turn(PARTNER);
    pthread_cleanup_pop(true);
    return nothing;
}

void play_rally(void) {
    open_tally();
    init_mutex(&rally.mutex, PTHREAD_MUTEX_NORMAL);
    for (enum side side = HOST; side <= PARTNER; side++) {
        if (!rally.cond[side]) rally.cond[side] = &rally.own[side];
        init_cond(rally.cond[side], false, CLOCK_REALTIME);
    }
    start(&rally.partner, answer, NULL);
    OK(pthread_mutex_lock(&rally.mutex));
    while (!rally.is_over) {
        await_turn(HOST);
        if (rally.waits[PARTNER] && rally.before) rally.before();
        if (rally.partner_is_gone) break;
        rally.is_over |= rally.length ? rally.turns >= rally.length : !wants_more();
        pass_turn(HOST);
    }
    OK(pthread_mutex_unlock(&rally.mutex));
    if (!rally.partner_is_gone) join(&rally.partner);
    for (enum side side = HOST; side <= PARTNER; side++) OK(pthread_cond_destroy(rally.cond[side]));
}
