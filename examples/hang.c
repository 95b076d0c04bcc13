/* Two threads that deadlock. To see why:
 *
 *     cc -g -O1 -pthread examples/hang.c -o hang
 *     futexkit run --check -- ./hang
 */
#include <pthread.h>
#include <stdio.h>

static pthread_mutex_t accounts_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t journal_lock = PTHREAD_MUTEX_INITIALIZER;
/* Stands in for bad luck: each thread has its first lock before either asks for its second. */
static pthread_barrier_t bad_luck;

static void *transfer(void *unused) {
    pthread_mutex_lock(&accounts_lock);
    pthread_barrier_wait(&bad_luck);
    pthread_mutex_lock(&journal_lock);
    puts("transferred");
    pthread_mutex_unlock(&journal_lock);
    pthread_mutex_unlock(&accounts_lock);
    return unused;
}

static void audit(void) {
    pthread_mutex_lock(&journal_lock);
    pthread_barrier_wait(&bad_luck);
    pthread_mutex_lock(&accounts_lock);
    puts("audited");
    pthread_mutex_unlock(&accounts_lock);
    pthread_mutex_unlock(&journal_lock);
}

int main(void) {
    pthread_t teller;
    pthread_barrier_init(&bad_luck, NULL, 2);
    pthread_create(&teller, NULL, transfer, NULL);
    audit();
    pthread_join(teller, NULL);
}
