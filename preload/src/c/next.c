/* Finds functions in the objects that the program started with.
 *
 * `dlsym` will not do. This library replaces it; it may call `malloc`, which may be what is calling
 * us; and it takes the loader's lock. Nothing here calls any function. Each search ends at glibc, so
 * it reaches no object that `dlclose` could take away. */
#include <link.h>

#include "steps.h"

enum { OLD_VERSION = 0x8000 };

/* What follows `prefix` in `text`, or null. */
static const char *after(const char *text, const char *prefix) {
    while (*prefix)
        if (*text++ != *prefix++) return NULL;
    return text;
}

static const void *table(const struct link_map *object, ElfW(Sxword) tag) {
    for (const ElfW(Dyn) *entry = object->l_ld; entry && entry->d_tag != DT_NULL; entry++) {
        ElfW(Addr) address = entry->d_un.d_ptr;
        /* The loader relocates only the entries that it can write to. */
        if (entry->d_tag == tag) return (void *)(address + (address < object->l_addr ? object->l_addr : 0));
    }
    return NULL;
}

/* The range of symbols among which `name` is, if anywhere. */
static void candidates(const struct link_map *object, const char *name, uint32_t *first, uint32_t *end) {
    const uint32_t *gnu = table(object, DT_GNU_HASH);
    *first = *end = 0;
    if (!gnu) {
        const uint32_t *sysv = table(object, DT_HASH);
        if (sysv) *end = sysv[1];
        return;
    }
    uint32_t hash = 5381, buckets = gnu[0], first_hashed = gnu[1], filter_words = gnu[2];
    while (*name) hash = hash * 33 + (unsigned char)*name++;
    const uint32_t *bucket = (const uint32_t *)((const ElfW(Addr) *)(gnu + 4) + filter_words);
    if (!buckets || !bucket[hash % buckets]) return;
    *first = *end = bucket[hash % buckets];
    while (!(bucket[buckets + (*end)++ - first_hashed] & 1)) {}
}

/* The default version of `name`, or else an old one. */
static void *defined_in(const struct link_map *object, const char *name) {
    uint32_t index, end;
    candidates(object, name, &index, &end);
    if (index == end) return NULL;
    const ElfW(Sym) *symbols = table(object, DT_SYMTAB), *found = NULL;
    const char *names = table(object, DT_STRTAB);
    for (; index < end; index++) {
        const char *rest = after(names + symbols[index].st_name, name);
        if (!rest || *rest || symbols[index].st_shndx == SHN_UNDEF) continue;
        const ElfW(Half) *versions = table(object, DT_VERSYM);
        if (!found || !versions || !(versions[index] & OLD_VERSION)) found = &symbols[index];
    }
    return found ? (void *)(object->l_addr + found->st_value) : NULL;
}

static bool is_ours(const struct link_map *object) { return object->l_ld == _DYNAMIC; }

static bool is_named(const struct link_map *object, const char *name) {
    const char *file = object->l_name;
    for (const char *rest = file; *rest; rest++)
        if (*rest == '/') file = rest + 1;
    return after(file, name);
}

static bool is_glibc(const struct link_map *object) {
    return is_named(object, "libc.so.6") || is_named(object, "libpthread.so.0");
}

const void *futexkit_in_libc(const char *name) {
    for (const struct link_map *object = _r_debug.r_map; object; object = object->l_next)
        if (is_named(object, "libc.so.6")) return defined_in(object, name);
    return NULL;
}

void *futexkit_next(const char *name) {
    bool is_later = false;
    for (const struct link_map *object = _r_debug.r_map; object; object = object->l_next) {
        void *found = is_later || is_glibc(object) ? defined_in(object, name) : NULL;
        if (found) return found;
        is_later |= is_ours(object);
    }
    return NULL;
}

/* The file of a library that replaces `name` too, or null. The program's own is "". */
const char *futexkit_interposer(const char *name) {
    bool is_later = false;
    for (const struct link_map *object = _r_debug.r_map; object; object = object->l_next) {
        if (is_ours(object)) is_later = true;
        else if (defined_in(object, name)) return is_later && is_glibc(object) ? NULL : object->l_name;
    }
    return NULL;
}
