/* The tube: a nominal plan within tightened limits, and feedback on the error from it.
 *
 * The error does not depend on the plans. So the promise for a window of the run holds for as long
 * as each nominal plan keeps its tightened limits, and that is what a step certifies. */
#include "smpc_internal.h"

/* A search that rounding has misled goes on from the plan as measured, with more to spare. */
enum { MOST_SEARCHES = 5 };
/* The QP is factored afresh after this many steps, before rounding has piled up in it. */
enum { OLDEST_QP = 16 };
/* Rounding alone may make an error of this part of its terms. */
#define ERROR_ROUNDING SMPC_BY_PRECISION(1e-5, 1e-9)

/* Move the nominal state with a change of the last input, which leaves the error as it was. */
void smpc_absorb(smpc_state *state, const smpc_real *change, bool counts_input_limits) {
    smpc_add_product(state->z, smpc_b, change, SMPC_STATES, SMPC_NU);
    smpc_add_scaled(state->v_prev, 1, change, SMPC_NU);
    for (int step = 0; step < 2; step++) {
        for (int limit = 0; limit < SMPC_LIMITS; limit++) {
            if (counts_input_limits || !smpc_is_on_input(smpc_limit_columns[limit])) {
                const smpc_real *effects =
                    smpc_entry(smpc_input_effects, step * SMPC_LIMITS + limit, SMPC_NU);
                const smpc_real effect = smpc_dot(effects, change, SMPC_NU);
                state->room[step][limit] -= effect;
                state->has_left_tube |= effect > 0 && state->room[step][limit] < 0;
            }
        }
    }
}

/* Move the nominal state on by the nominal input that goes with the input held. */
void smpc_skip_nominal(smpc_state *state, const smpc_real *w_mean) {
    smpc_real z[SMPC_STATES];
    smpc_real error[SMPC_STATES];
    smpc_copy(z, state->z, SMPC_STATES);
    smpc_subtract(error, state->estimate, z, SMPC_STATES);
    smpc_copy(state->v_prev, state->u_prev, SMPC_NU);
    smpc_add_product(state->v_prev, smpc_gain, error, SMPC_NU, SMPC_STATES);
    smpc_next_state(state->z, z, state->v_prev, w_mean);
}

/* The last plan has promised something of the present outputs, which a new forecast may still move.
 */
static void keep_last_promise(smpc_state *state, const smpc_stage *now) {
    const smpc_stage *expected = &state->expected;
    smpc_real change[SMPC_NW];
    smpc_subtract(change, now->w_mean, expected->w_mean, SMPC_NW);
    for (int limit = 0; limit < SMPC_LIMITS; limit++) {
        const smpc_real effect =
            smpc_dot(smpc_entry(smpc_forecast_effects, limit, SMPC_NW), change, SMPC_NW);
        state->has_left_tube |= effect > 0 && effect > state->room[1][limit];
    }
}

/* Whether an output is beyond its limit by an error that the noise cannot explain. The nominal plan
 * would go on as if it were not, so it has to start again from the state. */
static bool is_upset(const smpc_state *state) {
    const int now = smpc_until_settled(state->time, SMPC_ERROR_STEPS);
    const smpc_real *deviations = smpc_entry(smpc_error_deviations, now, SMPC_LIMITS);
    for (int limit = 0; limit < SMPC_LIMITS; limit++) {
        const smpc_real *effects = smpc_entry(smpc_error_effects, limit, SMPC_STATES);
        smpc_real error = 0;
        for (int i = 0; i < SMPC_STATES; i++) {
            error += effects[i] * (state->estimate[i] - state->z[i]);
            error -= ERROR_ROUNDING * smpc_abs(effects[i] * state->estimate[i]);
        }
        const smpc_real deviation = deviations[limit];
        const smpc_real to_limit = state->room[1][limit] + (smpc_quantiles[limit] * deviation);
        if (deviation > 0 && error > smpc_max(to_limit, smpc_least_upset * deviation)) {
            return true;
        }
    }
    return false;
}

static void set_deviations(smpc_work *work, int time) {
    for (int row = 0; row < SMPC_ROWS; row++) {
        const int then = smpc_until_settled(time + smpc_row_steps[row], SMPC_ERROR_STEPS);
        work->deviation[row] =
            smpc_entry(smpc_error_deviations, then, SMPC_LIMITS)[smpc_row_limits[row]];
    }
}

static smpc_real quantile_of(int row) { return smpc_quantiles[smpc_row_limits[row]]; }

static void set_up_tightened(smpc_work *work, smpc_real spare) {
    smpc_search *search = &work->search;
    smpc_set_up_search(work, spare);
    for (int row = 0; row < SMPC_ROWS; row++) {
        search->least_room[row] = quantile_of(row) * search->deviation[row];
    }
}

/* With no safe plan, the tightened limits are rows without noise, and those on the inputs are hard.
 * Saturation may have left the nominal input further out than its rate can bring it back. */
static smpc_outcome search_nearest(smpc_work *work) {
    smpc_search *search = &work->search;
    smpc_real input_margins[SMPC_AT_LEAST_1(SMPC_ROWS)];
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real margin = quantile_of(row) * search->deviation[row];
        input_margins[row] = SMPC_SATURATES && smpc_is_on_input(smpc_row_columns[row]) ? margin : 0;
        search->room[row] -= margin;
        search->deviation[row] = 0;
    }
    if (smpc_recover(search, input_margins) != SMPC_FOUND_NOTHING) {
        return SMPC_FOUND_NEAREST;
    }
    for (int row = 0; row < SMPC_ROWS && smpc_row_steps[row] == 0; row++) {
        const int column = smpc_row_columns[row];
        if (column >= SMPC_FIRST_DU_MIN && column < SMPC_FIRST_POLYTOPE) {
            search->room[row] = SMPC_INFINITY;
        }
    }
    if (smpc_recover(search, input_margins) != SMPC_FOUND_NOTHING) {
        return SMPC_FOUND_NEAREST;
    }
    smpc_set_up_search(work, 0);
    return smpc_recover(search, NULL);
}

static smpc_outcome search_plan(smpc_state *state, smpc_work *work, smpc_real spare) {
    smpc_search *search = &work->search;
    set_up_tightened(work, spare);
    if (state->qp_age > 0) {
        smpc_resume_from_optimum(search, &state->qp);
    } else {
        smpc_start_from_optimum(search);
    }
    if (smpc_go_to_terminal_set(work, state->time, spare)) {
        state->qp = search->qp;
        state->qp_age = (state->qp_age + 1) % OLDEST_QP;
        return SMPC_FOUND_CHEAPEST;
    }
    /* The last plan, moved on, may be all that is left. It has used some of its spare. */
    state->qp_age = 0;
    set_up_tightened(work, spare / 8);
    smpc_start_from_optimum(search);
    if (smpc_go_to_terminal_set(work, state->time, spare / 8) || smpc_go_to_cheapest(search)) {
        return SMPC_FOUND_CHEAPEST;
    }
    return search_nearest(work);
}

static smpc_real room_of(const smpc_work *work, int row) {
    return work->slack[row] - work->rounding[row] - quantile_of(row) * work->deviation[row];
}

/* The certificate. */
static bool keeps_tightened_limits(const smpc_work *work) {
    bool keeps = true;
    for (int row = 0; row < SMPC_ROWS; row++) {
        keeps &= room_of(work, row) >= 0;
    }
    return keeps;
}

static void remember(smpc_state *state, const smpc_work *work) {
    smpc_copy(state->z, work->plan[1].x, SMPC_STATES);
    smpc_copy(state->v_prev, work->plan[0].u, SMPC_NU);
    smpc_fill(state->room[0], SMPC_INFINITY, SMPC_LIMITS);
    smpc_fill(state->room[1], SMPC_INFINITY, SMPC_LIMITS);
    for (int row = 0; row < SMPC_ROWS && smpc_row_steps[row] < 2; row++) {
        state->room[smpc_row_steps[row]][smpc_row_limits[row]] = room_of(work, row);
    }
    smpc_raise_sizes(state->sizes, work, 0);
    for (int i = 0; i < SMPC_SIZES; i++) {
        state->sizes[i] *= smpc_fading;
    }
}

/* Clip u to the limits of this step that always hold, from a column on. The rates go first. */
static void clip_input(const smpc_state *state, const smpc_work *work, int first_column,
                       smpc_real *u) {
    for (int row = SMPC_ROWS - 1; row >= 0; row--) {
        const int column = smpc_row_columns[row];
        const bool is_kept = SMPC_SATURATES ? smpc_is_on_input(column) : smpc_is_hard(work, row);
        if (smpc_row_steps[row] == 0 && is_kept && column >= first_column) {
            smpc_clip(u, state->u_prev, &work->first_stage, column);
        }
    }
}

/* Add the feedback to the nominal input. What is then clipped off goes into the nominal state. The
 * result is false if a rate has had to give way. */
static bool choose_input(smpc_state *state, const smpc_work *work, smpc_real *u) {
    smpc_real towards_nominal[SMPC_STATES];
    smpc_real unlimited[SMPC_NU];
    smpc_subtract(towards_nominal, work->plan[0].x, state->estimate, SMPC_STATES);
    smpc_copy(unlimited, work->plan[0].u, SMPC_NU);
    smpc_add_product(unlimited, smpc_gain, towards_nominal, SMPC_NU, SMPC_STATES);
    smpc_copy(u, unlimited, SMPC_NU);
    clip_input(state, work, SMPC_FIRST_U_MIN, u);
    smpc_real cut[SMPC_NU];
    smpc_subtract(cut, u, unlimited, SMPC_NU);
    smpc_absorb(state, cut, false);

    smpc_real within_rates[SMPC_NU];
    bool keeps_rates = true;
    smpc_copy(within_rates, u, SMPC_NU);
    clip_input(state, work, SMPC_FIRST_DU_MIN, within_rates);
    for (int i = 0; i < SMPC_NU; i++) {
        keeps_rates &= within_rates[i] == u[i];
    }
    return keeps_rates;
}

smpc_result smpc_decide(smpc_state *state, smpc_work *work, smpc_real *u) {
    if (state->time == 0 || is_upset(state)) {
        smpc_copy(state->z, state->estimate, SMPC_NX + SMPC_LINE_STATES);
        smpc_copy(state->v_prev, state->u_prev, SMPC_NU);
        state->has_left_tube |= state->time > 0;
    } else {
        keep_last_promise(state, &work->first_stage);
    }
    /* The real state enters the cost alone, and the nominal state the limits. */
    const smpc_start real = {.x = state->estimate, .u_prev = state->u_prev};
    const smpc_start nominal = {.x = state->z, .u_prev = state->v_prev};
    set_deviations(work, state->time);
    smpc_plan_without_limits(work, real);
    smpc_roll_out(work, nominal, false);
    smpc_measure_rows(work);

    smpc_outcome outcome = SMPC_FOUND_NOTHING;
    bool is_covered = false;
    smpc_real spare = 1;
    for (int searches = 0; searches < MOST_SEARCHES; searches++) {
        outcome = search_plan(state, work, spare);
        const bool was_rough = smpc_take_move(work, nominal);
        is_covered = keeps_tightened_limits(work);
        if (!was_rough && (is_covered || outcome != SMPC_FOUND_CHEAPEST)) {
            break;
        }
        spare *= was_rough ? 1 : 4;
    }
    remember(state, work);
    const bool keeps_rates = choose_input(state, work, u);

    smpc_result result = {.status = SMPC_SAFEST, .risk = 1, .iterations = work->search.iterations};
    if (is_covered && keeps_rates && !state->has_left_tube) {
        result.status = outcome == SMPC_FOUND_CHEAPEST ? SMPC_OPTIMAL : SMPC_SAFE;
        result.risk = smpc_allowed_risk;
    } else if (outcome == SMPC_FOUND_NOTHING || !keeps_rates) {
        result.status = SMPC_CONFLICT;
    }
    state->has_left_tube = false;
    return result;
}
