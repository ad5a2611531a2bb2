/* The rows as the solvers see them, and the way from a solver's move back to the plan. */
#include "smpc_internal.h"

/* The solvers keep this many standard deviations more than needed, for their own rounding. */
#define SPARE_MARGIN SMPC_BY_PRECISION(1e-5, 1e-8)
/* A row holds if it is missed by less than this part of the distances that were added up. */
#define ROW_TOLERANCE SMPC_BY_PRECISION(1e-6, 1e-13)

/* A tube's plan must still be one a step later, after more rounding. So each step of it keeps more
 * to spare than the one before. */
smpc_real smpc_spare_of(const smpc_work *work, int row) {
    const int step = SMPC_IS_TUBE ? smpc_row_steps[row] : 0;
    return (smpc_real)(1 + step) * (work->rounding[row] / 4 + SPARE_MARGIN * work->deviation[row]);
}

/* Start at the present plan, and aim at so many times the usual spare inside each limit. */
void smpc_set_up_search(smpc_work *work, smpc_real spare) {
    smpc_search *search = &work->search;
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real deviation = work->deviation[row];
        const smpc_real room = work->slack[row] - work->tightening[row] - work->rounding[row] -
                               spare * smpc_spare_of(work, row);
        /* A row that no input moves counts in the certificate alone. */
        const bool is_movable = smpc_row_lengths[row] > 0;
        const smpc_real per_length = is_movable ? 1 / smpc_row_lengths[row] : 0;
        search->room[row] = is_movable ? room * per_length : SMPC_INFINITY;
        search->deviation[row] = deviation * per_length;
    }
    smpc_fill(search->move, 0, SMPC_DECISIONS);
}

/* Have the QP keep each row so many standard deviations inside. -INFINITY frees the random rows. */
void smpc_require_margin(smpc_search *search, smpc_real margin) {
    for (int row = 0; row < SMPC_ROWS; row++) {
        search->least_room[row] = search->deviation[row] > 0 ? margin * search->deviation[row] : 0;
    }
}

/* Start the QP of the cost alone. */
void smpc_start_from_optimum(smpc_search *search) {
    smpc_set_unit_hessian(&search->qp);
    smpc_qp_start(&search->qp);
    for (int i = 0; i < SMPC_DECISIONS; i++) {
        search->qp.step[i] = -search->position[i];
    }
}

/* Start it from the active rows of an earlier one, which has had the cost alone too. */
void smpc_resume_from_optimum(smpc_search *search, const smpc_qp *earlier) {
    smpc_qp *qp = &search->qp;
    smpc_real excesses[SMPC_DECISIONS];
    *qp = *earlier;
    for (int i = 0; i < SMPC_DECISIONS; i++) {
        qp->step[i] = -search->position[i];
    }
    for (int place = 0; place < qp->active_count; place++) {
        const int row = qp->active[place];
        excesses[place] = -SMPC_INFINITY;
        if (row >= 0 && row < SMPC_ROWS) {
            const smpc_real *normal = smpc_entry(smpc_row_normals, row, SMPC_DECISIONS);
            const smpc_real spare = search->room[row] - search->least_room[row];
            excesses[place] = smpc_dot(normal, qp->step, SMPC_DECISIONS) - spare;
        }
    }
    smpc_qp_resume(qp, excesses);
}

/* Add the row that the QP's step misses by most, until it misses none. False if it cannot. */
bool smpc_keep_rows(smpc_search *search) {
    smpc_qp *qp = &search->qp;
    const smpc_real distance = smpc_norm(search->position, SMPC_DECISIONS);
    for (;;) {
        const smpc_real length = smpc_norm(qp->step, SMPC_DECISIONS);
        smpc_real most_excess = ROW_TOLERANCE * (distance + length);
        int worst = -1;
        for (int row = 0; row < SMPC_ROWS; row++) {
            const smpc_real spare = search->room[row] - search->least_room[row];
            if (length - spare <= most_excess) {
                continue;
            }
            const smpc_real *normal = smpc_entry(smpc_row_normals, row, SMPC_DECISIONS);
            const smpc_real excess = smpc_dot(normal, qp->step, SMPC_DECISIONS) - spare;
            if (excess > most_excess && smpc_qp_place_of(qp, row) < 0) {
                most_excess = excess;
                worst = row;
            }
        }
        if (worst < 0) {
            return isfinite(length);
        }
        const smpc_real *normal = smpc_entry(smpc_row_normals, worst, SMPC_DECISIONS);
        if (!smpc_qp_add_row(qp, worst, normal, most_excess)) {
            return false;
        }
    }
}

void smpc_advance(smpc_search *search, const smpc_real *step, smpc_real length) {
    smpc_add_scaled(search->position, length, step, SMPC_DECISIONS);
    smpc_add_scaled(search->move, length, step, SMPC_DECISIONS);
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real *normal = smpc_entry(smpc_row_normals, row, SMPC_DECISIONS);
        search->room[row] -= length * smpc_dot(normal, step, SMPC_DECISIONS);
    }
}

/* Go to the cheapest point at which each row has its least room, or stay if there is none. */
bool smpc_go_to_cheapest(smpc_search *search) {
    smpc_start_from_optimum(search);
    if (!smpc_keep_rows(search)) {
        return false;
    }
    smpc_advance(search, search->qp.step, 1);
    return true;
}

/* The most standard deviations that the allowance for rounding takes off a row. */
static smpc_real largest_allowance(const smpc_work *work) {
    smpc_real largest = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (work->rounding[row] > largest * work->deviation[row] && work->deviation[row] > 0) {
            largest = work->rounding[row] / work->deviation[row];
        }
    }
    return largest;
}

/* Give the plan the search's move, and measure it anew within the hard limits. The result is true
 * if the search began so far off that its rounding was coarse, and another would do better. */
bool smpc_take_move(smpc_work *work, smpc_start start) {
    const smpc_real allowance = largest_allowance(work);
    for (int step = 0; step <= SMPC_STEPS + 1; step++) {
        const smpc_real *moves = smpc_entry(smpc_offset_moves, step, SMPC_NU * SMPC_DECISIONS);
        smpc_add_product(work->offsets[step], moves, work->search.move, SMPC_NU, SMPC_DECISIONS);
    }
    smpc_roll_out(work, start, true);
    smpc_measure_rows(work);
    return allowance > SMPC_REAL(1e-4) && allowance > 2 * largest_allowance(work);
}
