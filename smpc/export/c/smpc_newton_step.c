/* One step of Newton's method on: least cost, with the sum of the rows' tails at most the aim.
 *
 * The tails are modelled at some margins, which at first are those of the last plan. Their
 * curvature times the multiplier joins the Hessian. The logarithm of their sum is nearly linear in
 * the margins, so that is what the QP's budget row linearises. */
#include "smpc_internal.h"

/* The budget's number among the QP's rows. */
enum { BUDGET_ROW = SMPC_ROWS };

/* Below a margin of zero the tail is continued as a parabola with this relative curvature. */
#define LEAST_BEND SMPC_REAL(0.3)
/* In one step the multiplier changes by at most this factor. */
#define MOST_CHANGE SMPC_REAL(30)
/* Curvature below this, beside the cost's, is left out. */
#define FAINT SMPC_REAL(1e-3)

typedef struct {
    /* The risk's gradient as a unit normal and a length, and how far a step may go along it. */
    smpc_real normal[SMPC_DECISIONS], length, room;
    /* The gradient of the cost and of the tails' curvature. */
    smpc_real gradient[SMPC_DECISIONS];
} model;

/* The tail, made convex. It is never less than the true one. */
smpc_real smpc_convex_tail(smpc_real margin) {
    if (margin >= 0) {
        return smpc_tail(margin);
    }
    return SMPC_REAL(0.5) + smpc_density(0) * margin * (LEAST_BEND * margin / 2 - 1);
}

bool smpc_is_negligible(smpc_real margin) { return margin >= smpc_equal_margin + 5; }

static model model_at(smpc_search *search, const smpc_allocation *at, const smpc_newton *newton) {
    model tails = {.normal = {0}};
    smpc_real fall = 0;
    smpc_copy(tails.gradient, search->position, SMPC_DECISIONS);
    smpc_begin_hessian(&search->qp);
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real margin = at->margins[row];
        if (smpc_is_negligible(margin)) {
            continue;
        }
        const smpc_real *normal = smpc_entry(smpc_row_normals, row, SMPC_DECISIONS);
        const smpc_real deviation = search->deviation[row];
        const smpc_real density = smpc_density(smpc_max(margin, 0));
        const smpc_real slope = density * (1 - LEAST_BEND * smpc_min(margin, 0)) / deviation;
        const smpc_real bend = density * smpc_max(margin, LEAST_BEND) / deviation;
        const smpc_real curvature = at->multiplier * bend / deviation;
        const smpc_real further = search->room[row] - margin * deviation;
        smpc_add_scaled(tails.normal, slope, normal, SMPC_DECISIONS);
        fall += slope * further;
        if (curvature > FAINT) {
            smpc_add_scaled(tails.gradient, -curvature * further, normal, SMPC_DECISIONS);
            smpc_add_to_hessian(&search->qp, curvature, normal);
        }
    }
    smpc_end_hessian(&search->qp);
    tails.length = smpc_norm(tails.normal, SMPC_DECISIONS);
    if (tails.length > 0) {
        for (int i = 0; i < SMPC_DECISIONS; i++) {
            tails.normal[i] /= tails.length;
        }
        tails.room =
            (fall - newton->risk * SMPC_LIBM(log)(newton->risk / newton->aim)) / tails.length;
    }
    return tails;
}

static void start_at_multiplier(smpc_search *search, const model *tails, smpc_real multiplier) {
    smpc_real gradient[SMPC_DECISIONS];
    smpc_copy(gradient, tails->gradient, SMPC_DECISIONS);
    smpc_add_scaled(gradient, multiplier * tails->length, tails->normal, SMPC_DECISIONS);
    smpc_qp_set_gradient(&search->qp, gradient);
}

/* Solve with the budget row, from the least multiplier. Return the multiplier, or -1. */
static smpc_real within_budget(smpc_search *search, const model *tails, smpc_real least) {
    smpc_qp *qp = &search->qp;
    start_at_multiplier(search, tails, least);
    for (bool keeps_rows = false;; keeps_rows = true) {
        const int place = smpc_qp_place_of(qp, BUDGET_ROW);
        const smpc_real excess = smpc_dot(tails->normal, qp->step, SMPC_DECISIONS) - tails->room;
        if (place < 0 && excess > 0) {
            if (!smpc_qp_add_row(qp, BUDGET_ROW, tails->normal, excess)) {
                return -1;
            }
        } else if (keeps_rows) {
            return place < 0 ? least : least + smpc_max(qp->multipliers[place], 0) / tails->length;
        }
        if (!smpc_keep_rows(search)) {
            return -1;
        }
    }
}

/* Solve for a given multiplier, under ever lower floors until the rows can keep one. */
static bool at_multiplier(smpc_search *search, const model *tails, smpc_real multiplier,
                          smpc_newton *newton) {
    for (;;) {
        smpc_require_margin(search, newton->floor);
        start_at_multiplier(search, tails, multiplier);
        if (smpc_keep_rows(search)) {
            return true;
        }
        if (newton->floor == -SMPC_INFINITY) {
            return false;
        }
        newton->floor = newton->floor > 0 ? 0 : -SMPC_INFINITY;
    }
}

/* Leave the step in the search's QP, and return the new multiplier; or -1 if there is no step. */
smpc_real smpc_newton_step(smpc_search *search, const smpc_allocation *at, smpc_newton *newton) {
    const model tails = model_at(search, at, newton);
    const smpc_real cap = newton->most_multiplier;
    /* Near its cap the multiplier stays as it is, so that the steps can settle. */
    const bool is_near_cap = at->multiplier > cap / 4 && at->multiplier <= 4 * cap;
    const smpc_real most =
        is_near_cap ? at->multiplier : smpc_min(MOST_CHANGE * at->multiplier, cap);
    newton->is_capped = false;
    if (tails.length > 0) {
        smpc_require_margin(search, newton->floor);
        const smpc_real least = smpc_min(at->multiplier / MOST_CHANGE, most);
        const smpc_real multiplier = within_budget(search, &tails, least);
        if (multiplier >= 0 && multiplier <= most) {
            return multiplier;
        }
    }
    /* The budget is out of reach, so far. The safest plan need not give every row a safe margin. */
    newton->is_capped = is_near_cap;
    if (is_near_cap) {
        newton->floor = smpc_min(newton->floor, 0);
    }
    return at_multiplier(search, &tails, most, newton) ? most : -1;
}
