/* Usage: races [race]. Threads share data through each kind of object, for long enough to warm up.
 * With the argument they also share some without. */
#include <assert.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdint.h>

enum { ROUNDS = 400 };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static sem_t may_go[2];
static int has_race, turns, written, passed;
static volatile int unguarded;

__attribute__((noinline)) static void racy(void) { unguarded++; }

static void *play(void *argument) {
    int side = (intptr_t)argument;
    for (int i = 0; i < ROUNDS; i++) {
        pthread_mutex_lock(&mutex);
        while (turns % 2 != side) pthread_cond_wait(&changed, &mutex);
        turns++;
        pthread_cond_signal(&changed);
        pthread_mutex_unlock(&mutex);
    }
    for (int i = 0; i < ROUNDS; i++) {
        pthread_rwlock_wrlock(&rwlock);
        written++;
        pthread_rwlock_unlock(&rwlock);
        pthread_rwlock_rdlock(&rwlock);
        assert(written > i);
        pthread_rwlock_unlock(&rwlock);
    }
    for (int i = 0; i < ROUNDS; i++) {
        sem_wait(&may_go[side]);
        passed++;
        sem_post(&may_go[!side]);
    }
    if (has_race) racy();
    return NULL;
}

int main(int argc, char **argv __attribute__((unused))) {
    pthread_t partner;
    has_race = argc > 1;
    sem_init(&may_go[0], 0, 1);
    sem_init(&may_go[1], 0, 0);
    assert(pthread_create(&partner, NULL, play, (void *)1) == 0);
    play((void *)0);
    pthread_join(partner, NULL);
    assert(turns == 2 * ROUNDS && written == 2 * ROUNDS && passed == 2 * ROUNDS);
}
