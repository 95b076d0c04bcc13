/* A deliberate fault, which only the library's own code commits: the memory checker must see it. */
#include <futexkit.h>
#include <stdlib.h>

int main(void) {
    futexkit_mutex_t *volatile mutex = calloc(1, sizeof *mutex);
    free(mutex);
    futexkit_mutex_trylock(mutex);
    return 0;
}
