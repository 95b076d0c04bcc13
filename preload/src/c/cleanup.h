/* Cleaning up after a call that does not return. The C library's once.c uses it too.
 * Build with -fexceptions. */
#pragma once

#include <pthread.h>
#include <stdbool.h>

/* The thread's list of handlers. The pthread_cleanup macros would leave ours listed after an
 * exception (musl), or not list it (glibc). */
#ifdef __GLIBC__
typedef struct _pthread_cleanup_buffer list_entry;
void _pthread_cleanup_push(list_entry *, void (*)(void *), void *);
void _pthread_cleanup_pop(list_entry *, int);
#else
typedef struct __ptcb list_entry;
#endif

struct cleanup {
    void (*handler)(void *);
    void *argument;
    list_entry listed;
};

static inline void clean_up_once(void *argument) {
    struct cleanup *cleanup = argument;
    void (*handler)(void *) = cleanup->handler;
    cleanup->handler = NULL;
    if (handler) handler(cleanup->argument);
}

static inline void leave_scope(struct cleanup *cleanup) {
    _pthread_cleanup_pop(&cleanup->listed, cleanup->handler != NULL);
}

/* Runs the statements, and calls `function(value)` if they do not finish. Usually the unwinder
 * calls it, which serves exceptions too and has freed the stack below. The list is for a
 * cancellation that meets code with no unwind table, for a longjmp from a signal handler, and
 * for musl, which ends a thread without unwinding it. */
#define WITH_CLEANUP(function, value, ...)                                 \
    do {                                                                   \
        __attribute__((cleanup(leave_scope)))                              \
        struct cleanup cleanup = {.handler = function, .argument = value}; \
        _pthread_cleanup_push(&cleanup.listed, clean_up_once, &cleanup);   \
        __VA_ARGS__;                                                       \
        cleanup.handler = NULL;                                            \
    } while (0)
