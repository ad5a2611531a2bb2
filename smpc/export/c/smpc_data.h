/* The controller's constants, which smpc_data.c defines. Matrices are stored by rows. */
#ifndef SMPC_DATA_H
#define SMPC_DATA_H

#include "smpc_mpc.h"

/* The limits of a stage, in the order of its members. */
enum {
    SMPC_FIRST_U_MIN = 2 * SMPC_NY,
    SMPC_FIRST_U_MAX = SMPC_FIRST_U_MIN + SMPC_NU,
    SMPC_FIRST_DU_MIN = SMPC_FIRST_U_MAX + SMPC_NU,
    SMPC_FIRST_DU_MAX = SMPC_FIRST_DU_MIN + SMPC_NU,
    SMPC_FIRST_POLYTOPE = SMPC_FIRST_DU_MAX + SMPC_NU,
    SMPC_COLUMNS = SMPC_FIRST_POLYTOPE + SMPC_POLYTOPE_ROWS
};

/* The mean plant: x+ = A x + B u + Bw w_mean + x_offset and y = C x + D u + Dw w_mean + y_offset.
 */
extern const smpc_real smpc_a[], smpc_b[], smpc_bw[], smpc_x_offset[];
extern const smpc_real smpc_c[], smpc_d[], smpc_dw[], smpc_y_offset[];
extern const smpc_real smpc_gain[], smpc_x0[], smpc_u0[];

/* Which entry of (u, w) each state of a dead time holds, and what the noise's mean adds to it. */
extern const int smpc_line_sources[];
extern const smpc_real smpc_line_offsets[];
/* A first measurement shows the plant at its operating point if it is so near to this one. */
extern const smpc_real smpc_rest_measurement[], smpc_rest_tolerance[];

/* The sensor, and the Kalman filter's gain at each step until it has settled. */
extern const smpc_real smpc_sensor[], smpc_sensor_offset[], smpc_filter_gains[];

/* The cost's Hessians, and 1 where a price counts: for the first, any middle, and the last step. */
extern const smpc_real smpc_x_hessians[], smpc_u_hessians[], smpc_y_hessians[], smpc_du_hessians[];
extern const smpc_real smpc_is_u_billed[], smpc_is_y_billed[];
/* What each output's last price puts on the inputs that are still on their way at the last step. */
extern const smpc_real smpc_late_prices[];

/* The steps at which the input repeats the last one, and the offsets' response to the decisions. */
extern const bool smpc_is_held[];
extern const smpc_real smpc_offset_moves[];

/* The polytopes' H, and by step and column whether a limit must stay infinite. */
extern const smpc_real smpc_polytopes[];
extern const bool smpc_must_be_lifted[];

/* Each row's step and column, in the order of the steps. Its response to the decisions is its
 * normal times its length, which is zero if no input moves it. */
extern const int smpc_row_steps[], smpc_row_columns[];
extern const smpc_real smpc_row_normals[], smpc_row_lengths[];

/* A bound on each row's rounding error, from the largest magnitudes of (x, u, w_mean, 1). */
extern const smpc_real smpc_rounding_weights[];

/* The risk that is allowed, the margin at which one row takes all of it, and the margin at which
 * all rows share it equally. */
extern const smpc_real smpc_allowed_risk, smpc_least_margin, smpc_equal_margin;

#if SMPC_IS_TUBE
/* Which limit each row belongs to, and each limit's column and quantile. */
extern const int smpc_row_limits[], smpc_limit_columns[];
extern const smpc_real smpc_quantiles[];
/* By time, the error's standard deviation in each limit, and the largest from then on. */
extern const smpc_real smpc_error_deviations[], smpc_error_ceilings[];
/* What a change of the input does to each limit, then and a step later; and one of w_mean. */
extern const smpc_real smpc_input_effects[], smpc_forecast_effects[];
/* What the error does to each limit on the outputs, and how many deviations are no longer noise. */
extern const smpc_real smpc_error_effects[], smpc_least_upset;
/* The factor by which an old rounding error shrinks in a step. */
extern const smpc_real smpc_fading;

/* The run beyond the plan depends on its tail state (x, u_prev, offset, w_mean, 1). Its cost has
 * this Hessian, and this gradient for each unit of the last stage's references and prices. */
extern const smpc_real smpc_tail_hessian[], smpc_tail_references[], smpc_tail_prices[];
/* From the tail state, and from the decisions: the limits' steady values, and the transient, which
 * is how far (x, u_prev) are from steady. */
extern const smpc_real smpc_steady_values[], smpc_steady_moves[];
extern const smpc_real smpc_transient[], smpc_transient_moves[];
/* From the transient: what it adds to each limit over a block of steps, the transient after that
 * block, and from its magnitudes the most that it ever adds. */
extern const smpc_real smpc_block_values[], smpc_block_transition[], smpc_envelopes[];
#else
/* Each row's standard deviation, at each step until the filter has settled. */
extern const smpc_real smpc_row_deviations[];
/* Each row's quantile likewise, if the method fixes it. */
extern const smpc_real smpc_quantiles[];
/* The event that each row belongs to, and each event's share of the allowed risk. */
extern const int smpc_row_groups[];
extern const smpc_real smpc_group_shares[];
#endif

#if SMPC_CARRIES_RISK
/* The step of the run that each row belongs to, counted from the present one; the row of the same
 * limit a step later, or else itself; and whether no input after the first moves it. */
extern const int smpc_row_events[], smpc_later_rows[];
extern const bool smpc_is_decided[];
/* The part of each window's risk that is not reserved for its later steps. */
extern const double smpc_shares[];
#endif

#if SMPC_FOLLOWS_Y_REF
/* The steady state that the terminal weight pulls towards, from (u_ref, y_ref, w_mean, 1). */
extern const smpc_real smpc_terminal_targets[];
#endif

#if SMPC_IS_ADAPTIVE
/* The column of each limit that is judged, and which of those each row belongs to. */
extern const int smpc_judged_columns[], smpc_row_judged[];
/* Whether each is measured; and at which of the next steps the problem sets it. */
extern const bool smpc_is_measured[], smpc_is_upcoming_set[];
/* Whether each counts with the input of its own step. */
extern const bool smpc_is_with_input[];
/* What lasting errors add to each limit's signal at the steps 0, 1 and so on; the last holds. */
extern const smpc_real smpc_per_bias[];
/* The limits' signals, from the measurement and the estimate. With feedthrough they are only a
 * correction, and the input applied and the error in the next state add the rest. */
extern const smpc_real smpc_per_measurement[], smpc_per_estimate[], smpc_signal_offsets[];
extern const smpc_real smpc_per_input[], smpc_per_error[];
/* At each step until the filter has settled: whether the model expects any prediction error, those
 * errors in standard deviations, and each level's mean of their squares. */
extern const bool smpc_expects_errors[];
extern const smpc_real smpc_error_weights[], smpc_error_pooling[];
/* The risk of each event, and how quickly a debt moves the scale. */
extern const double smpc_event_risks[], smpc_pace;
#endif

#endif
