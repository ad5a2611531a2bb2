/* The limits of one stage: how far signals are inside them, and keeping an input inside exactly. */
#include "smpc_internal.h"

void smpc_slacks(const smpc_signals *signals, const smpc_stage *stage, smpc_real *slacks) {
    smpc_subtract(slacks, signals->y, stage->y_min, SMPC_NY);
    smpc_subtract(slacks + SMPC_NY, stage->y_max, signals->y, SMPC_NY);
    smpc_subtract(slacks + SMPC_FIRST_U_MIN, signals->u, stage->u_min, SMPC_NU);
    smpc_subtract(slacks + SMPC_FIRST_U_MAX, stage->u_max, signals->u, SMPC_NU);
    smpc_subtract(slacks + SMPC_FIRST_DU_MIN, signals->du, stage->du_min, SMPC_NU);
    smpc_subtract(slacks + SMPC_FIRST_DU_MAX, stage->du_max, signals->du, SMPC_NU);
    for (int row = 0; row < SMPC_POLYTOPE_ROWS; row++) {
        const smpc_real *normal = smpc_entry(smpc_polytopes, row, SMPC_NY);
        const smpc_real value = smpc_dot(normal, signals->y, SMPC_NY);
        slacks[SMPC_FIRST_POLYTOPE + row] = stage->polytopes[row] - value;
    }
}

/* The limits by column, with the signs of the lower ones turned. */
void smpc_limit_values(const smpc_stage *stage, smpc_real *values) {
    const smpc_signals zero = {.x = {0}};
    smpc_slacks(&zero, stage, values);
}

static bool are_ordered(const smpc_real *lower, const smpc_real *upper, int size) {
    bool are = true;
    for (int i = 0; i < size; i++) {
        are &= lower[i] <= upper[i];
    }
    return are;
}

static bool is_valid(const smpc_stage *stage, const bool *must_be_lifted) {
    smpc_real values[SMPC_COLUMNS];
    smpc_limit_values(stage, values);
    for (int column = 0; column < SMPC_COLUMNS; column++) {
        const bool is_number = values[column] > -SMPC_INFINITY;
        if (!is_number || (must_be_lifted[column] && values[column] < SMPC_INFINITY)) {
            return false;
        }
    }
    return smpc_is_finite(stage->x_ref, SMPC_NX) && smpc_is_finite(stage->u_ref, SMPC_NU) &&
           smpc_is_finite(stage->y_ref, SMPC_NY) && smpc_is_finite(stage->w_mean, SMPC_NW) &&
           smpc_is_finite(stage->u_price, SMPC_NU) && smpc_is_finite(stage->y_price, SMPC_NY) &&
           are_ordered(stage->y_min, stage->y_max, SMPC_NY) &&
           are_ordered(stage->u_min, stage->u_max, SMPC_NU) &&
           are_ordered(stage->du_min, stage->du_max, SMPC_NU);
}

bool smpc_are_valid(const smpc_conditions *conditions) {
    for (int step = 0; step <= SMPC_HORIZON; step++) {
        if (!is_valid(&conditions->at[step], smpc_must_be_lifted + (long)step * SMPC_COLUMNS)) {
            return false;
        }
    }
    return true;
}

/* The largest number that is not above a + b. Knuth's two-sum gives the addition's error. */
static smpc_real sum_rounded_down(smpc_real a, smpc_real b) {
    const smpc_real sum = a + b;
    const smpc_real part_of_b = sum - a;
    const smpc_real error = (a - (sum - part_of_b)) + (b - part_of_b);
    return error < 0 ? SMPC_LIBM(nextafter)(sum, -SMPC_INFINITY) : sum;
}

/* Move u inside one limit on an input. If several conflict, the last call wins. */
void smpc_clip(smpc_real *u, const smpc_real *u_prev, const smpc_stage *stage, int column) {
    const int i = (column - SMPC_FIRST_U_MIN) % SMPC_NU;
    if (column >= SMPC_FIRST_DU_MAX) {
        u[i] = smpc_min(u[i], sum_rounded_down(u_prev[i], stage->du_max[i]));
    } else if (column >= SMPC_FIRST_DU_MIN) {
        u[i] = smpc_max(u[i], -sum_rounded_down(-u_prev[i], -stage->du_min[i]));
    } else if (column >= SMPC_FIRST_U_MAX) {
        u[i] = smpc_min(u[i], stage->u_max[i]);
    } else {
        u[i] = smpc_max(u[i], stage->u_min[i]);
    }
}
