/* The one rule for a step without a safe plan.
 *
 * 1. Hard limits hold.
 * 2. Rows on outputs that the mean cannot keep are given up, in as few limits as may be.
 * 3. The other rows get the margins that the confidence asks for, or come as near as they can.
 *    Once a row is given up, the inputs need none, so that they serve it in full. Nor do they if
 *    their margins leave them no range, since coming near to those would only hold them still.
 * 4. Within that, the rows given up come as near as they can.
 * 5. The cost breaks ties. */
#include "smpc_internal.h"

enum { MOST_LEAST_SQUARES_STEPS = 50, MOST_SHORTENINGS = 20, EVERY_LIMIT = -1 };

/* A row counts as missed beyond this part of its scale. */
#define MISSED SMPC_BY_PRECISION(1e-3, 1e-5)
#define MISSED_BY_ROUNDING SMPC_BY_PRECISION(1e-5, 1e-8)
/* A squared excess counts this many times as much as a squared step, which only steadies it. */
#define EXCESS_WEIGHT SMPC_BY_PRECISION(1e5, 1e8)
#define LEAST_WEIGHT SMPC_REAL(1e-3)
/* A row that has given way is fixed with this part of its scale as room. With less, rounding would
 * decide the inputs that hardly move it. The room is taken back if that takes a move of at most so
 * many times its size, so that an input which is needed in full ends on its limit. */
#define ROOM SMPC_REAL(4e-3)
#define SHORT_MOVE 50
#define LEAST_ROOM SMPC_BY_PRECISION(1e-2, 1e-6)
/* Rows that have no risk of their own share at least this part. It is far above what the solver
 * leaves unspent by its tolerance, which would otherwise decide their margins. */
#define LEAST_SHARE SMPC_REAL(5e-4)

typedef enum { IGNORED, HARD, OPEN, LOST, FIXED } role;

/* By limit: its largest deviation and reach, in its own unit. By row: its role, the room that it
 * must have or is to come near, and how far it may give way. A row with a weight is soft. */
typedef struct {
    smpc_real deviations[SMPC_COLUMNS], reach[SMPC_COLUMNS], size;
    unsigned char roles[SMPC_AT_LEAST_1(SMPC_ROWS)];
    smpc_real give[SMPC_AT_LEAST_1(SMPC_ROWS)];
    smpc_real levels[SMPC_AT_LEAST_1(SMPC_ROWS)], weights[SMPC_AT_LEAST_1(SMPC_ROWS)];
} rule;

static smpc_real row_scale(const rule *rows, int row) {
    const smpc_real deviation = rows->deviations[smpc_row_columns[row]] / smpc_row_lengths[row];
    return deviation > 0 ? deviation : rows->size / 100;
}

static smpc_real tolerance_of(const rule *rows, int row) {
    return MISSED * row_scale(rows, row) + MISSED_BY_ROUNDING * rows->size;
}

/* Weigh the rows with a weight by their limits' noise, or by their reach if some have none. */
static bool scale_weights(rule *rows) {
    bool are_random = true;
    smpc_real largest = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        are_random &= rows->weights[row] == 0 || rows->deviations[smpc_row_columns[row]] > 0;
    }
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (rows->weights[row] > 0) {
            const smpc_real *scales = are_random ? rows->deviations : rows->reach;
            rows->weights[row] = smpc_row_lengths[row] / scales[smpc_row_columns[row]];
            largest = smpc_max(largest, rows->weights[row]);
        }
    }
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (rows->weights[row] > 0) {
            rows->weights[row] = smpc_max(rows->weights[row] / largest, LEAST_WEIGHT);
        }
    }
    return largest > 0;
}

static smpc_real weighted_excess(const smpc_search *search, const rule *rows, int row) {
    const smpc_real excess = rows->weights[row] > 0 ? rows->levels[row] - search->room[row] : 0;
    return rows->weights[row] * smpc_max(excess, 0);
}

static smpc_real sum_of_squares(const smpc_search *search, const rule *rows) {
    smpc_real sum = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real excess = weighted_excess(search, rows, row);
        sum += excess * excess;
    }
    return sum;
}

static void keep_fixed_rows(smpc_search *search, const rule *rows, smpc_real part_of_give) {
    for (int row = 0; row < SMPC_ROWS; row++) {
        const bool is_kept = rows->roles[row] == HARD || rows->roles[row] == FIXED;
        const smpc_real level = rows->levels[row] - (part_of_give * rows->give[row]);
        search->least_room[row] = is_kept ? level : -SMPC_INFINITY;
    }
}

/* Go to the least squared excess of the soft rows within the fixed ones, by Newton's method. */
static bool go_to_nearest(smpc_search *search, const rule *rows) {
    keep_fixed_rows(search, rows, 1);
    for (int iteration = 0; iteration < MOST_LEAST_SQUARES_STEPS; iteration++) {
        smpc_real gradient[SMPC_DECISIONS] = {0};
        smpc_begin_hessian(&search->qp);
        for (int row = 0; row < SMPC_ROWS; row++) {
            const smpc_real excess = weighted_excess(search, rows, row);
            if (excess > 0) {
                const smpc_real *normal = smpc_entry(smpc_row_normals, row, SMPC_DECISIONS);
                const smpc_real weight = EXCESS_WEIGHT * rows->weights[row];
                smpc_add_to_hessian(&search->qp, weight * rows->weights[row], normal);
                smpc_add_scaled(gradient, weight * excess, normal, SMPC_DECISIONS);
            }
        }
        smpc_end_hessian(&search->qp);
        smpc_qp_set_gradient(&search->qp, gradient);
        if (!smpc_keep_rows(search)) {
            return iteration > 0;
        }
        /* The first step may have to raise the excess, to come within the fixed rows. */
        const smpc_real before = iteration == 0 ? SMPC_INFINITY : sum_of_squares(search, rows);
        smpc_real length = 1;
        smpc_advance(search, search->qp.step, length);
        for (int left = MOST_SHORTENINGS; left > 0 && sum_of_squares(search, rows) > before;
             left--) {
            length /= 2;
            smpc_advance(search, search->qp.step, -length);
        }
        const smpc_real moved = length * smpc_norm(search->qp.step, SMPC_DECISIONS);
        if (moved <= MISSED_BY_ROUNDING * rows->size / 10) {
            break;
        }
    }
    return true;
}

static bool is_missed(const smpc_search *search, const rule *rows, int row) {
    return rows->weights[row] > 0 && -search->room[row] > tolerance_of(rows, row);
}

/* Count by limit the open rows that least squares misses, among all limits or in one alone. */
static bool count_missed(smpc_search *search, rule *rows, int column, int *counts) {
    for (int row = 0; row < SMPC_ROWS; row++) {
        const bool is_chosen = column == EVERY_LIMIT || smpc_row_columns[row] == column;
        rows->weights[row] = rows->roles[row] == OPEN && is_chosen ? 1 : 0;
    }
    const bool has_point = !scale_weights(rows) || go_to_nearest(search, rows);
    for (int row = 0; row < SMPC_ROWS; row++) {
        counts[smpc_row_columns[row]] += is_missed(search, rows, row);
    }
    return has_point;
}

/* The limit to give up next: one that could not be kept even alone, with the fewest rows missed,
 * and then with the furthest. */
static int next_limit(smpc_search *search, rule *rows, const int *counts) {
    int best = EVERY_LIMIT;
    int best_count = 0;
    int candidates = 0;
    smpc_real furthest[SMPC_COLUMNS] = {0};
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (is_missed(search, rows, row)) {
            const int column = smpc_row_columns[row];
            const smpc_real miss = -search->room[row] / row_scale(rows, row);
            furthest[column] = smpc_max(furthest[column], miss);
        }
    }
    for (int column = 0; column < SMPC_COLUMNS; column++) {
        candidates += counts[column] > 0;
    }
    for (int column = 0; column < SMPC_COLUMNS; column++) {
        int alone[SMPC_COLUMNS] = {0};
        if (counts[column] > 0 && candidates > 1) {
            count_missed(search, rows, column, alone);
        }
        const int count = counts[column] + (alone[column] == 0 ? SMPC_ROWS : 0);
        if (counts[column] > 0 && (best == EVERY_LIMIT || count < best_count ||
                                   (count == best_count && furthest[column] > furthest[best]))) {
            best = column;
            best_count = count;
        }
    }
    return best;
}

/* Whether the mean can keep the open rows together with a limit's lost ones from a row on. */
static bool can_keep(smpc_search *search, rule *rows, int column, int first) {
    for (int row = 0; row < SMPC_ROWS; row++) {
        const bool is_tried =
            rows->roles[row] == LOST && smpc_row_columns[row] == column && row >= first;
        rows->weights[row] = rows->roles[row] == OPEN || is_tried ? 1 : 0;
    }
    bool can = !scale_weights(rows) || go_to_nearest(search, rows);
    for (int row = 0; row < SMPC_ROWS; row++) {
        can &= !is_missed(search, rows, row);
    }
    return can;
}

/* A limit's later steps may be within reach once its first ones are given up. */
static void take_back_rows(smpc_search *search, rule *rows, int column) {
    int low = SMPC_ROWS;
    int high = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (rows->roles[row] == LOST && smpc_row_columns[row] == column) {
            low = row < low ? row : low;
            high = row + 1;
        }
    }
    while (low < high) {
        const int middle = low + (high - low) / 2;
        if (can_keep(search, rows, column, middle)) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    for (int row = low; row < SMPC_ROWS; row++) {
        if (rows->roles[row] == LOST && smpc_row_columns[row] == column) {
            rows->roles[row] = OPEN;
        }
    }
}

/* Give up the missed rows of one limit at a time, until the mean can keep the rest. */
static bool give_up_rows(smpc_search *search, rule *rows) {
    int given_up[SMPC_COLUMNS];
    bool is_listed[SMPC_COLUMNS] = {false};
    int count = 0;
    for (;;) {
        int counts[SMPC_COLUMNS] = {0};
        bool was_missed[SMPC_AT_LEAST_1(SMPC_ROWS)];
        if (!count_missed(search, rows, EVERY_LIMIT, counts)) {
            return false;
        }
        for (int row = 0; row < SMPC_ROWS; row++) {
            was_missed[row] = is_missed(search, rows, row);
        }
        const int column = next_limit(search, rows, counts);
        if (column == EVERY_LIMIT) {
            break;
        }
        for (int row = 0; row < SMPC_ROWS; row++) {
            if (was_missed[row] && smpc_row_columns[row] == column) {
                rows->roles[row] = LOST;
            }
        }
        if (!is_listed[column]) {
            is_listed[column] = true;
            given_up[count++] = column;
        }
    }
    for (int i = 0; i < count; i++) {
        take_back_rows(search, rows, given_up[i]);
    }
    return true;
}

/* Bring the rows with one role as near to their levels as can be, and fix them there. The result
 * tells whether all have reached them. */
static bool fix_at_nearest(smpc_search *search, rule *rows, role soft) {
    for (int row = 0; row < SMPC_ROWS; row++) {
        rows->weights[row] = rows->roles[row] == soft ? 1 : 0;
    }
    if (!scale_weights(rows) || !go_to_nearest(search, rows)) {
        return true;
    }
    bool have_reached = true;
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (rows->roles[row] == soft) {
            const smpc_real tolerance = tolerance_of(rows, row);
            const smpc_real excess = rows->levels[row] - search->room[row];
            /* A row without noise that is kept must be kept exactly. */
            if (excess > (search->deviation[row] > 0 ? -tolerance : tolerance)) {
                const smpc_real room = excess > tolerance ? ROOM * row_scale(rows, row) : 0;
                rows->give[row] = smpc_max(room, tolerance);
                rows->levels[row] = search->room[row];
            }
            rows->roles[row] = FIXED;
            have_reached &= excess <= tolerance;
        }
    }
    return have_reached;
}

static bool go_to_cheapest(smpc_search *search, const rule *rows) {
    smpc_real most_give = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        most_give = smpc_max(most_give, rows->give[row]);
    }
    keep_fixed_rows(search, rows, 1);
    if (!smpc_go_to_cheapest(search)) {
        return false;
    }
    if (most_give > 0) {
        smpc_real way_back[SMPC_DECISIONS];
        smpc_copy(way_back, search->position, SMPC_DECISIONS);
        keep_fixed_rows(search, rows, LEAST_ROOM);
        const bool has_arrived = smpc_go_to_cheapest(search);
        smpc_subtract(way_back, way_back, search->position, SMPC_DECISIONS);
        if (!has_arrived || smpc_norm(way_back, SMPC_DECISIONS) > SHORT_MOVE * most_give) {
            smpc_advance(search, way_back, 1);
        }
    }
    return true;
}

#if !SMPC_IS_TUBE

/* Give the rows the margins at which those that are open share the risk of their events equally. */
static void set_equal_margins(const smpc_search *search, rule *rows) {
    int counts[SMPC_GROUPS] = {0};
    int count = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        const bool is_sharing = rows->roles[row] == OPEN && search->deviation[row] > 0;
        counts[smpc_row_groups[row]] += is_sharing;
        count += is_sharing;
    }
    for (int row = 0; row < SMPC_ROWS; row++) {
        const int group = smpc_row_groups[row];
        const smpc_real share = rows->roles[row] == OPEN && search->deviation[row] > 0
                                    ? smpc_group_shares[group] / (smpc_real)counts[group]
                                    : 1 / (smpc_real)(count + (count == 0));
        const smpc_real risk = smpc_allowed_risk * share;
        const smpc_real margin = (smpc_real)smpc_quantile((double)risk);
        if (rows->roles[row] != FIXED) {
            rows->levels[row] = smpc_max(margin, 0) * search->deviation[row];
        }
    }
}

/* Whether the inputs can have their equal margins, if only the hard rows count too. */
static bool inputs_have_range(smpc_search *search, const rule *rows) {
    rule alone = *rows;
    set_equal_margins(search, &alone);
    for (int row = 0; row < SMPC_ROWS; row++) {
        const bool is_on_input = smpc_is_on_input(smpc_row_columns[row]);
        alone.weights[row] = alone.roles[row] == OPEN && is_on_input ? 1 : 0;
    }
    if (!scale_weights(&alone) || !go_to_nearest(search, &alone)) {
        return true;
    }
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real excess = alone.levels[row] - search->room[row];
        if (alone.weights[row] > 0 && excess > tolerance_of(&alone, row)) {
            return false;
        }
    }
    return true;
}

/* Try the margins of the cheapest safe plan for the rows that are kept, with any risk left shared.
 * They are the better ones, where they do not hold the other rows back. */
static bool go_by_allocated_margins(smpc_search *search, const rule *rows,
                                    const bool *has_no_share) {
    smpc_allocation allocation = {.multiplier = 0};
    smpc_real rooms[SMPC_AT_LEAST_1(SMPC_ROWS)];
    smpc_real way[SMPC_DECISIONS];
    smpc_copy(rooms, search->room, SMPC_ROWS);
    smpc_copy(way, search->position, SMPC_DECISIONS);
    for (int row = 0; row < SMPC_ROWS; row++) {
        search->room[row] = has_no_share[row] ? SMPC_INFINITY : search->room[row];
    }
    const bool has_point =
        smpc_share_risk(search, smpc_allowed_risk, &allocation) != SMPC_FOUND_NOTHING;
    smpc_subtract(way, search->position, way, SMPC_DECISIONS);

    smpc_real left = smpc_allowed_risk;
    int count = 0;
    for (int row = 0; row < SMPC_ROWS; row++) {
        const smpc_real *normal = smpc_entry(smpc_row_normals, row, SMPC_DECISIONS);
        search->room[row] = rooms[row] - smpc_dot(normal, way, SMPC_DECISIONS);
        if (rows->roles[row] == FIXED && !has_no_share[row] && search->deviation[row] > 0) {
            left -= smpc_tail(search->room[row] / search->deviation[row]);
            count++;
        }
    }
    if (!has_point || count == 0) {
        return false;
    }
    rule shared = *rows;
    const smpc_real more = smpc_max(left, LEAST_SHARE * smpc_allowed_risk) / (smpc_real)count;
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (rows->roles[row] == FIXED && !has_no_share[row] && search->deviation[row] > 0) {
            const smpc_real risk = smpc_tail(search->room[row] / search->deviation[row]) + more;
            shared.levels[row] = (smpc_real)smpc_quantile((double)risk) * search->deviation[row];
        }
    }
    return go_to_cheapest(search, &shared);
}

#endif

static void recast_inputs(rule *rows, role before, role after) {
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (rows->roles[row] == before && smpc_is_on_input(smpc_row_columns[row])) {
            rows->roles[row] = (unsigned char)after;
        }
    }
}

/* Go to the rule's point from a search that is set up. The inputs' rows without noise are hard. A
 * tube's margins are in its rooms already, and `input_margins` has those that its inputs may give
 * up, by row. Otherwise that is NULL. */
smpc_outcome smpc_recover(smpc_search *search, const smpc_real *input_margins) {
    rule rows = {.size = smpc_norm(search->position, SMPC_DECISIONS)};
    for (int row = 0; row < SMPC_ROWS; row++) {
        const int column = smpc_row_columns[row];
        const smpc_real length = smpc_row_lengths[row];
        const smpc_real deviation = search->deviation[row];
        rows.deviations[column] = smpc_max(rows.deviations[column], deviation * length);
        rows.reach[column] = smpc_max(rows.reach[column], length);
        rows.size = smpc_max(rows.size, smpc_max(-search->room[row], deviation));
        if (search->room[row] < SMPC_INFINITY) {
            rows.roles[row] = deviation == 0 && smpc_is_on_input(column) ? HARD : OPEN;
        }
    }
    /* An input beyond its limit would be cut off when its step comes, so no plan may count on it.
     */
    recast_inputs(&rows, OPEN, FIXED);
    if (!go_to_cheapest(search, &rows)) {
        recast_inputs(&rows, FIXED, OPEN);
    }
    if (!go_to_cheapest(search, &rows) || !give_up_rows(search, &rows)) {
        return SMPC_FOUND_NOTHING;
    }
    bool has_lost_rows = false;
    for (int row = 0; row < SMPC_ROWS; row++) {
        has_lost_rows |= rows.roles[row] == LOST;
    }
#if SMPC_IS_TUBE
    if (has_lost_rows && input_margins != NULL) {
        smpc_add_scaled(rows.levels, -1, input_margins, SMPC_ROWS);
    }
#else
    (void)input_margins;
    bool are_inputs_in_full = has_lost_rows;
    if (!has_lost_rows) {
        recast_inputs(&rows, FIXED, OPEN);
        are_inputs_in_full = !inputs_have_range(search, &rows);
        recast_inputs(&rows, OPEN, are_inputs_in_full ? FIXED : OPEN);
    }
    bool has_no_share[SMPC_AT_LEAST_1(SMPC_ROWS)];
    for (int row = 0; row < SMPC_ROWS; row++) {
        has_no_share[row] = rows.roles[row] == LOST || rows.roles[row] == FIXED;
    }
    set_equal_margins(search, &rows);
#endif
    for (int row = 0; row < SMPC_ROWS; row++) {
        if (rows.roles[row] == OPEN && search->deviation[row] == 0) {
            rows.roles[row] = FIXED;
        }
    }
#if SMPC_IS_TUBE
    fix_at_nearest(search, &rows, OPEN);
    fix_at_nearest(search, &rows, LOST);
#else
    const bool has_margins = fix_at_nearest(search, &rows, OPEN);
    fix_at_nearest(search, &rows, LOST);
    if (!SMPC_HAS_FIXED_QUANTILES && has_margins && are_inputs_in_full &&
        go_by_allocated_margins(search, &rows, has_no_share)) {
        return SMPC_FOUND_NEAREST;
    }
#endif
    go_to_cheapest(search, &rows);
    return SMPC_FOUND_NEAREST;
}
