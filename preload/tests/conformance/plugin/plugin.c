/* A plug-in, whose run path is the folder `inner` beside it. It links to inner.c. */
#include <dlfcn.h>
#include <pthread.h>

int plugin_lock(pthread_mutex_t *mutex) { return pthread_mutex_lock(mutex); }
int plugin_trylock(pthread_mutex_t *mutex) { return pthread_mutex_trylock(mutex); }
int plugin_unlock(pthread_mutex_t *mutex) { return pthread_mutex_unlock(mutex); }
int plugin_signal(pthread_cond_t *cond) { return pthread_cond_signal(cond); }

int depth(void) { return 1; }

/* The loader goes by its caller, so these must not be tail calls. */
int plugin_opens(const char *file) { return dlopen(file, RTLD_NOW) != NULL; }

int plugin_next_depth(void) {
    int (*next)(void) = dlsym(RTLD_NEXT, "depth");
    return next ? next() : -1;
}
