/* How much memory can still be had, as system/limits.py works it out. Python says which cgroups limit it. */
#include "native.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define MAX_LIMITS 8

static struct {
    int64_t bytes;
    char *usage, *statistics, *cache_keys[2];
} limits[MAX_LIMITS];
static int limit_count;

EXPORT void wetlands_add_limit(int64_t bytes, const char *usage, const char *statistics, const char *inactive,
                               const char *active) {
    if (limit_count == MAX_LIMITS) return;
    limits[limit_count].bytes = bytes;
    limits[limit_count].usage = strdup(usage);
    limits[limit_count].statistics = strdup(statistics);
    limits[limit_count].cache_keys[0] = strdup(inactive);
    limits[limit_count++].cache_keys[1] = strdup(active);
}

static int read_text(const char *path, char *text, size_t capacity) {
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0) return 0;
    ssize_t size = read(fd, text, capacity - 1);
    close(fd);
    if (size > 0) text[size] = 0;
    return size > 0;
}

/* A column of the process's own figures, in bytes, or 0. */
static size_t own_bytes(int column) {
    char text[256], *rest = text;
    if (!read_text("/proc/self/statm", text, sizeof text)) return 0;
    while (column--) strtoull(rest, &rest, 10);
    return strtoull(rest, NULL, 10) * sysconf(_SC_PAGESIZE);
}

size_t resident_bytes(void) { return own_bytes(1); }

static size_t room_under(int resource, int column) {
    struct rlimit limit;
    if (getrlimit(resource, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY) return SIZE_MAX;
    size_t used = own_bytes(column);
    return used ? limit.rlim_cur - least(used, limit.rlim_cur) : 0;
}

size_t address_room(void) { return room_under(RLIMIT_AS, 0); }

size_t data_room(void) { return room_under(RLIMIT_DATA, 5); }

/* The number after `key` at the start of a line, or -1. */
static int64_t read_number(const char *path, const char *key) {
    char text[8192];
    if (!read_text(path, text, sizeof text)) return -1;
    for (const char *line = text; line; line = strchr(line, '\n'), line += line != NULL)
        if (strncmp(line, key, strlen(key)) == 0) return strtoll(line + strlen(key), NULL, 10);
    return -1;
}

/* What cannot be read counts as no room. */
int64_t available_memory(void) {
    int64_t available = read_number("/proc/meminfo", "MemAvailable:") * 1024;
    for (int index = 0; index < limit_count; index++) {
        int64_t usage = read_number(limits[index].usage, ""), left = limits[index].bytes - usage;
        if (usage < 0) return 0;
        for (int key = 0; key < 2; key++) left += read_number(limits[index].statistics, limits[index].cache_keys[key]);
        if (left < available) available = left;
    }
    return available;
}
