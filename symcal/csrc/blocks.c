/* The kernels in each instruction set, and the choice among those. The same for every robot. */
#include <math.h>
#include <stdint.h>

#include "driver.h"

/* To use several cores, compile this file SHARES times, with SHARE counting from 0. */
#ifndef SHARES
#define SHARES 1
#define SHARE 0
#endif

#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define ISA(name) JOIN(name, LANES)

/* A build for this machine alone compiles the kernels once; one that ships, once per width. */
#if defined(SYMCAL_NATIVE) && defined(__AVX512DQ__)
#define BASE_LANES 8
#elif defined(SYMCAL_NATIVE) && defined(__AVX2__) && defined(__FMA__)
#define BASE_LANES 4
#else
#define BASE_LANES 2
#endif

#define TARGET
#define LANES BASE_LANES
#include "blocks.h"

#if defined(__x86_64__) && !defined(SYMCAL_NATIVE)
#define DISPATCH
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#include "blocks.h"
#define TARGET __attribute__((target("avx2,fma,avx512f,avx512dq")))
#define LANES 8
#include "blocks.h"
#endif

#if SHARE == 0
int symcal_lanes = BASE_LANES;
symcal_block *const *symcal_blocks = JOIN(blocks, BASE_LANES);
symcal_block *const *symcal_half_blocks = JOIN(blocks, BASE_LANES);

const char *symcal_select(int most)
{
#ifdef DISPATCH
    if (most >= 8 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        symcal_lanes = 8, symcal_blocks = blocks_8, symcal_half_blocks = blocks_4;
    else if (most >= 4 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        symcal_lanes = 4, symcal_blocks = symcal_half_blocks = blocks_4;
#endif
    (void)most;
    return symcal_lanes == 8 ? "avx512" : symcal_lanes == 4 ? "avx2" : "baseline";
}
#endif
