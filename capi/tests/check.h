#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(holds)                                                            \
    do {                                                                        \
        if (!(holds)) {                                                         \
            fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #holds); \
            abort();                                                            \
        }                                                                       \
    } while (0)

/* The call returns `expected` and leaves errno alone. */
#define GIVES(expected, call)        \
    do {                             \
        errno = EDOM;                \
        CHECK((call) == (expected)); \
        CHECK(errno == EDOM);        \
    } while (0)
#define OK(call) GIVES(0, call)
