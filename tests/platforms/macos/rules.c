/* Preloaded into a Linux process, this enforces the rules of macOS that our code has to live with. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define FAIL(number) (errno = (number), -1)

static int starts(const char *text, const char *start) { return !strncmp(text, start, strlen(start)); }

static int leads_to(const char *link, const char *start) {
    char path[PATH_MAX] = "";
    return readlink(link, path, sizeof path - 1) > 0 && starts(path, start) && !strstr(path, "python");
}

static int is_segment(int fd) {
    char link[64];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return fd >= 0 && leads_to(link, "/dev/shm/");
}

/* Segments have short names and one size, and can only be mapped, as shared (posix_shm.c). */

int memfd_create(const char *name, unsigned flags) { return FAIL(ENOSYS); }

int shm_open(const char *name, int flags, mode_t mode) {
    int (*real)(const char *, int, mode_t) = dlsym(RTLD_NEXT, "shm_open");
    return strlen(name) > 31 ? FAIL(ENAMETOOLONG) : real(name, flags, mode);
}

int ftruncate64(int fd, off64_t size) {
    struct stat status;
    if (is_segment(fd) && !fstat(fd, &status) && status.st_size) return FAIL(EINVAL);
    return syscall(SYS_ftruncate, fd, size);
}

int flock(int fd, int how) { return is_segment(fd) ? FAIL(ENOTSUP) : syscall(SYS_flock, fd, how); }

void *mmap(void *address, size_t size, int protection, int flags, int fd, off_t offset) {
    if (!(flags & MAP_SHARED) && is_segment(fd)) return errno = EINVAL, MAP_FAILED;
    return (void *)syscall(SYS_mmap, address, size, protection, flags, fd, offset);
}

void *mmap64(void *, size_t, int, int, int, off64_t) __attribute__((alias("mmap")));

/* A forked child gets a copy of the ranges that minherit names. */

#define RANGES 1024
static struct { void *address, *copy; size_t size; } ranges[RANGES];

int minherit(void *address, size_t size, int how) {
    for (int i = 0; how == 1 && i < RANGES; i++)
        if (!ranges[i].address) return ranges[i].address = address, ranges[i].size = size, 0;
    return FAIL(EINVAL);
}

int munmap(void *address, size_t size) {
    for (int i = 0; i < RANGES; i++)
        if (ranges[i].address == address) ranges[i].address = NULL;
    return syscall(SYS_munmap, address, size);
}

static void before_fork(void) {
    for (int i = 0; i < RANGES; i++)
        if (ranges[i].address) {
            ranges[i].copy = mmap(NULL, ranges[i].size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
            memcpy(ranges[i].copy, ranges[i].address, ranges[i].size);
        }
}

static void in_parent(void) {
    for (int i = 0; i < RANGES; i++)
        if (ranges[i].address) munmap(ranges[i].copy, ranges[i].size);
}

static void in_child(void) {
    for (int i = 0; i < RANGES; i++)
        if (ranges[i].address)
            mremap(ranges[i].copy, ranges[i].size, ranges[i].size, MREMAP_MAYMOVE | MREMAP_FIXED, ranges[i].address);
}

/* Sockets take INT_MAX bytes at most, wait despite MSG_DONTWAIT, report no reset, and drop what is unread
   when they are shut for reading (uipc_socket.c). */

ssize_t send(int fd, const void *data, size_t size, int flags) {
    /* send(2): buffers can run out. The error then hides how much has gone (uipc_syscalls.c). */
    const char *trigger = getenv("NO_BUFFERS_IF_FILE");
    if (trigger && size > 1 << 20 && !unlink(trigger)) return sendto(fd, data, size / 2, 0, NULL, 0), FAIL(ENOBUFS);
    return size > INT_MAX ? FAIL(EINVAL) : sendto(fd, data, size, flags & ~MSG_DONTWAIT, NULL, 0);
}

ssize_t recv(int fd, void *data, size_t size, int flags) {
    if (size > INT_MAX) return FAIL(EINVAL);
    ssize_t count = recvfrom(fd, data, size, flags, NULL, NULL);
    return count < 0 && errno == ECONNRESET ? 0 : count;
}

/* shutdown(2) and setsockopt(2) refuse a socket whose peer has gone. */

static int is_disconnected(int fd) {
    struct pollfd watched = {fd};
    return poll(&watched, 1, 0) > 0 && watched.revents & POLLHUP;
}

int setsockopt(int fd, int level, int name, const void *value, socklen_t size) {
    struct sockaddr_storage peer;
    socklen_t room = sizeof peer;
    int was_connected = !getpeername(fd, (struct sockaddr *)&peer, &room);
    return was_connected && is_disconnected(fd) ? FAIL(EINVAL) : syscall(SYS_setsockopt, fd, level, name, value, size);
}

int shutdown(int fd, int how) {
    char dropped[4096];
    int had_ended = is_disconnected(fd);
    int result = syscall(SYS_shutdown, fd, how);
    while (!result && how != SHUT_WR && recv(fd, dropped, sizeof dropped, MSG_DONTWAIT) > 0) {}
    return had_ended ? FAIL(ENOTCONN) : result;
}

/* kill(2): signalling a group is an error if any member cannot be signalled, as a zombie cannot. */

int killpg(pid_t group, int number) { return kill(-group, number), FAIL(EPERM); }

/* The host name is another for every process, and only the hardware's number lasts. */

int gethostname(char *name, size_t size) { return snprintf(name, size, "dhcp-%d.local", getpid()), 0; }

int gethostuuid(unsigned char *uuid, const void *timeout) { return memset(uuid, 7, 16), 0; }

/* A program starts with 256 descriptors at most, and the system's own without the loader's variables. */

__attribute__((constructor)) static void start(void) {
    struct rlimit limit;
    if (!getrlimit(RLIMIT_NOFILE, &limit) && limit.rlim_cur > 256) limit.rlim_cur = 256, setrlimit(RLIMIT_NOFILE, &limit);
    pthread_atfork(before_fork, in_parent, in_child);
    if (leads_to("/proc/self/exe", "/usr/bin/") || leads_to("/proc/self/exe", "/bin/")) {
        char **kept = environ;
        for (char **each = environ; *each; each++)
            if (!starts(*each, "DYLD_")) *kept++ = *each;
        *kept = NULL;
    }
}
