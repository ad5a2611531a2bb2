/* The conditions of a step, and the memory that the caller owns. Matrices are stored by rows. */
#ifndef SMPC_TYPES_H
#define SMPC_TYPES_H

#include <stdbool.h>

#include "smpc_sizes.h"

/* C has no empty arrays. */
#define SMPC_AT_LEAST_1(count) ((count) + ((count) == 0))

/* What is asked for and expected at one step. A limit of -INFINITY or INFINITY is lifted. A
 * reference counts only if the problem has a weight on its signal. */
typedef struct {
    smpc_real x_ref[SMPC_NX], u_ref[SMPC_NU], y_ref[SMPC_NY];
    smpc_real w_mean[SMPC_NW];
    smpc_real u_price[SMPC_NU], y_price[SMPC_NY];
    smpc_real y_min[SMPC_NY], y_max[SMPC_NY];
    smpc_real u_min[SMPC_NU], u_max[SMPC_NU];
    smpc_real du_min[SMPC_NU], du_max[SMPC_NU];
    /* The right-hand sides h of all polytopes, one after another. */
    smpc_real polytopes[SMPC_AT_LEAST_1(SMPC_POLYTOPE_ROWS)];
} smpc_stage;

/* at[t] is for t steps from now. Set all of them: a tube holds the last one for ever. */
typedef struct {
    smpc_stage at[SMPC_HORIZON + 1];
} smpc_conditions;

/* The mean signals of one step. x has the plant's own states first, then any of the dead times and
 * of a correlated noise. du is the change of u from the step before. */
typedef struct {
    smpc_real x[SMPC_STATES], u[SMPC_NU], y[SMPC_NY], du[SMPC_NU];
} smpc_signals;

/* An adaptive controller's record of one event. Its rate is 1 - failed / windows. */
typedef struct {
    unsigned long long windows, failed, excused;
    double debt;
    /* How many later windows hold the last violation, and the last one without an excuse. */
    int still_failing, still_charged;
} smpc_account;

/* Where the last step's search ended: each row's margin in standard deviations, and the multiplier
 * of the risk. A multiplier of zero starts the next search from cold. */
typedef struct {
    smpc_real margins[SMPC_AT_LEAST_1(SMPC_ROWS)];
    smpc_real multiplier;
} smpc_allocation;

/* A quadratic program, with the rows that are active so far. */
typedef struct {
    /* The best step within the active rows. */
    smpc_real step[SMPC_DECISIONS];
    /* J, for which J'J is the inverse of the Hessian; and by columns R, which is J times the active
     * rows' normals and is triangular. */
    smpc_real basis[SMPC_DECISIONS][SMPC_DECISIONS], triangle[SMPC_DECISIONS][SMPC_DECISIONS];
    int active[SMPC_DECISIONS];
    smpc_real multipliers[SMPC_DECISIONS];
    int active_count, pivots_left;
} smpc_qp;

/* All that is carried from one step to the next. It holds no pointers, so a copy goes on alone. */
typedef struct {
    /* The steps taken, up to the one from which nothing depends on the time. */
    int time;
    /* How many more steps are not certified, after a period without a measurement. */
    long recovery_steps;
    smpc_real u_prev[SMPC_NU];
    /* Whether a dead time still waits for u_prev, and whether x0 was given and is not at rest. */
    bool lacks_u_prev, has_other_x0;
    /* The last step's estimate of the state, and its prediction of the next. */
    smpc_real estimate[SMPC_STATES], prediction[SMPC_STATES];
    /* What the last plan took for this step. */
    smpc_stage expected;
#if !SMPC_IS_TUBE
    smpc_allocation allocation;
#endif
#if SMPC_CARRIES_RISK
    /* The risk that each window has spent; the first ends with the last step. And the limit that
     * each row has been paid for, if no input moves it any more. */
    double spent[SMPC_WINDOWS];
    smpc_real paid[SMPC_AT_LEAST_1(SMPC_ROWS)];
#endif
#if SMPC_IS_TUBE
    /* The nominal state, and the last nominal input. */
    smpc_real z[SMPC_STATES], v_prev[SMPC_NU];
    /* How far inside each limit the last plan was, at its steps 0 and 1. */
    smpc_real room[2][SMPC_AT_LEAST_1(SMPC_LIMITS)];
    /* The largest signals so far, whose rounding has not died out yet. */
    smpc_real sizes[SMPC_SIZES];
    /* Whether a change since the last plan has taken it beyond a limit. */
    bool has_left_tube;
    /* The last step's QP, from which the next goes on, and for how many steps it has been kept. */
    smpc_qp qp;
    int qp_age;
#endif
#if SMPC_IS_ADAPTIVE
    smpc_account accounts[SMPC_AT_LEAST_1(SMPC_EVENTS)];
    /* For each limit on an output, and last for all others: the size of the prediction errors over
     * the model's, and the noise scale that the last plan was made for. */
    smpc_real levels[SMPC_JUDGED + 1], scales[SMPC_JUDGED + 1];
    int errors_seen;
    /* The mean error in the prediction of the measurement and of the plant's states, and the part
     * of it that is not put down to chance. */
    smpc_real bias[SMPC_MEASURED + SMPC_NX], trust;
    /* For how many plans in a row each limit has been out of reach. */
    int out_of_reach[SMPC_AT_LEAST_1(SMPC_JUDGED)];
    bool is_estimated[SMPC_AT_LEAST_1(SMPC_JUDGED)];
    bool is_reported[SMPC_AT_LEAST_1(SMPC_JUDGED)], reports[SMPC_AT_LEAST_1(SMPC_JUDGED)];
    /* The limits' values at the next steps. */
    smpc_real upcoming[SMPC_UPCOMING][SMPC_AT_LEAST_1(SMPC_JUDGED)];
    /* With feedthrough: how far inside its limits the last step was expected to be. */
    smpc_real open_room[SMPC_AT_LEAST_1(SMPC_JUDGED)];
    bool has_open_room;
#endif
} smpc_state;

/* The search for a plan. A row is one limit at one step. The decisions are scaled so that the cost
 * is their squared distance from the best plan without limits, and the rows have length one. */
typedef struct {
    smpc_real position[SMPC_DECISIONS];
    /* The part of the position that the plan does not have yet. */
    smpc_real move[SMPC_DECISIONS];
    /* How far each row is from its limit, the least that this may be, and its noise. */
    smpc_real room[SMPC_AT_LEAST_1(SMPC_ROWS)], least_room[SMPC_AT_LEAST_1(SMPC_ROWS)];
    smpc_real deviation[SMPC_AT_LEAST_1(SMPC_ROWS)];
    smpc_qp qp;
    int iterations;
} smpc_search;

/* The scratch space of a step. */
typedef struct {
    smpc_signals plan[SMPC_STEPS + 1];
    /* The plan's inputs are u = offset - K x. A tube keeps the last offset for ever. */
    smpc_real offsets[SMPC_STEPS + 2][SMPC_NU];
    smpc_real end_state[SMPC_STATES];
    /* For each row, in its signal's unit: the standard deviation, how far the plan is inside the
     * limit, and the most that rounding may have changed that by. */
    smpc_real deviation[SMPC_AT_LEAST_1(SMPC_ROWS)], slack[SMPC_AT_LEAST_1(SMPC_ROWS)];
    smpc_real rounding[SMPC_AT_LEAST_1(SMPC_ROWS)];
    smpc_real sizes[SMPC_SIZES];
    /* For a plan that is made again: how far each row is moved in, and the risk that the rows which
     * inputs move may take, or zero for all that there is. */
    smpc_real tightening[SMPC_AT_LEAST_1(SMPC_ROWS)], budget;
#if SMPC_IS_ADAPTIVE
    /* What the bias adds to each row. */
    smpc_real shift[SMPC_AT_LEAST_1(SMPC_ROWS)];
#endif
    const smpc_conditions *conditions;
    smpc_stage first_stage;
    smpc_search search;
    /* The state after this step, until it is known to be sound. */
    smpc_state next;
} smpc_work;

#endif
