/* Arithmetic in the chosen precision. It is inline, so that the compiler sees the sizes. */
#ifndef SMPC_ALGEBRA_H
#define SMPC_ALGEBRA_H

#include <float.h>
#include <math.h>
#include <stdbool.h>

#include "smpc_sizes.h"

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) ||              \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The certificate needs IEEE arithmetic. Compile without -ffast-math, its parts, and -Ofast."
#endif

/* Clang has no macro for reassociation, but can be told to leave it. */
#if defined(__clang__) && __clang_major__ >= 12
#pragma clang fp reassociate(off)
#endif

#if !SMPC_IS_SINGLE && DBL_MANT_DIG < 53
#error                                                                                             \
    "This target's double is too short for the bound on rounding. Export with precision='single'."
#endif

#if SMPC_IS_SINGLE
#define SMPC_LIBM(function) function##f
#define SMPC_ROUNDOFF FLT_EPSILON
#define SMPC_BY_PRECISION(in_single, in_double) ((float)(in_single))
#else
#define SMPC_LIBM(function) function
#define SMPC_ROUNDOFF DBL_EPSILON
#define SMPC_BY_PRECISION(in_single, in_double) (in_double)
#endif

#define SMPC_REAL(constant) ((smpc_real)(constant))
#define SMPC_INFINITY SMPC_REAL(INFINITY)

static inline smpc_real smpc_min(smpc_real a, smpc_real b) { return b < a ? b : a; }
static inline smpc_real smpc_max(smpc_real a, smpc_real b) { return b > a ? b : a; }
static inline smpc_real smpc_abs(smpc_real a) { return SMPC_LIBM(fabs)(a); }
static inline smpc_real smpc_sqrt(smpc_real a) { return SMPC_LIBM(sqrt)(a); }

/* The probability that a standard normal variable is above the margin, and its density there. */
static inline smpc_real smpc_tail(smpc_real margin) {
    return SMPC_LIBM(erfc)(margin * SMPC_REAL(0.70710678118654752)) / 2;
}

static inline smpc_real smpc_density(smpc_real margin) {
    return SMPC_REAL(0.39894228040143268) * SMPC_LIBM(exp)(-margin * margin / 2);
}

static inline void smpc_fill(smpc_real *out, smpc_real value, int size) {
    for (int i = 0; i < size; i++) {
        out[i] = value;
    }
}

static inline void smpc_copy(smpc_real *out, const smpc_real *vector, int size) {
    for (int i = 0; i < size; i++) {
        out[i] = vector[i];
    }
}

static inline bool smpc_is_finite(const smpc_real *vector, int size) {
    bool is_finite = true;
    for (int i = 0; i < size; i++) {
        is_finite &= isfinite(vector[i]) != 0;
    }
    return is_finite;
}

static inline void smpc_subtract(smpc_real *out, const smpc_real *a, const smpc_real *b, int size) {
    for (int i = 0; i < size; i++) {
        out[i] = a[i] - b[i];
    }
}

/* out += factor * vector */
static inline void smpc_add_scaled(smpc_real *restrict out, smpc_real factor,
                                   const smpc_real *restrict vector, int size) {
    for (int i = 0; i < size; i++) {
        out[i] += factor * vector[i];
    }
}

/* Four sums side by side keep a processor's pipeline full. */
static inline smpc_real smpc_dot(const smpc_real *a, const smpc_real *b, int size) {
    const int whole = size - size % 4;
    smpc_real sums[4] = {0, 0, 0, 0};
    for (int i = 0; i < whole; i += 4) {
        for (int lane = 0; lane < 4; lane++) {
            sums[lane] += a[i + lane] * b[i + lane];
        }
    }
    for (int i = whole; i < size; i++) {
        sums[0] += a[i] * b[i];
    }
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

static inline smpc_real smpc_norm(const smpc_real *vector, int size) {
    return smpc_sqrt(smpc_dot(vector, vector, size));
}

/* A row of a matrix, or a matrix of a table, whose entries each have this size. */
static inline const smpc_real *smpc_entry(const smpc_real *table, int index, int size) {
    return table + (long)index * size;
}

/* out += matrix * vector */
static inline void smpc_add_product(smpc_real *restrict out, const smpc_real *matrix,
                                    const smpc_real *vector, int rows, int columns) {
    for (int row = 0; row < rows; row++) {
        out[row] += smpc_dot(smpc_entry(matrix, row, columns), vector, columns);
    }
}

/* out += matrix' * vector */
static inline void smpc_add_transposed(smpc_real *restrict out, const smpc_real *matrix,
                                       const smpc_real *vector, int rows, int columns) {
    for (int row = 0; row < rows; row++) {
        smpc_add_scaled(out, vector[row], smpc_entry(matrix, row, columns), columns);
    }
}

#endif
