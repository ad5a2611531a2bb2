/* The cheapest plan whose rows' risks add up to no more than is allowed, if there is one. */
#include "smpc_internal.h"

enum { MOST_WARM_STEPS = 30, MOST_COLD_STEPS = 60, MOST_HALVINGS = 12 };

/* The part of the allowed risk that is left unused, so that the search can end within it. */
#define RESERVE SMPC_BY_PRECISION(2e-5, 1e-6)
/* The search has settled when a further step could save no more than this part of the risk. */
#define LEAST_SAVING SMPC_BY_PRECISION(1e-8, 1e-9)
/* In the safest plan, the cost counts this much beside the risk. */
#define TIE_BREAK SMPC_BY_PRECISION(1e-3, 1e-5)

/* The best point so far: the cheapest safe one, or else the safest. */
typedef struct {
    smpc_real move[SMPC_DECISIONS];
    smpc_real risk, cost;
} record;

/* The margin that has this risk, by Newton's method on the tail's logarithm. */
double smpc_quantile(double risk) {
    double margin = 0;
    for (int iteration = 0; iteration < 40; iteration++) {
        const double tail = erfc(margin * 0.70710678118654752) / 2;
        const double density = 0.39894228040143268 * exp(-margin * margin / 2);
        margin = fmin(margin + log(tail / risk) * tail / density, 30);
    }
    return margin;
}

static smpc_real cost_of(const smpc_search *search) {
    return smpc_dot(search->position, search->position, SMPC_DECISIONS);
}

static smpc_real margin_of(const smpc_search *search, int row) {
    return search->deviation[row] > 0 ? search->room[row] / search->deviation[row] : SMPC_INFINITY;
}

static smpc_real risk_of(const smpc_search *search) {
    smpc_real risk = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real margin = margin_of(search, row);
        risk += smpc_is_negligible(margin) ? 0 : smpc_convex_tail(margin);
    }
    return risk;
}

/* The squared length of the move that the rows' margins call for. */
static smpc_real typical_cost(const smpc_search *search) {
    smpc_real furthest = 0;
    smpc_real least_deviation = SMPC_INFINITY;
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real deviation = search->deviation[row];
        if (deviation > 0) {
            furthest = smpc_max(furthest, smpc_equal_margin * deviation - search->room[row]);
            least_deviation = smpc_min(least_deviation, deviation);
        }
    }
    const smpc_real length = smpc_max(furthest, least_deviation);
    return length * length;
}

static void keep_if_best(record *best, const smpc_search *search, smpc_real risk,
                         smpc_real budget) {
    const smpc_real cost = cost_of(search);
    if (best->risk <= budget ? risk <= budget && cost < best->cost : risk < best->risk) {
        smpc_copy(best->move, search->move, SMPC_DECISIONS);
        best->risk = risk;
        best->cost = cost;
    }
}

/* Take the QP's step, halved until it lowers the Lagrangian. Return whether it was taken whole. */
static bool take_step(smpc_search *search, smpc_real multiplier, bool may_halve, smpc_real *risk) {
    const smpc_real *step = search->qp.step;
    const smpc_real along = smpc_dot(search->position, step, SMPC_DECISIONS);
    const smpc_real square = smpc_dot(step, step, SMPC_DECISIONS);
    const smpc_real before = *risk;
    smpc_real length = 1;
    smpc_advance(search, step, length);
    *risk = risk_of(search);
    for (int halvings = 0; may_halve && halvings < MOST_HALVINGS; halvings++) {
        const smpc_real rise =
            length * (along + length * square / 2) + multiplier * (*risk - before);
        if (rise <= RESERVE * multiplier * before) {
            break;
        }
        length /= 2;
        smpc_advance(search, step, -length);
        *risk = risk_of(search);
    }
    return length == 1;
}

/* Model the tails at the search's own margins from now on, and return about what risk a further
 * step could save. The last was optimal for the slopes that it predicted, so that is their error,
 * which comes from the tails' third derivative and from the relative change in the multiplier. */
static smpc_real move_model(const smpc_search *search, smpc_allocation *at, smpc_real change) {
    smpc_real saving = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real margin = margin_of(search, row);
        const smpc_real lower = smpc_max(smpc_min(margin, at->margins[row]), 1);
        if (!smpc_is_negligible(lower)) {
            const smpc_real shift = lower * (margin - at->margins[row]);
            const smpc_real bend = shift * shift * smpc_density(lower) / lower;
            saving += bend * (shift * shift / 4 + change * change);
        }
        at->margins[row] = margin;
    }
    return saving;
}

/* Newton's method, from the margins and the multiplier of an allocation. The result is false if it
 * has not settled. */
static bool settle(smpc_search *search, smpc_allocation *at, smpc_newton newton, bool is_cold,
                   smpc_real budget, smpc_real least_cost, record *best) {
    bool is_at_model = is_cold;
    for (int left = is_cold ? MOST_COLD_STEPS : MOST_WARM_STEPS; left > 0; left--) {
        search->iterations++;
        const smpc_real cost = smpc_max(least_cost, cost_of(search));
        newton.most_multiplier = cost / (TIE_BREAK * smpc_max(newton.risk, newton.aim));
        const smpc_real multiplier = smpc_newton_step(search, at, &newton);
        if (!(multiplier > 0 && multiplier < SMPC_INFINITY)) {
            return false;
        }
        smpc_real risk = newton.risk;
        const bool is_whole = take_step(search, multiplier, is_at_model, &risk);
        const smpc_real change = (multiplier - at->multiplier) / multiplier;
        keep_if_best(best, search, risk, budget);
        at->multiplier = multiplier;
        if (!(risk > 0)) {
            /* The step has left all tails behind, and with them anything to model. */
            at->multiplier /= 30;
            is_at_model = false;
            continue;
        }
        /* A multiplier that was taken far too high shortens the step, which then proves nothing. */
        const bool is_settled =
            move_model(search, at, change) <= LEAST_SAVING * risk && is_whole && change > -1;
        const bool is_cheapest = risk <= budget && risk >= newton.aim * (1 - 2 * RESERVE);
        const bool is_safest = newton.is_capped && is_at_model && best->risk > budget;
        if (is_settled && (is_cheapest || is_safest)) {
            return true;
        }
        newton.risk = risk;
        is_at_model = true;
    }
    return false;
}

/* Go to the plan with equal shares of the risk, or to the highest margin that all rows can keep. */
static void start_from_cold(smpc_search *search, smpc_allocation *at, smpc_newton *newton,
                            smpc_real least_cost) {
    const smpc_real margins[] = {smpc_equal_margin, smpc_least_margin, 0, -SMPC_INFINITY};
    for (int attempt = 0; attempt < 4; attempt++) {
        smpc_require_margin(search, margins[attempt]);
        newton->floor = smpc_min(margins[attempt], smpc_least_margin);
        if (smpc_go_to_cheapest(search)) {
            break;
        }
    }
    /* The multipliers of those margins tell what a unit of risk is worth. */
    smpc_real worth = 0;
    for (int place = 0; place < search->qp.active_count; place++) {
        worth += search->qp.multipliers[place] * search->deviation[search->qp.active[place]];
    }
    for (int row = 0; row < SMPC_ROWS; row++) {
        at->margins[row] = margin_of(search, row);
    }
    newton->risk = risk_of(search);
    const smpc_real slope = smpc_max(smpc_equal_margin, 1) * smpc_max(newton->risk, newton->aim);
    at->multiplier = (worth > 0 ? worth : least_cost) / slope;
}

/* The risk at the last step's margins, less those of the rows that no longer count. */
static smpc_real start_from_last(const smpc_search *search, smpc_allocation *at) {
    smpc_real risk = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (margin_of(search, row) == SMPC_INFINITY) {
            at->margins[row] = SMPC_INFINITY;
        }
        risk += smpc_is_negligible(at->margins[row]) ? 0 : smpc_convex_tail(at->margins[row]);
    }
    return risk;
}

smpc_outcome smpc_share_risk(smpc_search *search, smpc_real risk, smpc_allocation *allocation) {
    smpc_require_margin(search, -SMPC_INFINITY);
    if (!smpc_go_to_cheapest(search)) {
        return SMPC_FOUND_NOTHING;
    }
    const smpc_real whole_budget = risk * (1 - SMPC_RISK_ROUNDING);
    const smpc_real budget = whole_budget * (1 - RESERVE / 8);
    smpc_newton newton = {.aim = whole_budget * (1 - RESERVE), .floor = smpc_least_margin};
    record best = {.risk = risk_of(search), .cost = cost_of(search)};
    if (best.risk <= budget) {
        return SMPC_FOUND_CHEAPEST;
    }
    smpc_copy(best.move, search->move, SMPC_DECISIONS);
    const smpc_real least_cost = typical_cost(search);

    bool is_settled = false;
    newton.risk = allocation->multiplier > 0 ? start_from_last(search, allocation) : 0;
    if (newton.risk > 0) {
        is_settled = settle(search, allocation, newton, false, budget, least_cost, &best);
    }
    if (!is_settled) {
        start_from_cold(search, allocation, &newton, least_cost);
        keep_if_best(&best, search, newton.risk, budget);
        is_settled = settle(search, allocation, newton, true, budget, least_cost, &best);
    }
    if (is_settled) {
        return best.risk <= budget ? SMPC_FOUND_CHEAPEST : SMPC_FOUND_NOTHING;
    }
    allocation->multiplier = 0;
    smpc_real way_back[SMPC_DECISIONS];
    smpc_subtract(way_back, best.move, search->move, SMPC_DECISIONS);
    smpc_advance(search, way_back, 1);
    return best.risk <= budget ? SMPC_FOUND_OTHER : SMPC_FOUND_NOTHING;
}
