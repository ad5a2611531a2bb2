/* The risk that a receding horizon has spent, which keeps every window within the confidence.
 *
 * A step spends the risk of the rows that its input is the last to move. That is booked to every
 * window that holds those rows, and no window's sum may pass the risk allowed. */
#include "smpc_internal.h"

/* A plan may look this many times too risky for a window, since its later steps are planned again.
 */
#define LENIENCE 1.02
/* A cut aims at this part of what the step may spend, and is made only if it is deep enough. */
#define AIM 0.99
#define LEAST_CUT 0.995
#define DEEPEST_CUT (0.05 / SMPC_WINDOW_STEPS)
/* When the next rows alone are cut, they share this part of what is left equally. */
#define SHARED_EQUALLY 0.1
/* What is left to a window that is full. */
#define LEAST_LEFT (1e-13 * (double)smpc_allowed_risk)

/* A plan's risk by window, in the rows that are due and in all that inputs move; and their sum. */
typedef struct {
    double due[SMPC_WINDOWS], ahead[SMPC_WINDOWS];
    double movable;
} spending;

static bool is_due(const smpc_work *work, int row) {
    return work->deviation[row] > 0 && smpc_is_decided[row] && smpc_row_lengths[row] > 0;
}

/* The row's risk if its limit were so much wider, rounded up. */
static double row_risk(const smpc_work *work, int row, smpc_real wider) {
    const smpc_real slack = work->slack[row] - work->rounding[row] + wider;
    const smpc_real risk = smpc_tail(slack / work->deviation[row]) * (1 + 16 * SMPC_ROUNDOFF);
    return (double)risk;
}

/* The first window that holds a row. The first outputs have no step before them to belong to. */
static int first_window(const smpc_state *state, int row) {
    return smpc_row_events[row] + 1 + (smpc_row_events[row] < 0 && state->time == 0);
}

/* Turn the risks of the steps into those of the windows that end with them. */
static void sum_by_window(double *risks) {
    for (int window = SMPC_WINDOWS - 1; window > 0; window--) {
        const int first = window < SMPC_WINDOW_STEPS ? 0 : window - SMPC_WINDOW_STEPS + 1;
        for (int step = first; step < window && step <= SMPC_HORIZON; step++) {
            risks[window] += risks[step];
        }
    }
}

static spending spending_of(const smpc_state *state, const smpc_work *work, smpc_real certified) {
    spending sums = {.movable = 0};
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (work->deviation[row] > 0 && smpc_row_lengths[row] > 0) {
            const double risk = row_risk(work, row, 0);
            sums.due[first_window(state, row)] += is_due(work, row) ? risk : 0;
            sums.ahead[first_window(state, row)] += risk;
            sums.movable += risk;
        }
    }
    sum_by_window(sums.due);
    sum_by_window(sums.ahead);
    /* The certificate bounds each window too, and its allowance for rounding may be the smaller. */
    for (int window = 0; window < SMPC_WINDOWS; window++) {
        sums.due[window] = fmin(sums.due[window], (double)certified);
    }
    return sums;
}

static smpc_real limit_of(const smpc_work *work, int row) {
    smpc_real values[SMPC_COLUMNS];
    smpc_limit_values(smpc_stage_at(work, smpc_row_steps[row]), values);
    return values[smpc_row_columns[row]];
}

/* Book what the rows that no input moves have beyond what was paid for them, if that fits. */
static bool book_unpaid(smpc_state *state, const smpc_work *work) {
    double unpaid[SMPC_WINDOWS] = {0};
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (work->deviation[row] > 0 && smpc_is_decided[row] && smpc_row_lengths[row] == 0) {
            const smpc_real limit = limit_of(work, row);
            if (limit < state->paid[row]) {
                const double paid = row_risk(work, row, state->paid[row] - limit);
                unpaid[first_window(state, row)] += row_risk(work, row, 0) - paid;
            }
        }
    }
    sum_by_window(unpaid);
    for (int window = 0; window < SMPC_WINDOWS; window++) {
        if (unpaid[window] > 0 && state->spent[window] + unpaid[window] > smpc_shares[window]) {
            return false;
        }
    }
    for (int window = 0; window < SMPC_WINDOWS; window++) {
        state->spent[window] += unpaid[window];
    }
    return true;
}

static double available(const smpc_state *state, int window) {
    return fmax(smpc_shares[window] - state->spent[window], LEAST_LEFT);
}

/* The part of the due rows' risk that the fullest window has room for, up to 1. */
static double part_that_fits(const smpc_state *state, const spending *sums, double aim) {
    double ratio = 1;
    for (int window = 0; window < SMPC_WINDOWS; window++) {
        if (ratio * sums->due[window] > aim * available(state, window)) {
            ratio = aim * available(state, window) / sums->due[window];
        }
    }
    return ratio;
}

/* The risk for the rows that inputs move under which a plan like this would fit; 0 if this does. */
static smpc_real cut_total(const smpc_state *state, const spending *sums) {
    double ratio = part_that_fits(state, sums, AIM);
    for (int window = 0; window < SMPC_WINDOWS; window++) {
        const double unspent = (double)smpc_allowed_risk - state->spent[window];
        const double left = LENIENCE * fmax(unspent, available(state, window));
        if (ratio * sums->ahead[window] > left) {
            ratio = left / sums->ahead[window];
        }
    }
    if (SMPC_WINDOW_STEPS == 1 || SMPC_HAS_FIXED_QUANTILES || ratio > LEAST_CUT) {
        return 0;
    }
    return (smpc_real)(sums->movable * fmax(ratio, DEEPEST_CUT));
}

/* Move in the rows that are due, for a plan that gives each its present risk, or else any. */
static void tighten(smpc_work *work, double ratio, bool keeps_shares) {
    double mean = 0;
    int count = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        mean += is_due(work, row) ? row_risk(work, row, 0) : 0;
        count += is_due(work, row);
    }
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (is_due(work, row)) {
            const double risk = row_risk(work, row, 0);
            const double share =
                AIM * ratio * ((1 - SHARED_EQUALLY) * risk + SHARED_EQUALLY * mean / count);
            const double taken = fmax(keeps_shares ? risk : (double)smpc_allowed_risk, share);
            const double margin = smpc_quantile(share) - smpc_quantile(taken);
            work->tightening[row] = work->deviation[row] * (smpc_real)margin;
        }
    }
}

/* Plan again, and keep that plan if it is safe and more than `ratio` of its due rows' risk fits. */
static void try_again(smpc_state *state, smpc_work *work, smpc_found *found, spending *sums,
                      double ratio, bool takes_safest) {
    smpc_real position[SMPC_DECISIONS];
    smpc_allocation allocation = state->allocation;
    smpc_copy(position, work->search.position, SMPC_DECISIONS);
    const smpc_found other = smpc_find_plan(state, work, &allocation);
    const spending of_other = spending_of(state, work, other.risk);
    const bool is_safe =
        other.outcome <= SMPC_FOUND_OTHER || (takes_safest && other.risk <= smpc_allowed_risk);
    if (is_safe && part_that_fits(state, &of_other, 1) > ratio) {
        found->risk = other.risk;
        *sums = of_other;
        return;
    }
    smpc_subtract(work->search.move, position, work->search.position, SMPC_DECISIONS);
    smpc_copy(work->search.position, position, SMPC_DECISIONS);
    smpc_take_move(work, smpc_start_of(state));
    found->risk = smpc_certified_risk(work);
    *sums = spending_of(state, work, found->risk);
}

void smpc_start_ledger(smpc_state *state) { smpc_fill(state->paid, SMPC_INFINITY, SMPC_ROWS); }

/* Let a step pass. The rows that are paid for move a step nearer. */
void smpc_move_ledger_on(smpc_state *state) {
    for (int window = 0; window < SMPC_WINDOWS; window++) {
        state->spent[window] = window + 1 < SMPC_WINDOWS ? state->spent[window + 1] : 0;
    }
    for (int row = 0; row < SMPC_ROWS; row++) {
        const int later = smpc_later_rows[row];
        state->paid[row] = later == row ? SMPC_INFINITY : state->paid[later];
    }
}

/* Replace a plan that had the whole risk by one within what the windows have left, and book it.
 * The result is false if there is none. */
bool smpc_settle(smpc_state *state, smpc_work *work, smpc_found *found) {
    const bool has_paid = book_unpaid(state, work);
    spending sums = spending_of(state, work, found->risk);
    if (found->outcome <= SMPC_FOUND_OTHER) {
        work->budget = cut_total(state, &sums);
        if (work->budget > 0) {
            try_again(state, work, found, &sums, 0, false);
        }
        for (int attempt = 0; attempt < 2; attempt++) {
            const double ratio = part_that_fits(state, &sums, 1);
            if (ratio < 1) {
                work->budget = attempt == 0 ? work->budget : 0;
                tighten(work, ratio, attempt == 0);
                try_again(state, work, found, &sums, ratio, attempt == 1);
            }
        }
    }
    const bool fits = part_that_fits(state, &sums, 1) >= 1;
    const bool is_booked = found->outcome <= SMPC_FOUND_OTHER || found->risk < 1;
    for (int window = 0; window < SMPC_WINDOWS && is_booked; window++) {
        state->spent[window] += fmin(sums.due[window], available(state, window));
    }
    for (int row = 0; row < SMPC_ROWS; row++) {
        const bool is_paid = smpc_is_decided[row] && smpc_row_events[row] > 0;
        state->paid[row] = is_paid ? limit_of(work, row) : SMPC_INFINITY;
    }
    smpc_move_ledger_on(state);
    return has_paid && fits;
}
