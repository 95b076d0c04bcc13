/* Condvars whose waiters are warmed up. A new thread sleeps through its first waits, so the other
 * files hardly ever meet one that waits awake. */
#include "rally.h"

#include <limits.h>

static void play(struct rally settings) {
    rally = settings;
    if (!rally.notify) rally.notify = pthread_cond_signal;
    play_rally();
}

static void play_and_note(struct rally settings) {
    play(settings);
    note_events();
}

static void count(void) { is_due(1); }

static int signal_or_broadcast(pthread_cond_t *cond) {
    return random() % 2 ? pthread_cond_signal(cond) : pthread_cond_broadcast(cond);
}

CASE(awake_waiter_returns_once_for_each_notification) {
    play_and_note((struct rally){.notify = signal_or_broadcast, .before = count});
}

CASE(awake_waiter_is_notified_after_the_unlock) {
    play_and_note((struct rally){.notify = signal_or_broadcast, .before = count, .notifies_unlocked = true});
}

/* The turns between two events earn back what the long wait costs the partner. */
static void let_it_give_up(void) {
    if (is_due(100)) dawdle(30000, 55000);
}

CASE(awake_waiter_is_notified_as_it_gives_up) {
    play_and_note((struct rally){.notify = signal_or_broadcast, .before = let_it_give_up});
}

static bool is_staged;

static void doom_condvar(void) {
    is_staged = is_due(100);
    if (is_staged && random() % 2) dawdle(30000, 55000);
}

static void replace_condvar(void) {
    if (!is_staged) return;
    OK(pthread_cond_destroy(rally.cond[PARTNER]));
    unmap_page(rally.cond[PARTNER]);
    init_cond(rally.cond[PARTNER] = map_page(), false, CLOCK_REALTIME);
}

CASE(awake_waiters_condvar_is_unmapped_right_after_broadcast) {
    play_and_note((struct rally){
        .notify = pthread_cond_broadcast, .before = doom_condvar, .after = replace_condvar, .cond[PARTNER] = map_page()});
}

static void pause_partner(void) {
    if (!(is_staged = is_due(100))) return;
    dawdle(0, 50000);
    pause_thread(&rally.partner);
}

static void resume_partner(void) {
    if (is_staged) resume_thread();
}

CASE(awake_waiter_that_is_paused_does_not_hold_up_its_notifier) {
    if (needs_glibcs_format()) play_and_note(
        (struct rally){.notify = signal_or_broadcast, .before = pause_partner, .after = resume_partner});
}

static void cancel_partner(void) {
    if (!is_due(20)) return;
    dawdle(0, 50000);
    OK(pthread_cancel(rally.partner.handle));
    OK(pthread_mutex_unlock(&rally.mutex));
    REQUIRE(join(&rally.partner) == PTHREAD_CANCELED, true);
    OK(pthread_mutex_trylock(&rally.mutex));
    rally.partner_is_gone = true;
}

/* Each partner waits at the same address, so a trace of the last would take its notification. */
CASE(awake_waiter_is_cancelled) {
    while (wants_more()) play((struct rally){.before = cancel_partner, .length = LONG_MAX});
    note_events();
}

/* The child plays at the same addresses, without the parent's waiter. */
static void fork_and_play(void) {
    if (!is_due(100)) return;
    pid_t child = fork();
    if (child == 0) {
        play((struct rally){.length = 20});
        _exit(0);
    }
    OK(status_of(child));
}

CASE(awake_waiter_is_not_in_a_forked_child) { play_and_note((struct rally){.before = fork_and_play}); }

/* An awake thread joins a sleeper after it has passed it 64 times. glibc may then choose that thread,
 * but not twice. Each signal takes two turns. */
enum { MOST_TURNS_ASLEEP = 2 * 2 * 64 + 32 };
static struct thread sleeper;
static long slept_at;

static void *sleep_once(void *nothing) {
    OK(pthread_mutex_lock(&rally.mutex));
    slept_at = rally.turns;
    OK(pthread_cond_wait(rally.cond[PARTNER], &rally.mutex));
    OK(pthread_cond_signal(rally.cond[PARTNER])); /* it was meant for the partner */
    OK(pthread_mutex_unlock(&rally.mutex));
    return nothing;
}

/* The signals stop while the sleeper is joined, so that hangs unless one has reached it. */
static void keep_a_sleeper(void) {
    if (!is_staged && (is_staged = is_due(100))) {
        slept_at = LONG_MAX;
        start(&sleeper, sleep_once, NULL);
    } else if (is_staged && rally.turns - slept_at > MOST_TURNS_ASLEEP) {
        OK(pthread_mutex_unlock(&rally.mutex));
        join(&sleeper);
        OK(pthread_mutex_lock(&rally.mutex));
        is_staged = false;
        rally.is_over = !wants_more();
    }
}

CASE(awake_waiter_does_not_starve_a_sleeper) {
    play_and_note((struct rally){.before = keep_a_sleeper, .is_shared = true, .length = LONG_MAX});
}

/* The deadlines fall on both sides of the end of the awake wait. */
static void time_out(void) {
    if (!is_due(100)) return;
    clockid_t clock = random() % 2 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    bool names_clock = random() % 2;
    pthread_cond_t cond;
    init_cond(&cond, false, names_clock ? CLOCK_REALTIME : clock);
    struct timespec end = *IN_MS(clock, 0);
    end.tv_nsec += random() % 80000;
    end.tv_sec += end.tv_nsec / 1000000000;
    end.tv_nsec %= 1000000000;
    REQUIRE(names_clock ? pthread_cond_clockwait(&cond, &rally.mutex, clock, &end)
                        : pthread_cond_timedwait(&cond, &rally.mutex, &end),
            ETIMEDOUT);
    REQUIRE(reached(clock, &end), true);
    REQUIRE(pthread_mutex_trylock(&rally.mutex), EBUSY);
    OK(pthread_cond_destroy(&cond));
}

CASE(awake_waiter_times_out_and_not_early) { play_and_note((struct rally){.before = time_out}); }

static enum route route;

static void open_route(void) {
    if (is_staged || !(is_staged = is_due(20))) return;
    rally.notify = signal_by(route);
    rally.length = rally.turns + 100;
}

/* A process leaves its condvars to glibc only once, so each try has its own. */
CASE(awake_waiter_hears_a_route_that_opens_meanwhile) {
    if (!needs_glibcs_format()) return;
    while (wants_more()) {
        for (route = 0; route < ROUTES; route++) {
            pid_t child = fork();
            if (child == 0) {
                play((struct rally){.before = open_route, .length = LONG_MAX});
                _exit(0);
            }
            OK(status_of(child));
        }
    }
    note_events();
}
