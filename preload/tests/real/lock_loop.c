/* Locks and unlocks one mutex in a process that never starts a thread. */
#include <pthread.h>

int main(void) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    for (int i = 0; i < 500000000; i++)
        if (pthread_mutex_lock(&mutex) || pthread_mutex_unlock(&mutex)) return 1;
}
