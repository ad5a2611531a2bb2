/* A program that repeats some steps of the Python controller, and compares the inputs. Run it on
 * the target, to check the compiler and its libm. It returns 0 if all is well.
 *
 * It is empty unless SMPC_SELF_TEST is defined, so that a build may take the whole folder. */
#include "smpc_mpc.h"

#ifdef SMPC_SELF_TEST
#include <stdio.h>
#include <string.h>

#include "smpc_algebra.h"
#include "smpc_recorded.h"

static bool repeats(smpc_state *state, smpc_work *work, int step) {
    smpc_real u[SMPC_NU];
    const smpc_real *expected = smpc_entry(smpc_recorded_inputs, step, SMPC_NU);
    if (smpc_recorded_starts_run[step]) {
        smpc_init(state, smpc_entry(smpc_recorded_x0, step, SMPC_NX),
                  smpc_entry(smpc_recorded_u_prev, step, SMPC_NU));
    }
    const smpc_result result = smpc_step(
        state, work, smpc_entry(smpc_recorded_measurements, step, SMPC_MEASURED), NULL, u);
    bool agrees = result.status == SMPC_OPTIMAL;
    for (int i = 0; i < SMPC_NU; i++) {
        agrees &= smpc_abs(u[i] - expected[i]) <= smpc_recorded_tolerances[i];
    }
    if (!agrees) {
        printf("step %d: status %d, and these inputs, in tolerances from Python's:", step,
               (int)result.status);
        for (int i = 0; i < SMPC_NU; i++) {
            printf(" %g", (double)((u[i] - expected[i]) / smpc_recorded_tolerances[i]));
        }
        printf("\n");
    }
    /* The recorded measurements follow Python's inputs. A tube would take even a difference in the
     * last digit for a change of its plan. */
    return (SMPC_IS_TUBE || smpc_set_applied_input(state, expected)) && agrees;
}

static bool refuses_nan(smpc_state *state, smpc_work *work) {
    unsigned char before[sizeof *state];
    smpc_real measurement[SMPC_MEASURED] = {SMPC_REAL(NAN)};
    smpc_real u[SMPC_NU];
    memcpy(before, state, sizeof before);
    const smpc_result result = smpc_step(state, work, measurement, NULL, u);
    if (result.status != SMPC_BAD_INPUT ||
        memcmp(before, (unsigned char *)state, sizeof before) != 0) {
        printf("a NaN was not refused\n");
        return false;
    }
    return true;
}

static bool has_accurate_tails(void) {
    const double margins[] = {1, 3, 6};
    const double tails[] = {0.15865525393145705, 1.3498980316300946e-3, 9.8658764503769814e-10};
    for (int i = 0; i < 3; i++) {
        const double error = (double)smpc_tail((smpc_real)margins[i]) / tails[i] - 1;
        if (fabs(error) > 16 * margins[i] * margins[i] * (double)SMPC_ROUNDOFF) {
            printf("libm's erfc is not accurate\n");
            return false;
        }
    }
    return true;
}

int main(void) {
    static smpc_state state;
    static smpc_work work;
    int failures = 0;
    for (int step = 0; step < SMPC_RECORDED_STEPS; step++) {
        failures += !repeats(&state, &work, step);
    }
    failures += !refuses_nan(&state, &work);
    failures += !has_accurate_tails();
    printf("self-test %s: %d steps; the state has %d bytes, and the work %d\n",
           failures ? "FAILED" : "passed", SMPC_RECORDED_STEPS, (int)sizeof state,
           (int)sizeof work);
    return failures > 0;
}
#endif
