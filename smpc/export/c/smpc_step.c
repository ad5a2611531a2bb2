/* The public functions: check, estimate, decide and predict. */
#include <string.h>

#include "smpc_internal.h"

#define LONGEST_RECOVERY 1000000000L

void smpc_init(smpc_state *state, const smpc_real *x0, const smpc_real *u_prev) {
    memset(state, 0, sizeof *state);
    smpc_copy(state->u_prev, u_prev ? u_prev : smpc_u0, SMPC_NU);
    state->lacks_u_prev = SMPC_NEEDS_U_PREV && !u_prev;
    if (SMPC_HAS_SENSOR) {
        smpc_copy(state->prediction, x0 ? x0 : smpc_x0, SMPC_NX);
        for (int i = 0; i < SMPC_NX; i++) {
            state->has_other_x0 |= state->prediction[i] != smpc_x0[i];
        }
    }
#if SMPC_CARRIES_RISK
    smpc_start_ledger(state);
#endif
#if SMPC_IS_ADAPTIVE
    smpc_start_learning(state);
#endif
}

/* Without u_prev, only a plant at its operating point tells what its dead times hold. */
static bool knows_dead_times(const smpc_state *state, const smpc_real *measurement) {
    if (!state->lacks_u_prev) {
        return true;
    }
    bool is_at_rest = !state->has_other_x0;
    for (int i = 0; i < SMPC_MEASURED; i++) {
        const smpc_real distance = measurement[i] - smpc_rest_measurement[i];
        is_at_rest &= smpc_max(distance, -distance) <= smpc_rest_tolerance[i];
    }
    return is_at_rest;
}

/* With hold_last_input, the last step had limits for the present outputs, which this input moves.
 */
static void keep_last_limits(const smpc_stage *expected, smpc_stage *now) {
    for (int i = 0; i < SMPC_NY; i++) {
        now->y_min[i] = smpc_max(now->y_min[i], expected->y_min[i]);
        now->y_max[i] = smpc_min(now->y_max[i], expected->y_max[i]);
    }
    for (int row = 0; row < SMPC_POLYTOPE_ROWS; row++) {
        now->polytopes[row] = smpc_min(now->polytopes[row], expected->polytopes[row]);
    }
}

static smpc_result rejected(const smpc_state *state, smpc_real *u) {
    const smpc_result result = {.status = SMPC_BAD_INPUT, .risk = 1, .iterations = 0};
    smpc_copy(u, smpc_is_finite(state->u_prev, SMPC_NU) ? state->u_prev : smpc_u0, SMPC_NU);
    /* Before the first step, no limit has applied to the last input. */
    for (int column = SMPC_FIRST_U_MIN; state->time == 0 && column < SMPC_FIRST_DU_MIN; column++) {
        smpc_clip(u, u, &smpc_default_conditions.at[0], column);
    }
    return result;
}

smpc_result smpc_step(smpc_state *state, smpc_work *work, const smpc_real *measurement,
                      const smpc_conditions *conditions, smpc_real *u) {
    if (!smpc_is_finite(measurement, SMPC_MEASURED) || !smpc_is_finite(state->u_prev, SMPC_NU) ||
        (conditions && !smpc_are_valid(conditions)) || !knows_dead_times(state, measurement)) {
        return rejected(state, u);
    }
    smpc_state *next = &work->next;
    *next = *state;
    next->lacks_u_prev = false;
    work->conditions = conditions ? conditions : &smpc_default_conditions;
    work->first_stage = work->conditions->at[0];
    if (SMPC_KEEPS_LAST_LIMITS && state->time > 0) {
        keep_last_limits(&state->expected, &work->first_stage);
    }
    work->budget = 0;
    smpc_fill(work->tightening, 0, SMPC_ROWS);
    const smpc_real *w_mean = work->first_stage.w_mean;

    /* Before the first step, the last input and the first forecast are taken to have held. */
    if (next->time == 0) {
        smpc_fill_delay_lines(next->prediction, next->u_prev, w_mean);
    }
    smpc_real innovation[SMPC_MEASURED];
    smpc_correct(next, measurement, innovation);
#if SMPC_IS_ADAPTIVE
    smpc_learn(next, measurement, innovation);
    smpc_shift_rows(next, work);
#endif

    smpc_real input[SMPC_NU];
    smpc_result result = smpc_decide(next, work, input);
#if SMPC_IS_ADAPTIVE
    smpc_prepare_to_judge(next, work, measurement, result.status <= SMPC_SAFE);
#endif

    if (next->recovery_steps > 0) {
        next->recovery_steps--;
        result.status = result.status <= SMPC_SAFE ? SMPC_RECOVERING : result.status;
        result.risk = 1;
    }

    smpc_next_state(next->prediction, next->estimate, input, w_mean);
    smpc_copy(next->u_prev, input, SMPC_NU);
    next->expected = *smpc_stage_at(work, 1);
    next->time += next->time < SMPC_SETTLED_FROM;
    /* Numbers that are finite may still have overflowed on the way. */
    if (!smpc_is_finite(input, SMPC_NU) || !smpc_is_finite(next->prediction, SMPC_STATES) ||
        !smpc_is_finite(work->end_state, SMPC_STATES)) {
        return rejected(state, u);
    }
    memcpy(state, next, sizeof *state);
    smpc_copy(u, input, SMPC_NU);
    return result;
}

void smpc_skip(smpc_state *state, const smpc_conditions *conditions) {
    /* Before the first step, only a sensor's first estimate grows stale. */
    if ((state->time > 0 || SMPC_HAS_SENSOR) && state->recovery_steps < LONGEST_RECOVERY) {
        state->recovery_steps += SMPC_RECOVERY_STEPS;
    }
    if (state->time == 0) {
        return;
    }
    const bool has_forecast = conditions && smpc_is_finite(conditions->at[0].w_mean, SMPC_NW);
    const smpc_real *w_mean = (has_forecast ? conditions : &smpc_default_conditions)->at[0].w_mean;
    smpc_copy(state->estimate, state->prediction, SMPC_STATES);
    smpc_next_state(state->prediction, state->estimate, state->u_prev, w_mean);
    state->time += state->time < SMPC_SETTLED_FROM;
#if SMPC_CARRIES_RISK
    smpc_move_ledger_on(state);
#endif
#if SMPC_IS_TUBE
    smpc_skip_nominal(state, w_mean);
#endif
#if SMPC_IS_ADAPTIVE
    state->has_open_room = false;
#endif
}

bool smpc_set_applied_input(smpc_state *state, const smpc_real *u) {
    if (!smpc_is_finite(u, SMPC_NU)) {
        return false;
    }
    smpc_real change[SMPC_NU];
    smpc_subtract(change, u, state->u_prev, SMPC_NU);
    smpc_copy(state->u_prev, u, SMPC_NU);
    state->lacks_u_prev = false;
    if (state->time == 0) {
        return true;
    }
    smpc_add_product(state->prediction, smpc_b, change, SMPC_STATES, SMPC_NU);
#if SMPC_IS_TUBE
    smpc_absorb(state, change, true);
#endif
#if SMPC_IS_ADAPTIVE
    for (int limit = 0; limit < SMPC_JUDGED; limit++) {
        const smpc_real *per_input = smpc_entry(smpc_per_input, limit, SMPC_NU);
        state->open_room[limit] -= smpc_dot(per_input, change, SMPC_NU);
    }
#endif
    return true;
}
