/* The tube's terminal set: beyond its plan, the nominal run must keep its limits for ever.
 *
 * There each limit's signal is a steady value plus a transient that decays. Those rows are not
 * stored. They are computed in blocks of steps, until the transient is too small to matter. */
#include "smpc_internal.h"

enum { TRANSIENTS = SMPC_STATES + SMPC_NU, STEADY = -1 };

/* The steady state keeps this many standard deviations more, so that the late steps are implied. */
#define STEADY_MARGIN SMPC_REAL(1e-3)
/* No promise rests on these rows, and they hold if missed by this part of their terms. */
#define TOLERANCE SMPC_BY_PRECISION(1e-5, 1e-10)

/* The tail of some plan. */
typedef struct {
    /* How far inside its tightened limit each steady value is. */
    smpc_real room[SMPC_AT_LEAST_1(SMPC_LIMITS)];
    smpc_real transient[TRANSIENTS];
} tail;

/* The step at which one limit is missed by most, or STEADY. */
typedef struct {
    int step;
    smpc_real excess;
} violation;

void smpc_tail_state(const smpc_work *work, smpc_real *tail_state) {
    smpc_copy(tail_state, work->end_state, SMPC_STATES);
    smpc_copy(tail_state + SMPC_STATES, work->plan[SMPC_STEPS].u, SMPC_NU);
    smpc_copy(tail_state + TRANSIENTS, work->offsets[SMPC_STEPS + 1], SMPC_NU);
    smpc_copy(tail_state + TRANSIENTS + SMPC_NU, smpc_stage_at(work, SMPC_HORIZON)->w_mean,
              SMPC_NW);
    tail_state[SMPC_TAIL_STATES - 1] = 1;
}

/* The tail of the work's plan, and by how much each limit may be missed. */
static tail tail_of_plan(const smpc_work *work, const smpc_real *ceilings, smpc_real *tolerances) {
    tail own = {.room = {0}};
    smpc_real tail_state[SMPC_TAIL_STATES];
    smpc_real limits[SMPC_COLUMNS];
    smpc_tail_state(work, tail_state);
    smpc_limit_values(smpc_stage_at(work, SMPC_HORIZON), limits);
    smpc_add_product(own.transient, smpc_transient, tail_state, TRANSIENTS, SMPC_TAIL_STATES);
    for (int limit = 0; limit < SMPC_LIMITS; limit++) {
        const smpc_real *weights = smpc_entry(smpc_steady_values, limit, SMPC_TAIL_STATES);
        const smpc_real steady = smpc_dot(weights, tail_state, SMPC_TAIL_STATES);
        const smpc_real tightened =
            limits[smpc_limit_columns[limit]] - smpc_quantiles[limit] * ceilings[limit];
        const smpc_real *envelope = smpc_entry(smpc_envelopes, limit, TRANSIENTS);
        own.room[limit] = tightened - steady;
        tolerances[limit] =
            TOLERANCE * (smpc_abs(steady) + smpc_dot(envelope, work->sizes, TRANSIENTS));
    }
    return own;
}

static tail after_step(tail moved, const smpc_real *step) {
    for (int limit = 0; limit < SMPC_LIMITS; limit++) {
        moved.room[limit] -=
            smpc_dot(smpc_entry(smpc_steady_moves, limit, SMPC_DECISIONS), step, SMPC_DECISIONS);
    }
    smpc_add_product(moved.transient, smpc_transient_moves, step, TRANSIENTS, SMPC_DECISIONS);
    return moved;
}

static violation worst_step(const tail *of, int limit, smpc_real tolerance) {
    violation worst = {.step = STEADY, .excess = tolerance};
    const smpc_real *envelope = smpc_entry(smpc_envelopes, limit, TRANSIENTS);
    const smpc_real *block = smpc_entry(smpc_block_values, limit, SMPC_BLOCK_STEPS * TRANSIENTS);
    smpc_real transient[TRANSIENTS];
    smpc_copy(transient, of->transient, TRANSIENTS);
    for (int first = 0; first < SMPC_TAIL_STEPS; first += SMPC_BLOCK_STEPS) {
        smpc_real most = 0;
        for (int i = 0; i < TRANSIENTS; i++) {
            most += envelope[i] * smpc_abs(transient[i]);
        }
        if (most - of->room[limit] <= worst.excess) {
            break;
        }
        for (int step = 0; step < SMPC_BLOCK_STEPS; step++) {
            const smpc_real value =
                smpc_dot(smpc_entry(block, step, TRANSIENTS), transient, TRANSIENTS);
            if (value - of->room[limit] > worst.excess) {
                worst = (violation){.step = first + step, .excess = value - of->room[limit]};
            }
        }
        smpc_real later[TRANSIENTS] = {0};
        smpc_add_product(later, smpc_block_transition, transient, TRANSIENTS, TRANSIENTS);
        smpc_copy(transient, later, TRANSIENTS);
    }
    return worst;
}

/* One limit's response to the decisions, at a step of the tail or in the steady state. */
static void normal_of(int limit, int step, smpc_real *normal) {
    smpc_copy(normal, smpc_entry(smpc_steady_moves, limit, SMPC_DECISIONS), SMPC_DECISIONS);
    if (step == STEADY) {
        return;
    }
    smpc_real weights[TRANSIENTS];
    const int in_table = limit * SMPC_BLOCK_STEPS + step % SMPC_BLOCK_STEPS;
    smpc_copy(weights, smpc_entry(smpc_block_values, in_table, TRANSIENTS), TRANSIENTS);
    for (int blocks = step / SMPC_BLOCK_STEPS; blocks > 0; blocks--) {
        smpc_real earlier[TRANSIENTS] = {0};
        smpc_add_transposed(earlier, smpc_block_transition, weights, TRANSIENTS, TRANSIENTS);
        smpc_copy(weights, earlier, TRANSIENTS);
    }
    smpc_add_transposed(normal, smpc_transient_moves, weights, TRANSIENTS, SMPC_DECISIONS);
}

/* These rows are numbered after the plan's own. */
static int row_number(int limit, int step) {
    return SMPC_ROWS + (step - STEADY) * SMPC_LIMITS + limit;
}

/* Find a row that the QP's step misses, and return its limit; or -1. */
static int find_violation(const smpc_qp *qp, const tail *own, const smpc_real *ceilings,
                          const smpc_real *tolerances, violation *found) {
    const tail moved = after_step(*own, qp->step);
    for (int limit = 0; limit < SMPC_LIMITS; limit++) {
        *found = (violation){.step = STEADY,
                             .excess = STEADY_MARGIN * ceilings[limit] - moved.room[limit]};
        if (found->excess > tolerances[limit] &&
            smpc_qp_place_of(qp, row_number(limit, STEADY)) < 0) {
            return limit;
        }
    }
    for (int limit = 0; limit < SMPC_LIMITS; limit++) {
        *found = worst_step(&moved, limit, tolerances[limit]);
        if (found->step != STEADY && smpc_qp_place_of(qp, row_number(limit, found->step)) < 0) {
            return limit;
        }
    }
    return -1;
}

/* From a QP that is started, go to the cheapest point that has its least rooms and ends in the
 * terminal set; or stay. */
bool smpc_go_to_terminal_set(smpc_work *work, int time, smpc_real spare) {
    smpc_search *search = &work->search;
    /* A later step may have a larger variance, so the terminal set allows for the largest. */
    const int end = smpc_until_settled(time + SMPC_STEPS + 1, SMPC_ERROR_STEPS);
    const smpc_real *ceilings = smpc_entry(smpc_error_ceilings, end, SMPC_LIMITS);
    smpc_real tolerances[SMPC_AT_LEAST_1(SMPC_LIMITS)] = {0};
    tail own = tail_of_plan(work, ceilings, tolerances);
    /* These rows become the plan's last ones, which have no tolerance and an allowance for
     * rounding. */
    for (int row = SMPC_ROWS - 1; row >= 0 && smpc_row_steps[row] == SMPC_STEPS; row--) {
        const int limit = smpc_row_limits[row];
        const smpc_real more = 2 * smpc_spare_of(work, row) + 8 * tolerances[limit];
        own.room[limit] -= ceilings[limit] > 0 ? work->rounding[row] + spare * more : 0;
    }
    while (smpc_keep_rows(search)) {
        violation found;
        const int limit = find_violation(&search->qp, &own, ceilings, tolerances, &found);
        if (limit < 0) {
            smpc_advance(search, search->qp.step, 1);
            return true;
        }
        smpc_real normal[SMPC_DECISIONS];
        normal_of(limit, found.step, normal);
        if (!smpc_qp_add_row(&search->qp, row_number(limit, found.step), normal, found.excess)) {
            break;
        }
    }
    return false;
}
