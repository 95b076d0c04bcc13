/* Four workers that run no faster than one. To see why:
 *
 *     cc -g -O1 -pthread examples/slow.c -o slow
 *     futexkit run --profile -- ./slow
 */
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

enum { WORKERS = 4, REQUESTS = 50 };

static pthread_mutex_t cache_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t stats_lock = PTHREAD_MUTEX_INITIALIZER;
static int cached, served;

static void read_from_disk(void) { usleep(2000); }

static void fill_cache(void) {
    pthread_mutex_lock(&cache_lock);
    read_from_disk(); /* This needs no lock. */
    cached++;
    pthread_mutex_unlock(&cache_lock);
}

static void count_request(void) {
    pthread_mutex_lock(&stats_lock);
    served++;
    pthread_mutex_unlock(&stats_lock);
}

static void *work(void *unused) {
    for (int i = 0; i < REQUESTS; i++) {
        fill_cache();
        count_request();
    }
    return unused;
}

int main(void) {
    pthread_t workers[WORKERS];
    for (int i = 0; i < WORKERS; i++) pthread_create(&workers[i], NULL, work, NULL);
    for (int i = 0; i < WORKERS; i++) pthread_join(workers[i], NULL);
    printf("served %d requests, cached %d\n", served, cached);
}
