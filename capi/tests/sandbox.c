/* Two threads take turns under a filter that kills on all but futex and the clock. Built with
 * -DPTHREAD it tries the preload; otherwise any argument switches spinning off from inside. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "check.h"

#ifdef PTHREAD
#define NAME(rest) pthread_##rest
#else
#include <futexkit.h>
#define NAME(rest) futexkit_##rest
#endif

static NAME(mutex_t) mutex;
static NAME(cond_t) changed;
static int turn;

#define ALLOW(call) \
    BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_##call, 0, 1), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)

static void *take_turns(void *second) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        ALLOW(futex), ALLOW(clock_gettime), ALLOW(exit_group),
        BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS),
    };
    struct sock_fprog program = {sizeof filter / sizeof *filter, filter};
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
    for (;;) {
        OK(NAME(mutex_lock)(&mutex));
        while (turn % 2 != !!second) OK(NAME(cond_wait)(&changed, &mutex));
        if (++turn == 5000) _exit(0); /* A new thread sleeps through its first waits anyway. */
        OK(NAME(cond_broadcast)(&changed));
        OK(NAME(mutex_unlock)(&mutex));
    }
    return NULL;
}

int main(int argc, char **argv) {
    alarm(60);
    OK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}));
#ifndef PTHREAD
    if (argc > 1) OK(futexkit_disable_spinning());
    GIVES(ENOTSUP, futexkit_set_profiling(1));
#endif
    pthread_t second;
    CHECK(argc && pthread_create(&second, NULL, take_turns, argv) == 0);
    take_turns(NULL);
}
