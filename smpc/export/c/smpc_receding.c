/* The receding horizon: plan afresh, certify the plan by Boole's inequality, and apply its start.
 */
#include "smpc_internal.h"

/* A search that rounding has misled goes on from the plan as measured, with more to spare. */
enum { MOST_SEARCHES = 3 };

/* A row with this margin has less risk than the smallest that can be asked for, by far. */
#define FAR SMPC_REAL(10)
#define RISK_OF_FAR SMPC_REAL(1e-23)

static void set_deviations(const smpc_state *state, smpc_work *work) {
    const int time = smpc_until_settled(state->time, SMPC_FILTER_STEPS);
    smpc_copy(work->deviation, smpc_entry(smpc_row_deviations, time, SMPC_ROWS), SMPC_ROWS);
#if SMPC_IS_ADAPTIVE
    for (int row = 0; row < SMPC_ROWS; row++) {
        work->deviation[row] *= state->scales[smpc_row_judged[row]];
    }
#endif
}

/* The certificate: the sum of the rows' own risks, in the worst event of the problem's scope. */
smpc_real smpc_certified_risk(const smpc_work *work) {
    smpc_real risks[SMPC_GROUPS] = {0};
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real slack = work->slack[row] - work->rounding[row];
        const smpc_real deviation = work->deviation[row];
        if (deviation > 0) {
            const smpc_real margin = slack / deviation;
            risks[smpc_row_groups[row]] += margin >= FAR ? RISK_OF_FAR : smpc_tail(margin);
        } else if (!(slack >= 0)) {
            return 1;
        }
    }
    smpc_real worst = 0;
    for (int group = 0; group < SMPC_GROUPS; group++) {
        const smpc_real rounded_up = risks[group] * (1 + SMPC_RISK_ROUNDING);
        const smpc_real risk = rounded_up / smpc_group_shares[group];
        worst = smpc_max(worst, risk < 1 ? risk : 1);
    }
    return worst;
}

/* The risk that is left for the rows that the inputs move. If the others use it all up, safety at
 * any price would gain nothing, so the rows are planned as usual. */
static smpc_real budget_of(const smpc_work *work) {
    if (work->budget > 0) {
        return work->budget;
    }
    smpc_real budget = smpc_allowed_risk;
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real slack = work->slack[row] - 2 * work->rounding[row];
        if (smpc_row_lengths[row] == 0 && work->deviation[row] > 0) {
            budget -= smpc_tail(slack / work->deviation[row]);
        } else if (smpc_row_lengths[row] == 0 && work->slack[row] < 0) {
            budget = 0;
        }
    }
    return budget > 0 ? budget : smpc_allowed_risk;
}

static smpc_outcome search_plan(const smpc_state *state, smpc_work *work,
                                smpc_allocation *allocation) {
    smpc_search *search = &work->search;
    if (!SMPC_HAS_FIXED_QUANTILES) {
        const smpc_outcome outcome = smpc_share_risk(search, budget_of(work), allocation);
        return outcome == SMPC_FOUND_NOTHING ? smpc_recover(search, NULL) : outcome;
    }
    const bool is_tightened = smpc_norm(work->tightening, SMPC_ROWS) > 0;
    if (smpc_norm(search->position, SMPC_DECISIONS) == 0 && !is_tightened &&
        smpc_certified_risk(work) <= smpc_allowed_risk) {
        return SMPC_FOUND_CHEAPEST;
    }
    const int time = smpc_until_settled(state->time, SMPC_FILTER_STEPS);
    const smpc_real *quantiles = smpc_entry(smpc_quantiles, time, SMPC_ROWS);
    for (int row = 0; row < SMPC_ROWS; row++) {
        search->least_room[row] = quantiles[row] * search->deviation[row];
    }
    return smpc_go_to_cheapest(search) ? SMPC_FOUND_CHEAPEST : smpc_recover(search, NULL);
}

/* Search from the present plan. */
smpc_found smpc_find_plan(const smpc_state *state, smpc_work *work, smpc_allocation *allocation) {
    smpc_found found = {.outcome = SMPC_FOUND_NOTHING, .risk = 1};
    smpc_real spare = 1;
    for (int searches = 0; searches < MOST_SEARCHES; searches++) {
        smpc_set_up_search(work, spare);
        found.outcome = search_plan(state, work, allocation);
        const bool was_rough = smpc_take_move(work, smpc_start_of(state));
        found.risk = smpc_certified_risk(work);
        if (!was_rough &&
            (found.risk <= smpc_allowed_risk || found.outcome != SMPC_FOUND_CHEAPEST)) {
            break;
        }
        spare *= was_rough ? 1 : 4;
    }
    return found;
}

smpc_result smpc_decide(smpc_state *state, smpc_work *work, smpc_real *u) {
    set_deviations(state, work);
    smpc_plan_without_limits(work, smpc_start_of(state));
    smpc_roll_out(work, smpc_start_of(state), false);
    smpc_measure_rows(work);
    smpc_found found = smpc_find_plan(state, work, &state->allocation);
    bool is_within_windows = true;
#if SMPC_CARRIES_RISK
    is_within_windows = smpc_settle(state, work, &found);
#endif

    smpc_result result = {.status = SMPC_SAFEST, .risk = found.risk};
    if (found.outcome <= SMPC_FOUND_OTHER && found.risk <= smpc_allowed_risk && is_within_windows) {
        result.status = found.outcome == SMPC_FOUND_CHEAPEST ? SMPC_OPTIMAL : SMPC_SAFE;
    } else if (found.outcome == SMPC_FOUND_NOTHING) {
        result.status = SMPC_CONFLICT;
    }
    result.iterations = work->search.iterations;
    smpc_copy(u, work->plan[0].u, SMPC_NU);
    return result;
}
