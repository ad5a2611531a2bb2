/* The plan's inputs, run through the model. The certificate rests on this alone, and on no solver.
 */
#include "smpc_internal.h"

void smpc_next_state(smpc_real *next, const smpc_real *x, const smpc_real *u, const smpc_real *w) {
    smpc_copy(next, smpc_x_offset, SMPC_STATES);
    smpc_add_product(next, smpc_bw, w, SMPC_STATES, SMPC_NW);
    smpc_add_product(next, smpc_a, x, SMPC_STATES, SMPC_STATES);
    smpc_add_product(next, smpc_b, u, SMPC_STATES, SMPC_NU);
}

/* Clip one step's input to the hard limits among the rows from `first` on, and return the first row
 * of the next step. The rates go first, so that they are the ones to give way in a conflict. */
static int keep_hard_limits(smpc_work *work, int step, int first, const smpc_real *u_prev) {
    int end = first;
    while (end < SMPC_ROWS && smpc_row_steps[end] == step) {
        end++;
    }
    for (int row = end - 1; row >= first; row--) {
        if (smpc_is_hard(work, row)) {
            smpc_clip(work->plan[step].u, u_prev, smpc_stage_at(work, step), smpc_row_columns[row]);
        }
    }
    return end;
}

/* Compute the plan's mean signals from its offsets. */
void smpc_roll_out(smpc_work *work, smpc_start start, bool keeps_hard_limits) {
    const smpc_real *u_prev = start.u_prev;
    int row = 0;
    smpc_copy(work->plan[0].x, start.x, SMPC_STATES);
    for (int step = 0; step <= SMPC_STEPS; step++) {
        smpc_signals *now = &work->plan[step];
        const smpc_real *w_mean = smpc_stage_at(work, step)->w_mean;
        for (int i = 0; i < SMPC_NU; i++) {
            const smpc_real *gain = smpc_entry(smpc_gain, i, SMPC_STATES);
            const smpc_real free = work->offsets[step][i] - smpc_dot(gain, now->x, SMPC_STATES);
            now->u[i] = smpc_is_held[step] ? u_prev[i] : free;
        }
        if (keeps_hard_limits) {
            row = keep_hard_limits(work, step, row, u_prev);
        }
        smpc_subtract(now->du, now->u, u_prev, SMPC_NU);
        smpc_copy(now->y, smpc_y_offset, SMPC_NY);
        smpc_add_product(now->y, smpc_dw, w_mean, SMPC_NY, SMPC_NW);
        smpc_add_product(now->y, smpc_c, now->x, SMPC_NY, SMPC_STATES);
        smpc_add_product(now->y, smpc_d, now->u, SMPC_NY, SMPC_NU);
        smpc_real *next = step < SMPC_STEPS ? work->plan[step + 1].x : work->end_state;
        smpc_next_state(next, now->x, now->u, w_mean);
        u_prev = now->u;
    }
}

static void raise_to_magnitudes(smpc_real *sizes, const smpc_real *vector, int size) {
    for (int i = 0; i < size; i++) {
        sizes[i] = smpc_max(sizes[i], smpc_abs(vector[i]));
    }
}

/* Raise the largest magnitudes of (x, u, w_mean, 1) to those of one step of the plan. */
void smpc_raise_sizes(smpc_real *sizes, const smpc_work *work, int step) {
    raise_to_magnitudes(sizes, work->plan[step].x, SMPC_STATES);
    raise_to_magnitudes(sizes + SMPC_STATES, work->plan[step].u, SMPC_NU);
    raise_to_magnitudes(sizes + SMPC_STATES + SMPC_NU, smpc_stage_at(work, step)->w_mean, SMPC_NW);
    sizes[SMPC_SIZES - 1] = 1;
}

/* Compute how far inside its limit each row of the plan is, and a bound on its rounding error. */
void smpc_measure_rows(smpc_work *work) {
#if SMPC_IS_TUBE
    smpc_copy(work->sizes, work->next.sizes, SMPC_SIZES);
#else
    smpc_fill(work->sizes, 0, SMPC_SIZES);
#endif
    int row = 0;
    for (int step = 0; step <= SMPC_STEPS; step++) {
        smpc_real slacks[SMPC_COLUMNS];
        smpc_slacks(&work->plan[step], smpc_stage_at(work, step), slacks);
        smpc_raise_sizes(work->sizes, work, step);
        for (; row < SMPC_ROWS && smpc_row_steps[row] == step; row++) {
            const smpc_real *weights = smpc_entry(smpc_rounding_weights, row, SMPC_SIZES);
            work->slack[row] = slacks[smpc_row_columns[row]];
#if SMPC_IS_ADAPTIVE
            work->slack[row] -= work->shift[row];
#endif
            work->rounding[row] =
                smpc_is_hard(work, row) ? 0 : smpc_dot(weights, work->sizes, SMPC_SIZES);
        }
    }
}
