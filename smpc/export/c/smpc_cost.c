/* The best plan without limits, from the cost's gradient in the offsets. */
#include "smpc_internal.h"

/* The cost's gradient in the later state and in the last input, which a sweep carries backwards. */
typedef struct {
    smpc_real x[SMPC_STATES], u_prev[SMPC_NU];
} costate;

static smpc_signals references_of(const smpc_stage *stage) {
    smpc_signals references = {.x = {0}};
    smpc_copy(references.x, stage->x_ref, SMPC_NX);
    smpc_fill_delay_lines(references.x, stage->u_ref, stage->w_mean);
    smpc_copy(references.u, stage->u_ref, SMPC_NU);
    smpc_copy(references.y, stage->y_ref, SMPC_NY);
    return references;
}

#if SMPC_FOLLOWS_Y_REF
/* Unless x_ref has been changed, the last state is pulled to the steady state that y_ref asks for.
 */
static void set_terminal_target(smpc_real *x, const smpc_stage *stage) {
    smpc_real given[SMPC_NU + SMPC_NY + SMPC_NW + 1];
    for (int i = 0; i < SMPC_NX; i++) {
        if (stage->x_ref[i] != smpc_default_conditions.at[SMPC_HORIZON].x_ref[i]) {
            return;
        }
    }
    smpc_copy(given, stage->u_ref, SMPC_NU);
    smpc_copy(given + SMPC_NU, stage->y_ref, SMPC_NY);
    smpc_copy(given + SMPC_NU + SMPC_NY, stage->w_mean, SMPC_NW);
    given[SMPC_NU + SMPC_NY + SMPC_NW] = 1;
    smpc_fill(x, 0, SMPC_STATES);
    smpc_add_product(x, smpc_terminal_targets, given, SMPC_STATES, SMPC_NU + SMPC_NY + SMPC_NW + 1);
}
#endif

/* The gradient of one step's cost in its own signals. */
static smpc_signals stage_gradient(const smpc_work *work, int step) {
    const int kind = (step > 0) + (step == SMPC_STEPS);
    const smpc_stage *stage = smpc_stage_at(work, step);
    const smpc_signals *now = &work->plan[step];
    smpc_signals references = references_of(stage);
#if SMPC_FOLLOWS_Y_REF
    if (step == SMPC_STEPS) {
        set_terminal_target(references.x, stage);
    }
#endif
    smpc_signals error = *now;
    smpc_subtract(error.x, now->x, references.x, SMPC_STATES);
    smpc_subtract(error.u, now->u, references.u, SMPC_NU);
    smpc_subtract(error.y, now->y, references.y, SMPC_NY);

    smpc_signals gradient = {.x = {0}};
    for (int i = 0; i < SMPC_NU; i++) {
        gradient.u[i] = smpc_is_u_billed[kind * SMPC_NU + i] * stage->u_price[i];
    }
    for (int i = 0; i < SMPC_NY; i++) {
        gradient.y[i] = smpc_is_y_billed[kind * SMPC_NY + i] * stage->y_price[i];
    }
    if (SMPC_LINE_STATES > 0 && step == SMPC_STEPS) {
        smpc_add_transposed(gradient.x, smpc_late_prices, stage->y_price, SMPC_NY, SMPC_STATES);
    }
    const smpc_real *of_x = smpc_entry(smpc_x_hessians, kind, SMPC_STATES * SMPC_STATES);
    const smpc_real *of_u = smpc_entry(smpc_u_hessians, kind, SMPC_NU * SMPC_NU);
    const smpc_real *of_y = smpc_entry(smpc_y_hessians, kind, SMPC_NY * SMPC_NY);
    const smpc_real *of_du = smpc_entry(smpc_du_hessians, kind, SMPC_NU * SMPC_NU);
    smpc_add_product(gradient.x, of_x, error.x, SMPC_STATES, SMPC_STATES);
    smpc_add_product(gradient.u, of_u, error.u, SMPC_NU, SMPC_NU);
    smpc_add_product(gradient.y, of_y, error.y, SMPC_NY, SMPC_NY);
    smpc_add_product(gradient.du, of_du, error.du, SMPC_NU, SMPC_NU);
    return gradient;
}

/* The gradient of what comes after the plan, which only a tube counts. */
static costate tail_gradient(const smpc_work *work, smpc_real *of_offset) {
    costate later = {.x = {0}};
    smpc_fill(of_offset, 0, SMPC_NU);
#if SMPC_IS_TUBE
    enum { GRADIENTS = SMPC_STATES + 2 * SMPC_NU, REFERENCES = SMPC_STATES + SMPC_NU + SMPC_NY };
    const smpc_stage *last = smpc_stage_at(work, SMPC_HORIZON);
    const smpc_signals signals = references_of(last);
    smpc_real tail_state[SMPC_TAIL_STATES];
    smpc_real references[REFERENCES];
    smpc_real prices[SMPC_NU + SMPC_NY];
    smpc_tail_state(work, tail_state);
    smpc_copy(references, signals.x, SMPC_STATES);
    smpc_copy(references + SMPC_STATES, signals.u, SMPC_NU);
    smpc_copy(references + SMPC_STATES + SMPC_NU, signals.y, SMPC_NY);
    smpc_copy(prices, last->u_price, SMPC_NU);
    smpc_copy(prices + SMPC_NU, last->y_price, SMPC_NY);

    smpc_real gradient[GRADIENTS] = {0};
    smpc_add_product(gradient, smpc_tail_hessian, tail_state, GRADIENTS, SMPC_TAIL_STATES);
    smpc_add_product(gradient, smpc_tail_references, references, GRADIENTS, REFERENCES);
    smpc_add_product(gradient, smpc_tail_prices, prices, GRADIENTS, SMPC_NU + SMPC_NY);
    smpc_copy(later.x, gradient, SMPC_STATES);
    smpc_copy(later.u_prev, gradient + SMPC_STATES, SMPC_NU);
    smpc_copy(of_offset, gradient + SMPC_STATES + SMPC_NU, SMPC_NU);
#else
    (void)work;
#endif
    return later;
}

/* Carry the costate back over one step, and give the gradient in that step's offset. */
static void sweep_back(const smpc_work *work, int step, costate *later, smpc_real *of_offset) {
    smpc_signals gradient = stage_gradient(work, step);
    smpc_add_transposed(gradient.x, smpc_c, gradient.y, SMPC_NY, SMPC_STATES);
    smpc_add_transposed(gradient.x, smpc_a, later->x, SMPC_STATES, SMPC_STATES);
    smpc_add_transposed(gradient.u, smpc_d, gradient.y, SMPC_NY, SMPC_NU);
    smpc_add_transposed(gradient.u, smpc_b, later->x, SMPC_STATES, SMPC_NU);
    for (int i = 0; i < SMPC_NU; i++) {
        const smpc_real of_u = gradient.u[i] + gradient.du[i] + later->u_prev[i];
        of_offset[i] = smpc_is_held[step] ? 0 : of_u;
        later->u_prev[i] = (smpc_is_held[step] ? of_u : 0) - gradient.du[i];
        const smpc_real *gain = smpc_entry(smpc_gain, i, SMPC_STATES);
        smpc_add_scaled(gradient.x, -of_offset[i], gain, SMPC_STATES);
    }
    smpc_copy(later->x, gradient.x, SMPC_STATES);
}

/* In the decisions the Hessian is twice the identity, so one step along the gradient is exact. */
static void improve_offsets(smpc_work *work, smpc_start start) {
    smpc_real slope[SMPC_DECISIONS] = {0};
    smpc_real of_offset[SMPC_NU];
    smpc_roll_out(work, start, false);
    costate later = tail_gradient(work, of_offset);
    for (int step = SMPC_STEPS + 1; step >= 0; step--) {
        if (step <= SMPC_STEPS) {
            sweep_back(work, step, &later, of_offset);
        }
        const smpc_real *moves = smpc_entry(smpc_offset_moves, step, SMPC_NU * SMPC_DECISIONS);
        smpc_add_transposed(slope, moves, of_offset, SMPC_NU, SMPC_DECISIONS);
    }
    for (int step = 0; step <= SMPC_STEPS + 1; step++) {
        for (int i = 0; i < SMPC_NU; i++) {
            const smpc_real *moves =
                smpc_entry(smpc_offset_moves, step * SMPC_NU + i, SMPC_DECISIONS);
            work->offsets[step][i] -= smpc_dot(moves, slope, SMPC_DECISIONS) / 2;
        }
    }
}

/* Set the offsets to those of the cheapest plan from this start, and begin the search there. */
void smpc_plan_without_limits(smpc_work *work, smpc_start start) {
    for (int step = 0; step <= SMPC_STEPS + 1; step++) {
        smpc_fill(work->offsets[step], 0, SMPC_NU);
    }
    /* The plan with no offsets may be far off. In single precision a second step mends the digits
     * that the first has lost to it. */
    for (int pass = 0; pass < 1 + SMPC_IS_SINGLE; pass++) {
        improve_offsets(work, start);
    }
    smpc_fill(work->search.position, 0, SMPC_DECISIONS);
    work->search.iterations = 0;
}
