/* The loader's functions, which the preload replaces, and the routes around it that they open. */
#include "suite.h"

#include <dlfcn.h>
#include <gnu/libc-version.h>
#include <string.h>

#define PLUGIN "libplugin.so"
#ifdef __x86_64__
#define CONDVAR_VERSION "GLIBC_2.3.2"
#else
#define CONDVAR_VERSION "GLIBC_2.17"
#endif

static void *found(void *result) {
    if (!result) printf("  %s\n", dlerror());
    REQUIRE(result != NULL, true);
    return result;
}

static void *open_plugin(enum route route) {
    return found(route == DEEPBIND ? dlopen(PLUGIN, RTLD_NOW | RTLD_DEEPBIND) : dlmopen(LM_ID_NEWLM, PLUGIN, RTLD_NOW));
}

notifier *signal_by(enum route route) {
    if (route == BY_HANDLE) return found(dlsym(found(dlopen("libc.so.6", RTLD_NOW)), "pthread_cond_signal"));
    if (route == BY_VERSION) return found(dlvsym(RTLD_NEXT, "pthread_cond_signal", CONDVAR_VERSION));
    return found(dlsym(open_plugin(route), "plugin_signal"));
}

typedef int mutex_function(pthread_mutex_t *);
static mutex_function *plugin_lock, *plugin_unlock;

static void *pass_in_plugin(void *mutex) {
    OK(plugin_lock(mutex));
    OK(plugin_unlock(mutex));
    return NULL;
}

static void shares_objects_with_plugin(enum route route) {
    if (!needs_glibcs_format()) return;
    struct gate gate;
    struct waiter waiter;
    struct thread thread;
    init_gate(&gate, PTHREAD_MUTEX_NORMAL, false);
    start_waiter(&waiter, &gate, UNTIMED);
    void *plugin = open_plugin(route);
    mutex_function *plugin_trylock = found(dlsym(plugin, "plugin_trylock"));
    plugin_lock = found(dlsym(plugin, "plugin_lock"));
    plugin_unlock = found(dlsym(plugin, "plugin_unlock"));

    OK(plugin_lock(&gate.mutex));
    REQUIRE(try_elsewhere(&gate.mutex), EBUSY);
    start(&thread, pass_through, &gate.mutex);
    await_sleep(thread.id);
    OK(plugin_unlock(&gate.mutex));
    join(&thread);

    OK(pthread_mutex_lock(&gate.mutex));
    REQUIRE(plugin_trylock(&gate.mutex), EBUSY);
    start(&thread, pass_in_plugin, &gate.mutex);
    await_sleep(thread.id);
    OK(pthread_mutex_unlock(&gate.mutex));
    join(&thread);

    give_tickets(&gate, 1, found(dlsym(plugin, "plugin_signal")));
    join(&waiter.thread);
}

CASE(deeply_bound_plugin_shares_a_mutex_and_a_condvar) { shares_objects_with_plugin(DEEPBIND); }
CASE(plugin_in_another_namespace_shares_a_mutex_and_a_condvar) { shares_objects_with_plugin(NAMESPACE); }

CASE(dlopen_searches_from_its_caller) {
    int (*plugin_opens)(const char *) = found(dlsym(found(dlopen(PLUGIN, RTLD_NOW)), "plugin_opens"));
    EXPECT(dlopen("libleaf.so", RTLD_NOW) != NULL, false);
    EXPECT(plugin_opens("libleaf.so"), true);
    EXPECT(plugin_opens("$ORIGIN/inner/libleaf.so"), true);
    EXPECT(dlopen("$ORIGIN/inner/libinner.so", RTLD_NOW) != NULL, true);
}

CASE(dlsym_finds_what_comes_after_its_caller) {
    int (*next_depth)(void) = found(dlsym(found(dlopen(PLUGIN, RTLD_NOW)), "plugin_next_depth"));
    EXPECT(next_depth(), 2);
    EXPECT(dlsym(RTLD_NEXT, "pthread_barrier_init") == found(dlsym(RTLD_DEFAULT, "pthread_barrier_init")), true);
}

static bool complains_of(const char *name) {
    const char *error = dlerror();
    return error && strstr(error, name) && !strstr(error, "futexkit_preload");
}

CASE(dlerror_tells_only_of_the_programs_calls) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    contend(&mutex);
    EXPECT(dlerror() == NULL, true);
    EXPECT(dlopen("libabsent.so", RTLD_NOW) == NULL, true);
    /* The first call of a function is when the preload looks for glibc's. */
    pthread_barrier_t barrier;
    OK(pthread_barrier_init(&barrier, NULL, 1));
    EXPECT(complains_of("libabsent.so"), true);
    EXPECT(dlerror() == NULL, true);
    EXPECT(dlsym(RTLD_NEXT, "absent") == NULL, true);
    EXPECT(complains_of("absent"), true);
    EXPECT(dlvsym(RTLD_DEFAULT, "puts", "ABSENT_1") == NULL, true);
    EXPECT(complains_of("ABSENT_1"), true);
}

/* For the scripts. */
ROLE(prints_glibc_version) { puts(gnu_get_libc_version()); }
ROLE(opens_deepbind) { signal_by(DEEPBIND); }
ROLE(opens_namespace) { signal_by(NAMESPACE); }
ROLE(opens_by_handle) { signal_by(BY_HANDLE); }
ROLE(opens_by_version) { signal_by(BY_VERSION); }
ROLE(opens_no_route) { found(dlsym(found(dlopen(PLUGIN, RTLD_NOW)), "plugin_lock")); }
