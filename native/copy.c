/* Write large ranges past the cache, which saves reading each line before it is overwritten. The C library
 * does that too, but only from a size that can be hundreds of megabytes. */
#include "native.h"

#include <string.h>

static void copy_plainly(char *target, const char *source, size_t size) {
    source ? memcpy(target, source, size) : memset(target, 0, size);
}

#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>

#define LINE 64

/* Without a source, these write zeros. */
#define STREAMING(name, instructions, Vector, load, store)                                    \
    __attribute__((target(instructions))) static void name(char *target, const char *source, size_t size) { \
        size_t at = -(uintptr_t)target % LINE < size ? -(uintptr_t)target % LINE : size;      \
        copy_plainly(target, source, at);                                                     \
        for (const Vector zeros = {0}; at + LINE <= size; at += LINE)                         \
            for (size_t part = at; part < at + LINE; part += sizeof(Vector))                  \
                store((Vector *)(target + part), source ? load((const Vector *)(source + part)) : zeros); \
        _mm_sfence();                                                                         \
        copy_plainly(target + at, source ? source + at : NULL, size - at);                    \
    }

STREAMING(stream_with_avx2, "avx2", __m256i, _mm256_loadu_si256, _mm256_stream_si256)
STREAMING(stream_with_sse2, "sse2", __m128i, _mm_loadu_si128, _mm_stream_si128)

static int has_avx2;

/* Built by Zig, as the published wheels are, __builtin_cpu_supports does not find AVX2. */
__attribute__((constructor)) static void find_avx2(void) {
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_AVX))
        return;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    int system_saves_the_registers = (a & 6) == 6;
    has_avx2 = system_saves_the_registers && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
}
#endif

static Work best(const char **name) {
#ifdef __x86_64__
    *name = has_avx2 ? "AVX2" : "SSE2";
    return has_avx2 ? stream_with_avx2 : stream_with_sse2;
#else
    *name = "memcpy";
    return copy_plainly;
#endif
}

EXPORT int wetlands_version(void) { return 3; } /* of the exported functions */

EXPORT const char *wetlands_instructions(void) {
    const char *name;
    best(&name);
    return name;
}

EXPORT void wetlands_copy(char *target, const char *source, size_t size) {
    const char *name;
    in_parallel(best(&name), target, source, size);
}

void fill_with_zeros(char *target, size_t size) {
    if (size < 4 * HUGE_PAGE) /* it fits the cache, and will be written next */
        memset(target, 0, size);
    else
        wetlands_copy(target, NULL, size);
}
