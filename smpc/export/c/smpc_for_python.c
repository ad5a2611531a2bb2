/* What Python's ctypes calls. It is no part of an exported folder. */
#include "smpc_algebra.h"
#include "smpc_mpc.h"

/* One run. Python reads and writes the members before `state`, which have no padding. */
typedef struct {
    double measurement[SMPC_MEASURED], u[SMPC_NU];
    double risk, iterations;
    smpc_state state;
    smpc_work work;
    /* The state until the step has succeeded. It may be too large for the stack. */
    smpc_state trial;
} run;

size_t smpc_run_size(void) { return sizeof(run); }

static void narrow(smpc_real *out, const double *values, int size) {
    for (int i = 0; i < size; i++) {
        out[i] = (smpc_real)values[i];
    }
}

static double *widen(double *out, const smpc_real *values, int size) {
    for (int i = 0; i < size; i++) {
        out[i] = (double)values[i];
    }
    return out + size;
}

void smpc_run_init(run *self, const smpc_real *x0, const smpc_real *u_prev) {
    smpc_init(&self->state, x0, u_prev);
}

/* `reports` has 1 or 0 for each limit that was or was not violated, and -1 for the others. */
int smpc_run_step(run *self, const smpc_conditions *conditions, const smpc_real *applied,
                  const signed char *reports) {
    smpc_state *state = &self->trial;
    *state = self->state;
    smpc_real measurement[SMPC_MEASURED];
    smpc_real u[SMPC_NU];
    narrow(measurement, self->measurement, SMPC_MEASURED);
    if (applied && !smpc_set_applied_input(state, applied)) {
        return SMPC_BAD_INPUT;
    }
#if SMPC_IS_ADAPTIVE
    for (int limit = 0; reports && limit < SMPC_JUDGED; limit++) {
        if (reports[limit] >= 0) {
            smpc_set_violated(state, limit, reports[limit] > 0);
        }
    }
#else
    (void)reports;
#endif
    const smpc_result result = smpc_step(state, &self->work, measurement, conditions, u);
    if (result.status != SMPC_BAD_INPUT) {
        self->state = *state;
        self->risk = (double)result.risk;
        self->iterations = result.iterations;
        widen(self->u, u, SMPC_NU);
    }
    return (int)result.status;
}

void smpc_run_skip(run *self, const smpc_conditions *conditions) {
    smpc_skip(&self->state, conditions);
}

/* The estimate, and then x, u and y of each step of the plan. */
void smpc_run_plan(const run *self, double *out) {
    out = widen(out, self->state.estimate, SMPC_NX);
    for (int step = 0; step <= SMPC_HORIZON; step++) {
        const smpc_signals *signals = &self->work.plan[step];
        out =
            widen(widen(widen(out, signals->x, SMPC_NX), signals->u, SMPC_NU), signals->y, SMPC_NY);
    }
}

#if SMPC_IS_ADAPTIVE
/* The scale of each limit and of all others, and then each account's windows and failures. */
void smpc_run_accounts(const run *self, double *out) {
    out = widen(out, self->state.scales, SMPC_JUDGED + 1);
    for (int event = 0; event < SMPC_EVENTS; event++) {
        const smpc_account *account = &self->state.accounts[event];
        *out++ = (double)account->windows;
        *out++ = (double)account->failed;
    }
}
#endif
