/* A stochastic model predictive controller: all that a program needs to run it.
 *
 *     static smpc_state state;
 *     static smpc_work work;
 *     smpc_init(&state, NULL, NULL);
 *     for (;;) {
 *         smpc_real measurement[SMPC_MEASURED], u[SMPC_NU];
 *         ... read the sensors into measurement ...
 *         smpc_result result = smpc_step(&state, &work, measurement, NULL, u);
 *         if (result.status == SMPC_BAD_INPUT) {
 *             smpc_skip(&state, NULL);
 *         }
 *         ... apply u, and look at result.status ...
 *     }
 *
 * smpc_sizes.h has the sizes, the precision and the order of the signals. The code allocates
 * nothing, and changes nothing but its arguments. Do not compile it with -ffast-math or any
 * part of it: the certificate relies on IEEE arithmetic.
 *
 * Link it with libm, of which it calls erfc, exp, fabs, log, nextafter and sqrt, or in single
 * precision their forms that end in f. The certificate takes erfc to be right to a few roundings,
 * also far out in its tail. The self-test checks that.
 */
#ifndef SMPC_MPC_H
#define SMPC_MPC_H

#include <stdbool.h>
#include <stddef.h>

#include "smpc_types.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
    /* The plan is the cheapest one within the allowed risk. */
    SMPC_OPTIMAL,
    /* The plan is within the allowed risk, but a cheaper one may exist. */
    SMPC_SAFE,
    /* No plan was found within the allowed risk, or within what the earlier steps have left of it.
     * The input is that of the plan that comes nearest. */
    SMPC_SAFEST,
    /* The input is planned as usual, but nothing is certified so soon after smpc_skip. */
    SMPC_RECOVERING,
    /* The hard limits contradict each other. The input keeps u_min and u_max, and not its rate. */
    SMPC_CONFLICT,
    /* A number is NaN or too large, a lower limit is above its upper one, or a limit is set that
     * the problem lacks; or a dead time has no u_prev, and the plant is not at its operating point.
     * The state is unchanged, and the input is the last one again. Repeat the step with good
     * numbers, or call smpc_skip: otherwise the later certificates are false. */
    SMPC_BAD_INPUT
} smpc_status;

typedef struct {
    smpc_status status;
    /* An upper bound on the probability of a violation: in the plan, or for a tube in a window of
     * the run. With the scope "step" or "limit", it is for each step, or each limit at each step.
     * An adaptive controller's is for its scaled noise. It allows for rounding. */
    smpc_real risk;
    /* The Newton steps that it took to share out the risk. */
    int iterations;
} smpc_result;

/* The conditions that the controller was exported with. To change some, start from a copy. */
extern const smpc_conditions smpc_default_conditions;

/* Start a run. x0 has SMPC_NX entries, and is the filter's first estimate; without a sensor it does
 * not matter. u_prev is the input that has been applied so far. NULL takes the exported values. */
void smpc_init(smpc_state *state, const smpc_real *x0, const smpc_real *u_prev);

/* Compute the input u to apply now. The measurement is the state, or the sensor's signals.
 * conditions may be NULL, for the default ones. Afterwards, work->plan has the mean signals of each
 * step. Nothing else in work needs to be kept, so several runs may share one.
 *
 * u keeps its limits, except in a tube that was built with saturate=False. */
smpc_result smpc_step(smpc_state *state, smpc_work *work, const smpc_real *measurement,
                      const smpc_conditions *conditions, smpc_real *u);

/* Let one period pass with no measurement and the last input held, in place of a step. If the
 * filter or the tube has to recover from that, the next SMPC_RECOVERY_STEPS are not certified. */
void smpc_skip(smpc_state *state, const smpc_conditions *conditions);

/* Before the next step, report that another input was applied than the one returned.
 * If it is not finite, nothing changes and the result is false. */
bool smpc_set_applied_input(smpc_state *state, const smpc_real *u);

#if SMPC_IS_ADAPTIVE
/* Before the next step, report whether a limit was violated since the last one, if you know better
 * than the measurement shows. smpc_sizes.h numbers the limits. Any other number gives false. */
bool smpc_set_violated(smpc_state *state, int limit, bool was_violated);
#endif

#ifdef __cplusplus
}
#endif

#endif
