/* Two threads that pass a turn to and fro, fast enough for the preload to have them wait awake.
 * Each wait gets exactly one notification and has no loop, so a lost one hangs and a spurious
 * return fails.
 *
 * The script sets SUITE_AWAKE where it expects such waits. A case then goes on until enough of its
 * events have met an awake partner, and notes how many did. */
#pragma once

#include "suite.h"

/* The host is the case's own thread. */
enum side { HOST, PARTNER };

struct rally {
    int (*notify)(pthread_cond_t *);
    bool notifies_unlocked;
    /* Others notify too, so the waits need their loop. */
    bool is_shared;
    /* The host calls these with the mutex held, before and after it notifies a waiting partner. */
    void (*before)(void), (*after)(void);
    /* Ends it after this many turns, if not zero. `before` may also set `is_over`. */
    long length;

    pthread_mutex_t mutex;
    pthread_cond_t own[2], *cond[2];
    struct thread partner;
    enum side turn;
    bool waits[2], is_over, partner_is_gone;
    uint64_t sequence[2];
    long turns, last_event;
};
extern struct rally rally;

/* Plays with the settings in `rally`, whose other fields are zero. */
void play_rally(void);
/* Whether to stage an event now. They are `gap` turns apart or more, and prefer an awake partner. */
bool is_due(long gap);
/* Whether the case should stage more events. */
bool wants_more(void);
/* Ends a case. */
void note_events(void);
/* Spins for a time in this range, which differs from call to call. */
void dawdle(long least_ns, long most_ns);
