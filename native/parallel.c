/* Share out work on a range of memory among short-lived threads. */
#include "native.h"

#include <sched.h>
#include <signal.h>
#include <stdatomic.h>

#define MAX_THREADS 8                     /* more do not add memory bandwidth */
#define BYTES_PER_THREAD ((size_t)4 << 20) /* for less, starting a thread costs more than it saves */
#define STACK_BYTES MIB                    /* the usual eight would count against ulimit -v and -d */

typedef struct {
    Work work;
    char *target;
    const char *source;
    size_t size;
    atomic_size_t next;
    cpu_set_t cores;
} Job;

/* The thread takes none of the program's signals, except for its own faults. Blocking those would kill the
 * process, where a handler might have brought the missing page in. */
int start_thread(pthread_t *thread, pthread_attr_t *attributes, void *(*run)(void *), void *argument) {
    static const int faults[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS};
    sigset_t blocked, before;
    sigfillset(&blocked);
    for (size_t index = 0; index < sizeof faults / sizeof *faults; index++) sigdelset(&blocked, faults[index]);
    pthread_attr_setstacksize(attributes, STACK_BYTES);
    if (pthread_sigmask(SIG_SETMASK, &blocked, &before) != 0) return 0;
    int has_started = pthread_create(thread, attributes, run, argument) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return has_started;
}

static void take_pieces(Job *job) {
    size_t at;
    while ((at = atomic_fetch_add(&job->next, HUGE_PAGE)) < job->size) {
        size_t left = job->size - at;
        job->work(job->target + at, job->source ? job->source + at : NULL, left < HUGE_PAGE ? left : HUGE_PAGE);
    }
}

static void *help(void *argument) {
    Job *job = argument;
    sched_setaffinity(0, sizeof job->cores, &job->cores);
    take_pieces(job);
    return NULL;
}

void in_parallel(Work work, char *target, const char *source, size_t size) {
    Job job = {.work = work, .target = target, .source = source, .size = size};
    pthread_t helpers[MAX_THREADS];
    size_t wanted = size / BYTES_PER_THREAD, started = 0;
    if (wanted > 1 && sched_getaffinity(0, sizeof job.cores, &job.cores) == 0) {
        /* Linux may leave a new thread on its parent's core for as long as the work takes. */
        cpu_set_t others = job.cores;
        int core = sched_getcpu();
        if (core >= 0) CPU_CLR(core, &others);
        pthread_attr_t elsewhere;
        pthread_attr_init(&elsewhere);
#ifdef __GLIBC__
        pthread_attr_setaffinity_np(&elsewhere, sizeof others, &others);
#endif
        while (started + 1 < wanted && started + 1 < MAX_THREADS && started < (size_t)CPU_COUNT(&others) &&
               start_thread(&helpers[started], &elsewhere, help, &job))
            started++;
        pthread_attr_destroy(&elsewhere);
    }
    take_pieces(&job);
    while (started--) {
        /* If the other cores are busy, it may end on this one. */
        pthread_setaffinity_np(helpers[started], sizeof job.cores, &job.cores);
        pthread_join(helpers[started], NULL);
    }
}
