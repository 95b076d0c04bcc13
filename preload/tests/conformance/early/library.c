/* A library that the suite links to, so its constructor runs before a preloaded
 * library's. It acts only on request: the other cases start with no call made. */
#include <assert.h>
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>

pthread_mutex_t early_mutex = PTHREAD_MUTEX_INITIALIZER;
pthread_t early_thread;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static int step;

static void *answer(void *unused) {
    assert(pthread_mutex_lock(&early_mutex) == 0);
    step = 1;
    assert(pthread_cond_signal(&cond) == 0);
    assert(pthread_mutex_unlock(&early_mutex) == 0);
    return unused;
}

/* Leaves the mutex held, for main to unlock. */
__attribute__((constructor)) static void call_early(void) {
    if (!getenv("SUITE_EARLY_CALLS")) return;
    errno = EDOM;
    assert(pthread_mutex_lock(&early_mutex) == 0);
    assert(errno == EDOM);
    assert(pthread_create(&early_thread, NULL, answer, NULL) == 0);
    while (!step) assert(pthread_cond_wait(&cond, &early_mutex) == 0);
}
