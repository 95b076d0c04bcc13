/* Objects that are freed at the first legal moment, and threads that are exiting.
 * Each object has a page of its own, so a late access faults. */
#include "suite.h"

struct counted {
    pthread_mutex_t mutex;
    int references;
};
static atomic_int freed;

static void *release(void *argument) {
    struct counted *object = argument;
    OK(pthread_mutex_lock(&object->mutex));
    bool last = --object->references == 0;
    OK(pthread_mutex_unlock(&object->mutex));
    if (last) {
        OK(pthread_mutex_destroy(&object->mutex));
        unmap_page(object);
        freed++;
    }
    return NULL;
}

CASE(mutex_is_unmapped_right_after_unlock) {
    enum { ROUNDS = 90 };
    for (int round = 0; round < ROUNDS; round++) {
        struct thread threads[2];
        struct counted *object = map_page();
        init_mutex(&object->mutex, kinds[round % KINDS].attributes);
        object->references = COUNT(threads);
        OK(pthread_mutex_lock(&object->mutex));
        for (size_t i = 0; i < COUNT(threads); i++) start(&threads[i], release, object);
        if (round % 2) await_sleep(threads[1].id);
        OK(pthread_mutex_unlock(&object->mutex));
        for (size_t i = 0; i < COUNT(threads); i++) join(&threads[i]);
    }
    EXPECT(freed, ROUNDS);
}

static struct gate gate;
static pthread_cond_t *doomed;

/* The last form's deadline is so near that it keeps meeting the broadcast. */
static void *wait_while_mapped(void *argument) {
    enum form form = (intptr_t)argument;
    OK(pthread_mutex_lock(&gate.mutex));
    gate.arrived++;
    while (doomed) {
        int result = form < FORMS ? wait_in_form(doomed, &gate.mutex, form)
                                  : pthread_cond_timedwait(doomed, &gate.mutex, IN_MS(CLOCK_REALTIME, 1));
        if (result != ETIMEDOUT) OK(result);
    }
    OK(pthread_mutex_unlock(&gate.mutex));
    return NULL;
}

static void unmap_after_broadcast(bool holding) {
    enum { ROUNDS = 36 };
    for (int round = 0; round < ROUNDS; round++) {
        struct thread threads[FORMS + 1];
        pthread_cond_t *cond = doomed = map_page();
        init_gate(&gate, kinds[round % KINDS].attributes, false);
        init_cond(cond, round % 2, CLOCK_REALTIME);
        for (size_t i = 0; i < COUNT(threads); i++) start(&threads[i], wait_while_mapped, (void *)i);
        UNTIL(gate.arrived == COUNT(threads));
        OK(pthread_mutex_lock(&gate.mutex));
        if (round % 4 < 2) usleep(1000);
        doomed = NULL;
        OK(pthread_cond_broadcast(cond));
        if (!holding) OK(pthread_mutex_unlock(&gate.mutex));
        OK(pthread_cond_destroy(cond));
        unmap_page(cond);
        freed++;
        if (holding) OK(pthread_mutex_unlock(&gate.mutex));
        for (size_t i = 0; i < COUNT(threads); i++) join(&threads[i]);
    }
    EXPECT(freed, ROUNDS);
}

CASE(condvar_is_unmapped_right_after_broadcast) { unmap_after_broadcast(false); }
CASE(condvar_is_unmapped_with_the_mutex_still_held) { unmap_after_broadcast(true); }

static pthread_key_t key;
static void wait_in_destructor(void *waiter) { take_ticket(waiter); }

static void *arm_destructor(void *waiter) {
    OK(pthread_setspecific(key, waiter));
    return NULL;
}

CASE(thread_destructor_may_lock_and_wait) {
    OK(pthread_key_create(&key, wait_in_destructor));
    for (int i = 0; i < KINDS; i++) {
        struct waiter waiter = {.gate = &gate, .form = i % FORMS};
        init_gate(&gate, kinds[i].attributes, false);
        OK(pthread_mutex_lock(&gate.mutex));
        start(&waiter.thread, arm_destructor, &waiter);
        await_sleep(waiter.thread.id);
        OK(pthread_mutex_unlock(&gate.mutex));
        UNTIL(gate.arrived);
        give_tickets(&gate, 1, pthread_cond_signal);
        join(&waiter.thread);
        EXPECT(gate.tickets, 0);
    }
}
