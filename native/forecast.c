/* Decide whether an array that may never be written gets a segment.
 *
 * A segment's pages are there at once, while NumPy's cost nothing until they are written. So such an array
 * gets one only where that costs next to nothing, even if it is never written:
 *
 * - on trial, up to a few megabytes in all;
 * - if its *site* gave a result the last time. Without us, that result would have left an idle segment as large.
 *
 * A site is a line of Python, a class of sizes, and a turn: how many such arrays the line has made since the
 * last large result. The turn tells a result from the temporaries that a library makes on the same line.
 */
#include "native.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#define SITES 1024
#define TRIAL_BYTES (32 * MIB)
#define TRIAL_TURNS 4 /* a loop would spend its time clearing them */
#define SAMPLES 16
#define OWN_PAGE (1ull << 56) /* in the page map: not the shared page of zeros, which a read brings in */

static uint32_t turns[SITES];
static struct {
    uint64_t site;
    int is_written;
} results[SITES];
static uint64_t requests;
static size_t bytes_at_risk, result_bytes, most_result_bytes;

static uint64_t mix(uint64_t number, uint64_t more) { return (number * 1000003 + more) * 0x9e3779b97f4a7c15u; }

static size_t index_of(uint64_t site) { return (site >> 32) % SITES; }

Grant foresee(Forecast *forecast, uint64_t line, Purpose purpose, size_t size) {
    uint64_t kind = mix(mix(line, purpose), power_for(size));
    uint32_t turn = turns[index_of(kind)]++;
    uint64_t site = mix(kind, turn) | 1;
    size_t at = index_of(site), risk = bytes_at_risk + size;
    int was_result = results[at].site == site;
    *forecast = (Forecast){.site = site, .is_written = was_result && results[at].is_written};
    requests++, result_bytes = 0;
    if (was_result) {
        results[at].site = 0; /* until this array has become a result too */
        if (risk > TRIAL_BYTES + most_result_bytes) return NO_PAGES;
        return risk <= TRIAL_BYTES || forecast->is_written ? NEW_PAGES : IDLE_PAGES;
    }
    if (risk > TRIAL_BYTES || turn >= TRIAL_TURNS) return NO_PAGES;
    return purpose != ZEROS && has_huge_pages ? NEW_PAGES : IDLE_PAGES; /* or else NumPy's are faster */
}

/* The array is in a segment. */
void note_risk(const Block *block) {
    if (block->forecast.site) bytes_at_risk += block->size;
}

/* A call returns `size` bytes, which are most of `block` unless that is NULL. */
void note_result(Block *block, size_t size) {
    memset(turns, 0, sizeof turns);
    if (block) block->forecast.result_bytes = size, block->forecast.requests_at_result = requests;
}

/* It looks at a page in each of the array's equal parts, placed so that no stride meets them all. */
static int are_pages_written(const char *data, size_t size) {
    int fd = open("/proc/self/pagemap", O_RDONLY | O_CLOEXEC), number = 0;
    if (fd < 0) return 0;
    for (uint64_t entry; number < SAMPLES; number++) {
        size_t part = size / SAMPLES, offset = part * number + part / 1009 * ((number + 1) * 623 % 1009);
        off_t at = (uintptr_t)(data + offset) / sysconf(_SC_PAGESIZE) * sizeof entry;
        if (pread(fd, &entry, sizeof entry, at) != sizeof entry || !(entry & OWN_PAGE)) break;
    }
    close(fd);
    return number == SAMPLES;
}

/* NumPy is done with the array. A result that outlived the next request was kept, and so had to be copied. */
void note_end(const Block *block) {
    const Forecast *forecast = &block->forecast;
    if (!forecast->site) return;
    if (block->segment.data) bytes_at_risk -= block->size;
    if (!forecast->result_bytes || forecast->requests_at_result != requests) return;
    size_t at = index_of(forecast->site);
    results[at].site = forecast->site;
    results[at].is_written = block->segment.data ? forecast->is_written : are_pages_written(block->data, block->size);
    result_bytes += forecast->result_bytes;
    if (result_bytes > most_result_bytes) most_result_bytes = result_bytes;
}

/* For when idle segments expire, as those of the results would have. */
void forget_results(void) { most_result_bytes = 0; }
