/* The frame that calls a once routine; once.rs has the rest. */
#include <errno.h>
#include <stdbool.h>

#include "../../preload/src/c/cleanup.h"
#include "../include/futexkit.h"

int once_c_begin(futexkit_once_t *once);
void once_c_end(futexkit_once_t *once, bool returned);

static void abandon(void *once) { once_c_end(once, false); }

int futexkit_once(futexkit_once_t *once, void (*routine)(void *), void *argument) {
    if (!routine) return EINVAL;
    int status = once_c_begin(once);
    if (status >= 0) return status;
    WITH_CLEANUP(abandon, once, routine(argument));
    once_c_end(once, true);
    return 0;
}
