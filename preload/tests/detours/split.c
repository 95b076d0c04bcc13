/* Linked into the suite with --wrap, it sends a random half of the calls straight to glibc. With
 * SUITE_SPARES_CONDVARS it never looks up the condvar's functions, so their waiters stay awake. */
#include <assert.h>
#include <dlfcn.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Each takes at most four integers or pointers. */
typedef int function(long, long, long, long);

static bool toss(void) {
    static _Atomic uint64_t threads;
    static _Thread_local uint64_t state;
    if (!state) state = ++threads;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return state >> 63;
}

static function *in_glibc(const char *name) {
    if (getenv("SUITE_SPARES_CONDVARS") && (strstr(name, "cond_") || strstr(name, "cnd_"))) return NULL;
    function *found = dlsym(dlopen("libc.so.6", RTLD_NOW), name);
    Dl_info place;
    assert(dladdr(found, &place) && strstr(place.dli_fname, "/libc.so.6"));
    return found;
}

#define NAME(name)                                                                          \
    function __real_##name;                                                                 \
    static function *direct_##name;                                                         \
    __attribute__((constructor)) static void find_##name(void) { direct_##name = in_glibc(#name); } \
    int __wrap_##name(long a, long b, long c, long d) {                                     \
        return (direct_##name && toss() ? direct_##name : __real_##name)(a, b, c, d);       \
    }
#include "names.h"
