/* The adaptive controller: judge the last step, and set each limit's noise scale to
 * level * exp(pace * debt). The level is the size of the prediction errors over the model's, and
 * the debt counts the failed windows beyond those that the confidence allows. */
#include "smpc_internal.h"

enum {
    ERRORS = SMPC_JUDGED + SMPC_MEASURED,
    /* The limits that share an account: all of them, or with the scope "limit" each one alone. */
    LIMITS_PER_EVENT = SMPC_EVENTS == 1 ? SMPC_JUDGED : 1,
    /* A level is the mean of this many errors at most, and the model's counts as a few. */
    MOST_ERRORS = 5 * SMPC_HORIZON + 50,
    PRIOR_ERRORS = 4,
    BIASES = SMPC_MEASURED + SMPC_NX
};

#define MOST_SCALE SMPC_REAL(100)
#define LEAST_LEVEL SMPC_REAL(0.01)
/* An error counts as at most this many times the level. */
#define LARGEST_ERROR SMPC_REAL(10)
/* A bias counts once it is this many standard errors from zero. */
#define SIGNIFICANT SMPC_REAL(4)
/* Safe windows lower the scale by at most exp(-MOST_CREDIT). */
#define MOST_CREDIT 1.5

void smpc_start_learning(smpc_state *state) {
    smpc_fill(state->levels, 1, SMPC_JUDGED + 1);
    smpc_fill(state->scales, 1, SMPC_JUDGED + 1);
    for (int step = 0; step < SMPC_UPCOMING; step++) {
        smpc_fill(state->upcoming[step], SMPC_INFINITY, SMPC_JUDGED);
    }
}

bool smpc_set_violated(smpc_state *state, int limit, bool was_violated) {
    if (limit < 0 || limit >= SMPC_JUDGED) {
        return false;
    }
    state->is_reported[limit] = true;
    state->reports[limit] = was_violated;
    return true;
}

static smpc_real seen_signal(const smpc_state *state, const smpc_real *measurement, int limit) {
    return smpc_signal_offsets[limit] +
           smpc_dot(smpc_entry(smpc_per_estimate, limit, SMPC_STATES), state->estimate,
                    SMPC_STATES) +
           smpc_dot(smpc_entry(smpc_per_measurement, limit, SMPC_MEASURED), measurement,
                    SMPC_MEASURED);
}

/* How far inside a limit the outputs have turned out: this step's, or with feedthrough the last's.
 */
static smpc_real room_of(const smpc_state *state, const smpc_real *measurement, int limit) {
    if (!SMPC_JUDGES_LATE) {
        return state->upcoming[0][limit] - seen_signal(state, measurement, limit);
    }
    smpc_real error[SMPC_NX];
    smpc_subtract(error, state->estimate, state->prediction, SMPC_NX);
    return state->open_room[limit] -
           smpc_dot(smpc_entry(smpc_per_error, limit, SMPC_NX), error, SMPC_NX);
}

static smpc_real scale_of(const smpc_state *state, int limit) {
    const smpc_account *account = &state->accounts[SMPC_EVENTS == 1 ? 0 : limit];
    const smpc_real factor = SMPC_LIBM(exp)((smpc_real)(smpc_pace * account->debt));
    /* An estimate is smoother than the truth, so it earns no credit. */
    const smpc_real least = state->is_estimated[limit] ? 1 : 0;
    return smpc_min(smpc_max(state->levels[limit], least) * smpc_max(factor, least), MOST_SCALE);
}

/* What one step has shown of an event. */
typedef struct {
    bool counts, is_violated;
    /* Whether some violation could have been prevented by a margin. */
    bool is_charged;
    /* While failures are excused, credit would lower the scale with nothing to raise it. */
    bool earns_credit;
} finding;

static finding judge(const smpc_state *state, const smpc_real *measurement, int event) {
    finding found = {.counts = SMPC_COUNTS_EVERY_STEP && SMPC_JUDGED > 0, .earns_credit = true};
    bool has_gap = false;
    for (int limit = event * LIMITS_PER_EVENT; limit < (event + 1) * LIMITS_PER_EVENT; limit++) {
        const bool is_known =
            state->is_reported[limit] || !SMPC_JUDGES_LATE || state->has_open_room;
        const smpc_real room = room_of(state, measurement, limit);
        const bool is_out_of_reach = state->out_of_reach[limit] >= SMPC_HORIZON;
        has_gap |= !is_known;
        found.counts |= room < SMPC_INFINITY;
        found.earns_credit &= !is_out_of_reach;
        if (is_known && (state->is_reported[limit] ? state->reports[limit] : !(room >= 0))) {
            found.is_violated = true;
            found.is_charged |= !is_out_of_reach && scale_of(state, limit) < MOST_SCALE;
        }
    }
    found.counts = found.is_violated || (found.counts && !has_gap);
    return found;
}

/* Add the window that ends at this step to an account. */
static void count_window(smpc_account *account, finding found, double risk) {
    account->still_failing = found.is_violated ? SMPC_WINDOW : account->still_failing;
    account->still_charged = found.is_charged ? SMPC_WINDOW : account->still_charged;
    const bool is_failed = account->still_failing > 0;
    const bool is_charged = account->still_charged > 0;
    if (is_failed && !is_charged) {
        account->excused++;
    } else {
        const double least = found.earns_credit ? -MOST_CREDIT / smpc_pace : fmin(account->debt, 0);
        account->debt = fmax(account->debt + (is_charged - risk) / SMPC_WINDOW, least);
    }
    account->windows++;
    account->failed += is_failed;
    account->still_failing -= is_failed;
    account->still_charged -= is_charged;
}

/* `square` is the pooled square of the latest errors. An outlier is cut down as for the level. */
static void update_bias(smpc_state *state, const smpc_real *innovation, const smpc_real *weights,
                        smpc_real square) {
    const smpc_real count = (smpc_real)(state->errors_seen + PRIOR_ERRORS);
    const smpc_real level = state->levels[SMPC_JUDGED];
    const smpc_real largest = LARGEST_ERROR * level;
    smpc_real change[BIASES];
    smpc_copy(change, innovation, SMPC_MEASURED);
    smpc_subtract(change + SMPC_MEASURED, state->estimate, state->prediction, SMPC_NX);
    smpc_subtract(change, change, state->bias, BIASES);
    smpc_add_scaled(state->bias, largest / smpc_max(largest, smpc_sqrt(square)) / count, change,
                    BIASES);

    const smpc_real chance = SIGNIFICANT * SIGNIFICANT * level * level;
    smpc_real size = chance;
    for (int i = 0; i < ERRORS; i++) {
        const smpc_real mean =
            smpc_dot(smpc_entry(weights, i, SMPC_MEASURED), state->bias, SMPC_MEASURED);
        size = smpc_max(size, count * mean * mean);
    }
    state->trust = 1 - chance / size;
}

static void update_levels(smpc_state *state, const smpc_real *innovation) {
    const int time = smpc_until_settled(state->time, SMPC_FILTER_STEPS);
    if (!smpc_expects_errors[time]) {
        return;
    }
    smpc_real errors[ERRORS] = {0};
    const smpc_real *weights = smpc_entry(smpc_error_weights, time, ERRORS * SMPC_MEASURED);
    smpc_real unbiased[SMPC_MEASURED];
    smpc_copy(unbiased, innovation, SMPC_MEASURED);
    smpc_add_scaled(unbiased, -state->trust, state->bias, SMPC_MEASURED);
    smpc_add_product(errors, weights, unbiased, ERRORS, SMPC_MEASURED);
    for (int i = 0; i < ERRORS; i++) {
        errors[i] = smpc_min(errors[i] * errors[i], 1 / SMPC_ROUNDOFF / SMPC_ROUNDOFF);
    }
    state->errors_seen += state->errors_seen + PRIOR_ERRORS < MOST_ERRORS;
    for (int limit = 0; limit <= SMPC_JUDGED; limit++) {
        const smpc_real *pooling =
            smpc_entry(smpc_error_pooling, time * (SMPC_JUDGED + 1) + limit, ERRORS);
        const smpc_real square = state->levels[limit] * state->levels[limit];
        const smpc_real error =
            smpc_min(LARGEST_ERROR * LARGEST_ERROR * square, smpc_dot(pooling, errors, ERRORS));
        const smpc_real mean =
            square + (error - square) / (smpc_real)(state->errors_seen + PRIOR_ERRORS);
        state->levels[limit] = smpc_min(smpc_max(smpc_sqrt(mean), LEAST_LEVEL), MOST_SCALE);
    }
    const smpc_real *pooling =
        smpc_entry(smpc_error_pooling, time * (SMPC_JUDGED + 1) + SMPC_JUDGED, ERRORS);
    update_bias(state, innovation, weights, smpc_dot(pooling, errors, ERRORS));
}

void smpc_shift_rows(const smpc_state *state, smpc_work *work) {
    for (int row = 0; row < SMPC_ROWS; row++) {
        const int limit = smpc_row_judged[row];
        const int step = smpc_until_settled(smpc_row_steps[row], SMPC_BIAS_STEPS);
        work->shift[row] = 0;
        if (limit < SMPC_JUDGED && state->trust > 0) {
            const smpc_real *per_bias =
                smpc_entry(smpc_per_bias, step * SMPC_JUDGED + limit, BIASES);
            work->shift[row] = state->trust * smpc_dot(per_bias, state->bias, BIASES);
        }
    }
}

/* Count this measurement, and set the next plan's scales. */
void smpc_learn(smpc_state *state, const smpc_real *measurement, const smpc_real *innovation) {
    if (state->time == 0) {
        return;
    }
    for (int event = 0; event < SMPC_EVENTS; event++) {
        const finding found = judge(state, measurement, event);
        if (found.counts) {
            count_window(&state->accounts[event], found, smpc_event_risks[event]);
            for (int limit = event * LIMITS_PER_EVENT; limit < (event + 1) * LIMITS_PER_EVENT;
                 limit++) {
                state->is_estimated[limit] = !state->is_reported[limit] && !smpc_is_measured[limit];
            }
        }
    }
    update_levels(state, innovation);
    for (int limit = 0; limit < SMPC_JUDGED; limit++) {
        state->scales[limit] = scale_of(state, limit);
    }
    /* The other limits never fail, and so have no debt. */
    state->scales[SMPC_JUDGED] = state->levels[SMPC_JUDGED];
}

/* Whether a plan gives one limit, at some step, more risk than its whole event is allowed. */
static bool is_too_risky(const smpc_work *work, int limit) {
    const smpc_real allowed = (smpc_real)(1.02 * smpc_event_risks[SMPC_EVENTS == 1 ? 0 : limit]);
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (smpc_row_judged[row] == limit) {
            const smpc_real slack = work->slack[row];
            const smpc_real deviation = work->deviation[row];
            if (deviation > 0 ? smpc_tail(slack / deviation) > allowed : slack < 0) {
                return true;
            }
        }
    }
    return false;
}

/* Keep what the next step needs to judge this one. */
void smpc_prepare_to_judge(smpc_state *state, const smpc_work *work, const smpc_real *measurement,
                           bool has_safe_plan) {
    const smpc_stage no_limits = {.y_min = {0}};
    smpc_real negated_signals[SMPC_COLUMNS];
    smpc_slacks(&work->plan[0], &no_limits, negated_signals);
    smpc_real present[SMPC_COLUMNS];
    smpc_limit_values(&work->first_stage, present);
    state->has_open_room = state->time > 0;
    for (int limit = 0; limit < SMPC_JUDGED; limit++) {
        const int waited = state->out_of_reach[limit];
        const bool waits = !has_safe_plan && is_too_risky(work, limit);
        state->out_of_reach[limit] = waits ? waited + (waited < SMPC_HORIZON) : 0;
        state->is_reported[limit] = false;
        if (SMPC_JUDGES_LATE && state->has_open_room) {
            const int column = smpc_judged_columns[limit];
            const smpc_real value =
                smpc_is_with_input[limit] ? present[column] : state->upcoming[0][limit];
            const smpc_real planned = value + negated_signals[column];
            state->open_room[limit] = planned - seen_signal(state, measurement, limit);
        }
    }
    /* A limit that starts late, as after a dead time, keeps the value that it was last given. */
    for (int step = 0; step < SMPC_UPCOMING; step++) {
        smpc_real values[SMPC_COLUMNS];
        smpc_limit_values(smpc_stage_at(work, step + 1), values);
        for (int limit = 0; limit < SMPC_JUDGED; limit++) {
            smpc_real value =
                step + 1 < SMPC_UPCOMING ? state->upcoming[step + 1][limit] : SMPC_INFINITY;
            if (smpc_is_upcoming_set[step * SMPC_JUDGED + limit]) {
                value = values[smpc_judged_columns[limit]];
            }
            state->upcoming[step][limit] = value;
        }
    }
}
