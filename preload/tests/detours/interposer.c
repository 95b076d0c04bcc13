/* Another preloaded library, which passes every call on. BY_dlsym, BY_dlvsym or BY_alias says how.
 * At exit it appends its count of pthread_mutex_lock calls to the file SUITE_CALLS. */
#include <assert.h>
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Each takes at most four integers or pointers. */
typedef int function(long, long, long, long);

#ifdef __x86_64__
#define FIRST_VERSION "GLIBC_2.2.5"
#else
#define FIRST_VERSION "GLIBC_2.17"
#endif

#ifdef BY_alias
function alias_lock, alias_unlock;
__asm__(".symver alias_lock, __pthread_mutex_lock@" FIRST_VERSION);
__asm__(".symver alias_unlock, __pthread_mutex_unlock@" FIRST_VERSION);
#endif

static function *next(const char *name) {
    function *found = NULL;
#ifdef BY_alias
    if (strcmp(name, "pthread_mutex_lock") == 0) return alias_lock;
    if (strcmp(name, "pthread_mutex_unlock") == 0) return alias_unlock;
#endif
#ifdef BY_dlvsym
    const char *versions[] = {"GLIBC_2.34", "GLIBC_2.3.2", FIRST_VERSION, NULL};
    for (const char **version = versions; *version && !found; version++) found = dlvsym(RTLD_NEXT, name, *version);
#else
    found = dlsym(RTLD_NEXT, name);
#endif
    assert(found);
    return found;
}

/* Another library's constructor may call before ours has run. */
#define NAME(name)                                                                       \
    static function *_Atomic next_##name;                                                \
    static _Atomic long calls_##name;                                                    \
    __attribute__((constructor)) static void find_##name(void) { next_##name = next(#name); } \
    int name(long a, long b, long c, long d) {                                           \
        if (!next_##name) find_##name();                                                 \
        calls_##name++;                                                                  \
        return next_##name(a, b, c, d);                                                  \
    }
#include "names.h"

__attribute__((destructor)) static void report(void) {
    const char *path = getenv("SUITE_CALLS");
    FILE *file = path ? fopen(path, "a") : NULL;
    if (!file) return;
    fprintf(file, "%ld\n", (long)calls_pthread_mutex_lock);
    fclose(file);
}
