/* What the source files offer to each other. */
#ifndef SMPC_INTERNAL_H
#define SMPC_INTERNAL_H

#include "smpc_algebra.h"
#include "smpc_data.h"

/* The state and the last input from which a plan starts. */
typedef struct {
    const smpc_real *x, *u_prev;
} smpc_start;

static inline smpc_start smpc_start_of(const smpc_state *state) {
    return (smpc_start){.x = state->estimate, .u_prev = state->u_prev};
}

/* A sum of the rows' risks is off by less than this part, through rounding. */
#define SMPC_RISK_ROUNDING ((SMPC_ROWS + 16) * SMPC_ROUNDOFF)

typedef enum {
    SMPC_FOUND_CHEAPEST,
    SMPC_FOUND_OTHER,
    /* There is no safe plan, and this is the one that comes nearest. */
    SMPC_FOUND_NEAREST,
    /* For the nearest plan: not even the hard limits can be kept. */
    SMPC_FOUND_NOTHING
} smpc_outcome;

/* The conditions so many steps ahead. The last ones hold beyond the horizon. */
static inline const smpc_stage *smpc_stage_at(const smpc_work *work, int step) {
    if (step == 0) {
        return &work->first_stage;
    }
    return &work->conditions->at[step < SMPC_HORIZON ? step : SMPC_HORIZON];
}

/* The place of a time in a table that ends with the settled value. */
static inline int smpc_until_settled(int time, int entries) {
    return time < entries ? time : entries - 1;
}

static inline bool smpc_is_on_input(int column) {
    return column >= SMPC_FIRST_U_MIN && column < SMPC_FIRST_POLYTOPE;
}

/* A limit on an input with no variance holds exactly, whatever becomes of the others. */
static inline bool smpc_is_hard(const smpc_work *work, int row) {
    return work->deviation[row] == 0 && smpc_is_on_input(smpc_row_columns[row]);
}

/* smpc_limits.c */
void smpc_slacks(const smpc_signals *signals, const smpc_stage *stage, smpc_real *slacks);
void smpc_limit_values(const smpc_stage *stage, smpc_real *values);
bool smpc_are_valid(const smpc_conditions *conditions);
void smpc_clip(smpc_real *u, const smpc_real *u_prev, const smpc_stage *stage, int column);

/* smpc_filter.c */
void smpc_fill_delay_lines(smpc_real *x, const smpc_real *u, const smpc_real *w_mean);
void smpc_correct(smpc_state *state, const smpc_real *measurement, smpc_real *innovation);

/* smpc_plan.c */
void smpc_next_state(smpc_real *next, const smpc_real *x, const smpc_real *u, const smpc_real *w);
void smpc_roll_out(smpc_work *work, smpc_start start, bool keeps_hard_limits);
void smpc_raise_sizes(smpc_real *sizes, const smpc_work *work, int step);
void smpc_measure_rows(smpc_work *work);

/* smpc_cost.c */
void smpc_plan_without_limits(smpc_work *work, smpc_start start);

/* smpc_qp.c */
void smpc_qp_start(smpc_qp *qp);
void smpc_qp_in_basis(const smpc_qp *qp, const smpc_real *vector, smpc_real *coordinates);
void smpc_qp_from_basis(const smpc_qp *qp, const smpc_real *coordinates, int first,
                        smpc_real *vector);
void smpc_qp_set_gradient(smpc_qp *qp, const smpc_real *gradient);
bool smpc_qp_add_row(smpc_qp *qp, int row, const smpc_real *normal, smpc_real excess);
void smpc_qp_resume(smpc_qp *qp, smpc_real *excesses);
int smpc_qp_place_of(const smpc_qp *qp, int row);

/* smpc_hessian.c */
void smpc_set_unit_hessian(smpc_qp *qp);
void smpc_begin_hessian(smpc_qp *qp);
void smpc_add_to_hessian(smpc_qp *qp, smpc_real weight, const smpc_real *normal);
void smpc_end_hessian(smpc_qp *qp);

/* smpc_search.c */
smpc_real smpc_spare_of(const smpc_work *work, int row);
void smpc_set_up_search(smpc_work *work, smpc_real spare);
void smpc_require_margin(smpc_search *search, smpc_real margin);
void smpc_start_from_optimum(smpc_search *search);
void smpc_resume_from_optimum(smpc_search *search, const smpc_qp *earlier);
bool smpc_keep_rows(smpc_search *search);
void smpc_advance(smpc_search *search, const smpc_real *step, smpc_real length);
bool smpc_go_to_cheapest(smpc_search *search);
bool smpc_take_move(smpc_work *work, smpc_start start);

/* smpc_recovery.c */
smpc_outcome smpc_recover(smpc_search *search, const smpc_real *input_margins);

/* smpc_newton_step.c */
typedef struct {
    /* The risk that is aimed at, and that of the margins at which the tails are modelled. */
    smpc_real aim, risk;
    /* The margin that every row must keep, which is lowered if they cannot. */
    smpc_real floor;
    /* The multiplier under which the cost only settles ties, and whether it has been reached. */
    smpc_real most_multiplier;
    bool is_capped;
} smpc_newton;

smpc_real smpc_convex_tail(smpc_real margin);
bool smpc_is_negligible(smpc_real margin);
smpc_real smpc_newton_step(smpc_search *search, const smpc_allocation *at, smpc_newton *newton);

/* smpc_boole.c */
smpc_outcome smpc_share_risk(smpc_search *search, smpc_real risk, smpc_allocation *allocation);
double smpc_quantile(double risk);

/* smpc_receding.c */
typedef struct {
    smpc_outcome outcome;
    smpc_real risk;
} smpc_found;

smpc_real smpc_certified_risk(const smpc_work *work);
smpc_found smpc_find_plan(const smpc_state *state, smpc_work *work, smpc_allocation *allocation);

#if SMPC_CARRIES_RISK
/* smpc_ledger.c */
void smpc_start_ledger(smpc_state *state);
void smpc_move_ledger_on(smpc_state *state);
bool smpc_settle(smpc_state *state, smpc_work *work, smpc_found *found);
#endif

/* smpc_receding.c or smpc_tube.c */
smpc_result smpc_decide(smpc_state *state, smpc_work *work, smpc_real *u);

#if SMPC_IS_TUBE
/* smpc_tube.c */
void smpc_absorb(smpc_state *state, const smpc_real *change, bool counts_input_limits);
void smpc_skip_nominal(smpc_state *state, const smpc_real *w_mean);

/* smpc_terminal_set.c */
void smpc_tail_state(const smpc_work *work, smpc_real *tail_state);
bool smpc_go_to_terminal_set(smpc_work *work, int time, smpc_real spare);
#endif

#if SMPC_IS_ADAPTIVE
/* smpc_adaptive.c */
void smpc_start_learning(smpc_state *state);
void smpc_learn(smpc_state *state, const smpc_real *measurement, const smpc_real *innovation);
void smpc_shift_rows(const smpc_state *state, smpc_work *work);
void smpc_prepare_to_judge(smpc_state *state, const smpc_work *work, const smpc_real *measurement,
                           bool has_safe_plan);
#endif

#endif
