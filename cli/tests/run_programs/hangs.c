/* Programs that hang, and some that only look as if they did. The argument picks one.
 * A comment names a line for the tests. */
#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <pthread.h>
#include <semaphore.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

/* Longer than `--check` waits before it speaks. */
enum { LONG_SECONDS = 5 };

static pthread_mutex_t ledger, queue, gate;
static pthread_cond_t work;
static pthread_rwlock_t table;
static pthread_barrier_t meeting;
static sem_t permit, jobs, started;

struct role {
    const char *name;
    void (*body)(void);
};

static void *plays(void *role) {
    struct role copy = *(struct role *)role;
    pthread_setname_np(pthread_self(), copy.name);
    sem_post(&started);
    copy.body();
    return NULL;
}

static pthread_t start_as(const char *name, void (*body)(void)) {
    pthread_t thread;
    struct role role = {name, body};
    assert(pthread_create(&thread, NULL, plays, &role) == 0);
    sem_wait(&started);
    return thread;
}
#define start(body) start_as(#body, body)

static void reads(void) {
    int ends[2];
    assert(pipe(ends) == 0 && read(ends[0], ends, 1) == 1);
}

__attribute__((noinline)) static void take(pthread_mutex_t *mutex) {
    assert(pthread_mutex_lock(mutex) == 0); /* take */
}
static inline __attribute__((always_inline)) void open_ledger(void) {
    take(&ledger); /* open_ledger */
}

static void auditor(void) { open_ledger(); /* auditor */ }
static void leaver(void) { pthread_mutex_lock(&ledger); /* leaver */ }
static void writer(void) { pthread_rwlock_wrlock(&table); /* writer */ }
static void reader(void) { pthread_rwlock_rdlock(&table); /* reader */ }
static void taker(void) { sem_wait(&permit); /* taker */ }
static void consumer(void) { for (;;) sem_wait(&jobs); /* consumer */ }
static void gated(void) { for (;;) pthread_mutex_lock(&gate); }
static void opens_gate(void) { pthread_mutex_unlock(&gate); }
static void early(void) { pthread_barrier_wait(&meeting); /* early */ }

static void worker(void) {
    pthread_mutex_lock(&queue);
    for (;;) pthread_cond_wait(&work, &queue); /* worker */
}

static void in_read(void) { open_ledger(); /* in_read */ start(auditor); reads(); }
static void exited(void) { pthread_join(start(leaver), NULL); start(auditor); reads(); }
static void main_exited(void) { leaver(); start(auditor); pthread_exit(NULL); }
static void in_join(void) { leaver(); pthread_join(start(auditor), NULL); }
static void in_condvar(void) { leaver(); start(auditor); worker(); }
static void read_locked(void) {
    assert(pthread_rwlock_tryrdlock(&table) == 0); /* read_locked */
    start(writer);
    reads();
}
static void write_locked(void) { writer(); start(reader); reads(); }
static void upgrade(void) { reader(); reader(); pthread_rwlock_unlock(&table); writer(); }
static void semaphore(void) { assert(!sem_trywait(&permit)); /* semaphore */ start(taker); reads(); }
static void mixed_second(void) { writer(); early(); auditor(); }
static void mixed(void) { leaver(); start(mixed_second); early(); reader(); }
static void lost_wake(void) { start(worker); start(early); consumer(); }
static void crowd(void) { leaver(); for (int i = 0; i < 20; i++) start(auditor); reads(); }
static void odd_name(void) { leaver(); start_as("a\033[2J\nb", auditor); reads(); }

/* The waiter is notified, and cannot take its mutex again. */
static void retaker(void) {
    leaver();
    pthread_mutex_lock(&queue);
    early();
    for (;;) pthread_cond_wait(&work, &queue); /* retaker */
}
static void notifies(void) {
    pthread_mutex_lock(&queue); /* notifies */
    pthread_cond_signal(&work);
}
static void retake_cycle(void) { start(retaker); early(); notifies(); auditor(); }
/* A long wait for work, and then a short one for the mutex. */
static void late_retake(void) { start(worker); sleep(LONG_SECONDS - 1); notifies(); sleep(1); }

static void inheriting(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&ledger, &attributes);
    in_read();
}

static void forked(void) {
    pthread_join(start(leaver), NULL);
    if (fork() == 0) {
        alarm(2 * LONG_SECONDS);
        auditor();
    }
    wait(NULL);
}

/* Locks that were let go, in every way, have no holder left over. */
static void released(void) {
    writer();
    pthread_rwlock_unlock(&table);
    pthread_join(start(reader), NULL);
    start(writer);
    reads();
}

static void start_idlers(void) {
    for (int i = 0; i < 2; i++) start(worker), start(consumer);
    for (int i = 0; i < 100; i++) sem_post(&jobs);
    pthread_mutex_lock(&gate);
    pthread_join(start(opens_gate), NULL);
    start(gated);
    start(early);
}

static void idle(void) { start_idlers(); sleep(LONG_SECONDS); }
static void among_idlers(void) { start_idlers(); start(reads); in_read(); }

/* The worker has a unit, and is busy for long, while another waits for the next. */
static void busy_consumer(void) { sem_wait(&jobs); sem_post(&started); sleep(2 * LONG_SECONDS); }
static void busy(void) {
    start(busy_consumer);
    sem_post(&jobs);
    sem_wait(&started);
    start(consumer);
    sleep(LONG_SECONDS);
}

static void cancelled_cleanup(void *unused) { sem_post(&started); sleep(2 * LONG_SECONDS); }
static void cancelled_taker(void) {
    pthread_cleanup_push(cancelled_cleanup, NULL);
    taker();
    pthread_cleanup_pop(0);
}
static void cancelled(void) {
    taker();
    pthread_cancel(start(cancelled_taker));
    sem_wait(&started);
    sleep(LONG_SECONDS);
}

/* CPython before 3.13 joins a thread through a semaphore that the thread makes and takes. */
static sem_t life;
static void born(void) {
    sem_init(&life, 0, 1);
    sem_wait(&life); /* born */
    early();
}
static void lives(void) { born(); sleep(LONG_SECONDS); sem_post(&life); }
static void lives_and_audits(void) { born(); auditor(); }
static void joins(void) { early(); sem_wait(&life); }
static void long_join(void) { start(lives); joins(); }
static void never_posted(void) { start(born); joins(); }
static void join_cycle(void) { leaver(); start(lives_and_audits); joins(); }

static sigjmp_buf escape;
static void jumps(int unused) { siglongjmp(escape, 1); }
static void jumped_out(void) {
    pthread_join(start(taker), NULL);
    signal(SIGALRM, jumps);
    if (!sigsetjmp(escape, 1)) alarm(1), taker();
    sleep(LONG_SECONDS);
}

/* The command removes the files when it ends, and a child of the program may live on. */
static void meets(void) { leaver(); pthread_mutex_unlock(&ledger); early(); }
static void loses_files(void) {
    enum { THREADS = 20 };
    assert(system("rm \"$TMPDIR\"/futexkit-*/*.board") == 0);
    pthread_barrier_init(&meeting, NULL, THREADS + 1);
    for (int i = 0; i < THREADS; i++) start(meets);
    meets();
}

static void pays(void) { pthread_mutex_unlock(&ledger); }
static void payer(void) { take(&ledger); /* payer */ pays(); }
static void payee(void) { take(&ledger); /* payee */ pays(); }

/* Lets the ledger go only when `body` has found it taken, which the lock's word then shows. */
static void contend(void (*body)(void)) {
    leaver();
    int uncontended = __atomic_load_n((int *)&ledger, __ATOMIC_RELAXED);
    pthread_t thread = start(body);
    while (__atomic_load_n((int *)&ledger, __ATOMIC_RELAXED) == uncontended) usleep(1000);
    pays();
    pthread_join(thread, NULL);
}
static void two_callers(void) { contend(payer); contend(payee); }

/* This frame's unwind table puts its caller a gigabyte away. */
static void wrong_tables(void) {
#ifdef __x86_64__
    __asm__ volatile(".cfi_remember_state; .cfi_def_cfa %%rsp, 0x40000000" ::: "memory");
    leaver();
    __asm__ volatile(".cfi_restore_state" ::: "memory");
#else
    leaver();
#endif
}

/* Calls `body` on another stack, with an unwind table that leads back to this one. */
void on_stack(void (*body)(void), char *top);
#ifdef __x86_64__
__asm__(".pushsection .text; on_stack: .cfi_startproc;"
        "push %rbp; .cfi_def_cfa_offset 16; .cfi_offset %rbp, -16;"
        "mov %rsp, %rbp; .cfi_def_cfa_register %rbp;"
        "mov %rsi, %rsp; call *%rdi; leave; ret; .cfi_endproc; .popsection");
#else
__asm__(".pushsection .text; .balign 4; on_stack: .cfi_startproc;"
        "stp x29, x30, [sp, -16]!; .cfi_def_cfa_offset 16; .cfi_offset 29, -16; .cfi_offset 30, -8;"
        "mov x29, sp; .cfi_def_cfa_register 29;"
        "mov sp, x1; blr x0; mov sp, x29; ldp x29, x30, [sp], 16; ret; .cfi_endproc; .popsection");
#endif

/* One coroutine is entered from others, whose stacks are freed in turn. */
enum { STACK = 1 << 18 };
static char *stacks;
static void enters(void) { on_stack(payer, stacks + STACK); }
static void freed_stacks(void) {
    stacks = mmap(NULL, 4 * STACK, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (char *outer = stacks + STACK; outer < stacks + 4 * STACK; outer += STACK) {
        on_stack(enters, outer + STACK - 3 * 4096); /* Not in the slot of the inner page. */
        assert(mprotect(outer, STACK, PROT_NONE) == 0);
    }
}

static void timed_second(void) {
    writer();
    early();
    pthread_mutex_timedlock(&ledger, &(struct timespec){time(NULL) + 3600});
}
static void timed_mutex(void) { leaver(); start(timed_second); early(); reader(); }
static void timed_rwlock(void) {
    leaver();
    start(mixed_second);
    early();
    pthread_rwlock_timedrdlock(&table, &(struct timespec){time(NULL) + 3600});
}
static void timed_semaphore(void) {
    leaver();
    start(lives_and_audits);
    early();
    sem_timedwait(&life, &(struct timespec){time(NULL) + 3600});
}

static void ticks(void) { for (;;) usleep(100000); }

/* A stream's lock is libc's own, and no call of pthread's takes it. */
static void prints(void) { flockfile(stdout); /* prints */ abort(); }
static void inside_libc(void) { flockfile(stdout); start(ticks); start(prints); reads(); }
static void parks(void) { for (int word = 0;;) syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, NULL); }
static void parked(void) { start(ticks); start(parks); sleep(LONG_SECONDS); }

static void in_child(void (*body)(void)) {
    if (fork()) return;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    body();
    _exit(0);
}
/* Scenes run side by side in one directory, so each locks a file of its own. */
static int lock_file(const char *name) {
    int file = open(name, O_CREAT | O_RDWR, 0600);
    assert(flock(file, LOCK_EX) == 0); /* lock_file */
    return file;
}
static void inherited(void) { int file = lock_file("job.lock"); in_child(reads); close(file); lock_file("job.lock"); }

static struct { pthread_mutex_t mutex; sem_t first, second; } *shared;
static void share(void) {
    shared = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&shared->mutex, &attributes);
    sem_init(&shared->first, 1, 0), sem_init(&shared->second, 1, 0);
}
static void file_then_mutex(void) { lock_file("log.lock"); sem_post(&shared->first); take(&shared->mutex); }
static void across(void) {
    share();
    pthread_mutex_lock(&shared->mutex); /* across */
    in_child(file_then_mutex);
    sem_wait(&shared->first);
    lock_file("log.lock");
}
static void awaits_first(void) { sem_wait(&shared->first); }
static void unposted(void) { share(); in_child(awaits_first); sem_wait(&shared->second); }
static void idle_child(void) { share(); leaver(); in_child(awaits_first); sleep(LONG_SECONDS); }

enum { LINKS = 500 };
static pthread_mutex_t links[LINKS + 1], *next_link = links;
static void holds_a_link(void) {
    pthread_mutex_t *own = __atomic_add_fetch(&next_link, sizeof *links, __ATOMIC_RELAXED);
    take(own);
    early();
    take(own - 1);
}
static void chain(void) {
    pthread_barrier_init(&meeting, NULL, LINKS + 1);
    pthread_mutex_lock(links); /* chain */
    for (int i = 0; i < LINKS; i++) start(holds_a_link);
    early();
    reads();
}

int main(int argc, char **argv) {
    sem_init(&permit, 0, 1);
    sem_init(&jobs, 0, 0);
    sem_init(&started, 0, 0);
    pthread_barrier_init(&meeting, NULL, 2);
#define SCENE(name) if (argc == 2 && !strcmp(argv[1], #name)) return name(), 0
    SCENE(in_read); SCENE(exited); SCENE(main_exited); SCENE(in_join); SCENE(in_condvar);
    SCENE(read_locked); SCENE(write_locked); SCENE(upgrade); SCENE(semaphore); SCENE(mixed);
    SCENE(lost_wake); SCENE(crowd); SCENE(odd_name); SCENE(inheriting); SCENE(forked);
    SCENE(released); SCENE(idle); SCENE(among_idlers); SCENE(busy); SCENE(cancelled);
    SCENE(two_callers); SCENE(wrong_tables); SCENE(freed_stacks); SCENE(loses_files);
    SCENE(long_join); SCENE(never_posted); SCENE(join_cycle); SCENE(jumped_out);
    SCENE(retake_cycle); SCENE(late_retake);
    SCENE(timed_mutex); SCENE(timed_rwlock); SCENE(timed_semaphore); SCENE(inside_libc);
    SCENE(parked); SCENE(inherited); SCENE(across); SCENE(unposted); SCENE(idle_child);
    SCENE(chain); SCENE(reads);
    return 2;
}
