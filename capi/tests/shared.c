/* Segments from C. The argument is the Rust program examples/shared_peer.rs. */
#define _GNU_SOURCE
#include <futexkit.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

typedef struct {
    uint64_t from, to;
} bank;

static const futexkit_shared_options_t BANK = {.size = sizeof(bank), .align = _Alignof(bank), .schema = 7};
static const struct timespec PAST = {0, 0};
static char name[64], path[80];

static bank *data(futexkit_shared_t *segment) {
    void *address;
    OK(futexkit_shared_data(segment, &address));
    return address;
}

static pid_t child(void) {
    pid_t pid = fork();
    CHECK(pid >= 0);
    if (pid == 0) CHECK(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
    return pid;
}

static pid_t start(const char *program) {
    pid_t pid = child();
    if (pid == 0) CHECK(execl(program, program, name, (char *)NULL) == 0);
    return pid;
}

static void ends_with(int expected, pid_t pid) {
    int status;
    CHECK(waitpid(pid, &status, 0) == pid && status == expected);
}

static void die_holding(futexkit_shared_t *segment) {
    pid_t pid = child();
    if (pid == 0) {
        OK(futexkit_shared_lock(segment));
        raise(SIGKILL);
    }
    ends_with(SIGKILL, pid);
}

static void c_and_rust_repair_after_each_other(const char *peer) {
    futexkit_shared_t *segment;
    pid_t rust = start(peer);
    int opened;
    while ((opened = futexkit_shared_open(&segment, name, &BANK, NULL)) == ENOENT) usleep(1000);
    CHECK(opened == 0);
    bank *balances = data(segment);
    OK(futexkit_shared_sem_wait(segment));
    GIVES(EBUSY, futexkit_shared_trylock(segment));
    GIVES(EPERM, futexkit_shared_unlock(segment));
    CHECK(kill(rust, SIGKILL) == 0);
    GIVES(EOWNERDEAD, futexkit_shared_lock(segment));
    ends_with(SIGKILL, rust);
    CHECK(balances->from == 40 && balances->to == 50);
    balances->to = 60;
    OK(futexkit_shared_consistent(segment));
    OK(futexkit_shared_unlock(segment));

    rust = start(peer);
    OK(futexkit_shared_sem_wait(segment));
    pid_t c = child();
    if (c == 0) {
        OK(futexkit_shared_lock(segment));
        balances->from -= 25;
        OK(futexkit_shared_cond_broadcast(segment));
        raise(SIGKILL);
    }
    ends_with(SIGKILL, c);
    ends_with(0, rust);
    OK(futexkit_shared_lock(segment));
    CHECK(balances->from == 15 && balances->to == 85);
    OK(futexkit_shared_unlock(segment));
    OK(futexkit_shared_close(segment));
    OK(futexkit_shared_remove(name, NULL));
}

static void abandoned_repair_needs_a_reset(void) {
    futexkit_shared_t *segment;
    OK(futexkit_shared_anonymous(&segment, &BANK, NULL));
    die_holding(segment);
    GIVES(EOWNERDEAD, futexkit_shared_trylock(segment));
    GIVES(EOWNERDEAD, futexkit_shared_cond_wait(segment));
    OK(futexkit_shared_unlock(segment));
    for (int repaired = 0; repaired < 2; repaired++) {
        GIVES(ENOTRECOVERABLE, futexkit_shared_lock(segment));
        GIVES(ENOTRECOVERABLE, futexkit_shared_trylock(segment));
        GIVES(EPERM, futexkit_shared_consistent(segment));
        GIVES(EOWNERDEAD, futexkit_shared_reset(segment));
        if (repaired) OK(futexkit_shared_consistent(segment));
        OK(futexkit_shared_unlock(segment));
    }
    OK(futexkit_shared_reset(segment));
    GIVES(EINVAL, futexkit_shared_consistent(segment));
    OK(futexkit_shared_unlock(segment));
    OK(futexkit_shared_close(segment));
}

static void misuse_is_refused(void) {
    futexkit_shared_t *first, *second;
    OK(futexkit_shared_open_or_create(&first, name, &BANK, NULL));
    OK(futexkit_shared_open_or_create(&second, name, &BANK, NULL));
    OK(futexkit_shared_remove(name, NULL));
    GIVES(EINVAL, futexkit_shared_lock(NULL));
    GIVES(EINVAL, futexkit_shared_close(NULL));
    GIVES(EINVAL, futexkit_shared_data(first, NULL));
    GIVES(EINVAL, futexkit_shared_clocklock(first, CLOCK_THREAD_CPUTIME_ID, &PAST));
    GIVES(EPERM, futexkit_shared_cond_wait(first));
    OK(futexkit_shared_clocklock(first, CLOCK_REALTIME, &PAST));
    CHECK(data(first)->from == 0);
    GIVES(EDEADLK, futexkit_shared_lock(first));
    GIVES(EDEADLK, futexkit_shared_reset(second));
    GIVES(EPERM, futexkit_shared_unlock(second));
    GIVES(EBUSY, futexkit_shared_close(first));
    OK(futexkit_shared_close(second));
    pid_t pid = child();
    if (pid == 0) {
        GIVES(EPERM, futexkit_shared_unlock(first));
        OK(futexkit_shared_close(first));
        _exit(0);
    }
    ends_with(0, pid);
    OK(futexkit_shared_unlock(first));
    OK(futexkit_shared_close(first));
}

static struct timespec soon(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    time.tv_nsec += 20000000;
    time.tv_sec += time.tv_nsec / 1000000000;
    time.tv_nsec %= 1000000000;
    return time;
}

#define TIMES_OUT(call, segment, clock)                                                              \
    do {                                                                                             \
        struct timespec end = soon(clock), now;                                                      \
        GIVES(ETIMEDOUT, call(segment, clock, &end));                                                \
        clock_gettime(clock, &now);                                                                  \
        CHECK(now.tv_sec > end.tv_sec || (now.tv_sec == end.tv_sec && now.tv_nsec >= end.tv_nsec)); \
    } while (0)

static void waits_end_by_deadline_or_broadcast(clockid_t clock) {
    futexkit_shared_t *segment;
    OK(futexkit_shared_anonymous(&segment, &BANK, NULL));
    TIMES_OUT(futexkit_shared_sem_clockwait, segment, clock);
    OK(futexkit_shared_lock(segment));
    TIMES_OUT(futexkit_shared_cond_clockwait, segment, clock);
    pid_t pid = child();
    if (pid == 0) {
        TIMES_OUT(futexkit_shared_clocklock, segment, clock);
        OK(futexkit_shared_sem_post(segment));
        OK(futexkit_shared_lock(segment));
        data(segment)->to = 1;
        OK(futexkit_shared_cond_broadcast(segment));
        OK(futexkit_shared_unlock(segment));
        _exit(0);
    }
    OK(futexkit_shared_sem_wait(segment));
    while (data(segment)->to == 0) OK(futexkit_shared_cond_wait(segment));
    OK(futexkit_shared_unlock(segment));
    ends_with(0, pid);
    GIVES(EAGAIN, futexkit_shared_sem_trywait(segment));
    OK(futexkit_shared_close(segment));
}

#define REFUSED(number, words, call, name, change)               \
    do {                                                         \
        futexkit_shared_options_t options = BANK;                \
        futexkit_shared_error_t error;                           \
        futexkit_shared_t *refused = (void *)&error;             \
        change;                                                  \
        GIVES(number, call(&refused, name, &options, &error));   \
        CHECK(refused == NULL && strstr(error.message, words));  \
    } while (0)

static void options_apply_and_errors_name_the_cause(void) {
    REFUSED(ENOENT, "no segment", futexkit_shared_open, name, );
    REFUSED(EINVAL, "slash", futexkit_shared_create, "a/b", );
    REFUSED(EINVAL, "null", futexkit_shared_create, NULL, );
    REFUSED(EINVAL, "UTF-8", futexkit_shared_create, "\xff", );
    REFUSED(EINVAL, "power of two", futexkit_shared_create, name, options.align = 0);
    REFUSED(EINVAL, "4096", futexkit_shared_create, name, options.align = options.size = 8192);
    REFUSED(EINVAL, "multiple", futexkit_shared_create, name, options.size = 13);
    REFUSED(EINVAL, "address space", futexkit_shared_create, name, options.size = -BANK.align);
    REFUSED(EINVAL, "mode", futexkit_shared_create, name, options.mode = 01000);
    REFUSED(EINVAL, "reserved", futexkit_shared_create, name, options.reserved[1] = 1);

    static const char initial[4096] = "first";
    const futexkit_shared_options_t page = {4096, 4096, 7, initial, NULL, 0640, 1 << 30, {0}};
    futexkit_shared_t *segment;
    struct stat file;
    unsigned permits;
    OK(futexkit_shared_create(&segment, name, &page, NULL));
    CHECK((uintptr_t)data(segment) % 4096 == 0 && memcmp(data(segment), initial, 4096) == 0);
    CHECK(stat(path, &file) == 0 && (file.st_mode & 0777) == 0640);
    GIVES(EOVERFLOW, futexkit_shared_sem_post(segment));
    OK(futexkit_shared_sem_trywait(segment));
    OK(futexkit_shared_sem_getvalue(segment, &permits));
    CHECK(permits == (1 << 30) - 1);
    OK(futexkit_shared_close(segment));

    REFUSED(EEXIST, "taken", futexkit_shared_create, name, );
    REFUSED(EPROTOTYPE, "size 4096", futexkit_shared_open_or_create, name, );
    REFUSED(EPROTOTYPE, "tag 7, not 8", futexkit_shared_open, name, (options = page, options.schema = 8));
    const uid_t other = geteuid() + 1;
    if (chown(path, other, -1) == 0) {
        REFUSED(EACCES, "unexpected user", futexkit_shared_open, name, );
        REFUSED(EPROTOTYPE, "size 4096", futexkit_shared_open, name, options.owner = &other);
        CHECK(chown(path, geteuid(), -1) == 0);
    } else {
        fputs("SKIPPED: another user's segment needs root\n", stderr);
    }
    CHECK(truncate(path, 0) == 0);
    REFUSED(EBADMSG, "not a futexkit segment", futexkit_shared_open, name, );
    GIVES(EBADMSG, futexkit_shared_remove(name, NULL));
    CHECK(unlink(path) == 0);
}

int main(int count, char **arguments) {
    CHECK(count == 2);
    alarm(60);
    snprintf(name, sizeof name, "futexkit-c-%ld-%ld", (long)getpid(), (long)time(NULL));
    snprintf(path, sizeof path, "/dev/shm/%s", name);
    c_and_rust_repair_after_each_other(arguments[1]);
    abandoned_repair_needs_a_reset();
    misuse_is_refused();
    waits_end_by_deadline_or_broadcast(CLOCK_MONOTONIC);
    waits_end_by_deadline_or_broadcast(CLOCK_REALTIME);
    options_apply_and_errors_name_the_cause();
}
