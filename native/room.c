/* How much memory can still be had, as system/limits.py works it out. Python says which cgroups limit it. */
#include "native.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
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

/* The number after `key` at the start of a line, or -1. */
static int64_t read_number(const char *path, const char *key) {
    char text[8192];
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0) return -1;
    ssize_t size = read(fd, text, sizeof text - 1);
    close(fd);
    if (size <= 0) return -1;
    text[size] = 0;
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
