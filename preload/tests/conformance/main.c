/* Usage: suite [CASE]. Runs every case, or one, each in a child under a watchdog. */
#include "suite.h"

#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>

enum { WATCHDOG_SECONDS = 20 };

static struct entry {
    const char *name;
    void (*body)(void);
    bool listed;
} cases[256];
static size_t case_count;
static const char *running;

void add_case(const char *name, void (*body)(void), bool listed) {
    REQUIRE(case_count < COUNT(cases), true);
    cases[case_count++] = (struct entry){name, body, listed};
}

void compare(const char *file, int line, const char *text, long got, long want, bool print) {
    if (got != want) {
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
        printf("  %s:%d: %s = %ld, wanted %ld\n", file, line, text, got, want);
        _exit(1);
    }
    if (print) printf("  %s = %ld\n", text, got);
}

void note(const char *text) { printf("note: %s: %s\n", running, text); }

int status_of(pid_t child) {
    int status;
    REQUIRE(child > 0, true);
    REQUIRE(waitpid(child, &status, 0), child);
    return status;
}

void become(const char *role) {
    /* Under valgrind the link itself leads to valgrind, but reading it gives this program. */
    char program[4096] = "";
    REQUIRE(readlink("/proc/self/exe", program, sizeof program - 1) > 0, true);
    execl(program, "suite", "--role", role, (char *)NULL);
    perror("exec");
    _exit(1);
}

static bool passes(const struct entry *entry) {
    printf("%s\n", entry->name);
    pid_t child = fork();
    if (child == 0) {
        OK(setpgid(0, 0));
        OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
        alarm(WATCHDOG_SECONDS);
        entry->body();
        exit(0);
    }
    /* Left unreaped, the child keeps its group's number ours while we end its leftovers. */
    OK(waitid(P_PID, child, &(siginfo_t){0}, WEXITED | WNOWAIT));
    kill(-child, SIGKILL);
    int status = status_of(child);
    if (WIFSIGNALED(status))
        printf("  %s\n", WTERMSIG(status) == SIGALRM ? "hung" : strsignal(WTERMSIG(status)));
    printf("%s %s\n", status ? "FAIL" : "ok", entry->name);
    return status == 0;
}

int main(int argc, char **argv) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    bool role = argc == 3 && strcmp(argv[1], "--role") == 0;
    const char *wanted = argc > 1 ? argv[argc - 1] : NULL;
    int ran = 0, failed = 0;
    for (const struct entry *entry = cases; entry < cases + case_count; entry++) {
        if (entry->listed == role || (wanted && strcmp(wanted, entry->name) != 0)) continue;
        ran++;
        running = entry->name;
        if (role) entry->body();
        else failed += !passes(entry);
    }
    if (!ran) fprintf(stderr, "no case is named '%s'\n", wanted ? wanted : "");
    return !ran || failed;
}
