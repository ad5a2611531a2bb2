/* The dual active-set method for a strictly convex quadratic program. The caller finds the rows
 * that are violated, and adds them one at a time.
 *
 * D. Goldfarb and A. Idnani, "A numerically stable dual method for solving strictly convex
 * quadratic programs", Mathematical Programming, 1983. */
#include "smpc_internal.h"

enum { SIZE = SMPC_DECISIONS, MOST_PIVOTS = 8 * SIZE + 20 };

/* A row depends on the active ones if less than this part of its squared length is new. */
#define DEPENDENT SMPC_BY_PRECISION(1e-10, 1e-22)

/* Forget the active rows. The Hessian stays as it is. */
void smpc_qp_start(smpc_qp *qp) {
    qp->active_count = 0;
    qp->pivots_left = MOST_PIVOTS;
}

void smpc_qp_in_basis(const smpc_qp *qp, const smpc_real *vector, smpc_real *coordinates) {
    for (int k = 0; k < SIZE; k++) {
        coordinates[k] = smpc_dot(qp->basis[k], vector, SIZE);
    }
}

/* The sum of the basis vectors from `first` on, each times its coordinate. */
void smpc_qp_from_basis(const smpc_qp *qp, const smpc_real *coordinates, int first,
                        smpc_real *vector) {
    smpc_fill(vector, 0, SIZE);
    for (int k = first; k < SIZE; k++) {
        smpc_add_scaled(vector, coordinates[k], qp->basis[k], SIZE);
    }
}

/* Start with no active row, at the least of a cost that has this gradient at a step of zero. */
void smpc_qp_set_gradient(smpc_qp *qp, const smpc_real *gradient) {
    smpc_real coordinates[SIZE];
    smpc_qp_in_basis(qp, gradient, coordinates);
    for (int k = 0; k < SIZE; k++) {
        coordinates[k] = -coordinates[k];
    }
    smpc_qp_from_basis(qp, coordinates, 0, qp->step);
    smpc_qp_start(qp);
}

/* Where a row is among the active ones, or -1. */
int smpc_qp_place_of(const smpc_qp *qp, int row) {
    for (int place = 0; place < qp->active_count; place++) {
        if (qp->active[place] == row) {
            return place;
        }
    }
    return -1;
}

/* The squared length of a vector's entries from `first` on. */
static smpc_real square_from(const smpc_real *vector, int first) {
    smpc_real square = 0;
    for (int k = first; k < SIZE; k++) {
        square += vector[k] * vector[k];
    }
    return square;
}

static void rotate(smpc_real *a, smpc_real *b, smpc_real cosine, smpc_real sine) {
    const smpc_real first = *a;
    *a = cosine * first + sine * *b;
    *b = cosine * *b - sine * first;
}

/* Take a row out of the active ones. Givens rotations make R triangular again. */
static void drop(smpc_qp *qp, int place) {
    const int count = --qp->active_count;
    for (int k = place; k < count; k++) {
        smpc_copy(qp->triangle[k], qp->triangle[k + 1], k + 2);
        qp->multipliers[k] = qp->multipliers[k + 1];
        qp->active[k] = qp->active[k + 1];
    }
    for (int k = place; k < count; k++) {
        const smpc_real length = smpc_norm(&qp->triangle[k][k], 2);
        const smpc_real cosine = qp->triangle[k][k] / length;
        const smpc_real sine = qp->triangle[k][k + 1] / length;
        for (int column = k; column < count; column++) {
            rotate(&qp->triangle[column][k], &qp->triangle[column][k + 1], cosine, sine);
        }
        for (int i = 0; i < SIZE; i++) {
            rotate(&qp->basis[k][i], &qp->basis[k + 1][i], cosine, sine);
        }
    }
}

/* Make a row active. A Householder reflection gathers its free part in one basis vector. */
static void append(smpc_qp *qp, int row, smpc_real *coordinates, smpc_real *direction,
                   smpc_real multiplier) {
    const int place = qp->active_count++;
    const smpc_real length = smpc_sqrt(square_from(coordinates, place));
    const smpc_real signed_length = coordinates[place] < 0 ? -length : length;
    smpc_add_scaled(direction, signed_length, qp->basis[place], SIZE);
    coordinates[place] += signed_length;
    const smpc_real factor = -1 / (signed_length * coordinates[place]);
    for (int k = place; k < SIZE; k++) {
        smpc_add_scaled(qp->basis[k], factor * coordinates[k], direction, SIZE);
    }
    coordinates[place] = -signed_length;
    smpc_copy(qp->triangle[place], coordinates, place + 1);
    qp->multipliers[place] = multiplier;
    qp->active[place] = row;
}

/* Overwrite the first entries of a vector with the solution of R x = vector. */
static void solve_triangle(const smpc_qp *qp, smpc_real *vector) {
    for (int k = qp->active_count - 1; k >= 0; k--) {
        vector[k] /= qp->triangle[k][k];
        for (int i = 0; i < k; i++) {
            vector[i] -= vector[k] * qp->triangle[k][i];
        }
    }
}

/* Compute by how much each active multiplier falls for each unit of a new row's. Return the place
 * of the first to reach zero, with the new row's multiplier by then; or -1. */
static int first_to_leave(const smpc_qp *qp, const smpc_real *coordinates, smpc_real *falls,
                          smpc_real *rise) {
    int leaving = -1;
    smpc_copy(falls, coordinates, SIZE);
    solve_triangle(qp, falls);
    for (int k = 0; k < qp->active_count; k++) {
        if (falls[k] > 0 && qp->multipliers[k] < *rise * falls[k]) {
            *rise = qp->multipliers[k] / falls[k];
            leaving = k;
        }
    }
    return leaving;
}

/* Move the step onto a row that it is beyond by `excess`. The result is false if the rows conflict,
 * or if the pivots are used up. */
bool smpc_qp_add_row(smpc_qp *qp, int row, const smpc_real *normal, smpc_real excess) {
    smpc_real multiplier = 0;
    while (qp->pivots_left-- > 0) {
        const int count = qp->active_count;
        smpc_real coordinates[SIZE];
        smpc_real falls[SIZE] = {0};
        smpc_real direction[SIZE];
        smpc_qp_in_basis(qp, normal, coordinates);
        const smpc_real free_square = square_from(coordinates, count);
        const bool can_move =
            count < SIZE && free_square > DEPENDENT * smpc_dot(coordinates, coordinates, SIZE);

        smpc_real rise = can_move ? excess / free_square : SMPC_INFINITY;
        const int leaving = first_to_leave(qp, coordinates, falls, &rise);
        if (!can_move && leaving < 0) {
            return false;
        }
        smpc_qp_from_basis(qp, coordinates, can_move ? count : SIZE, direction);
        smpc_add_scaled(qp->step, -rise, direction, SIZE);
        smpc_add_scaled(qp->multipliers, -rise, falls, count);
        excess -= can_move ? rise * free_square : 0;
        multiplier += rise;
        if (leaving < 0) {
            append(qp, row, coordinates, direction, multiplier);
            return true;
        }
        drop(qp, leaving);
    }
    return false;
}

static void drop_with_excess(smpc_qp *qp, int place, smpc_real *excesses) {
    drop(qp, place);
    for (int k = place; k < qp->active_count; k++) {
        excesses[k] = excesses[k + 1];
    }
}

/* Go on with the active rows of an earlier QP, from a step that is the least of the new cost and is
 * beyond each of them by its excess. Those that would pull, or whose excess is -INFINITY, leave. */
void smpc_qp_resume(smpc_qp *qp, smpc_real *excesses) {
    smpc_real coordinates[SIZE] = {0};
    qp->pivots_left = MOST_PIVOTS;
    for (int place = qp->active_count - 1; place >= 0; place--) {
        if (!isfinite(excesses[place])) {
            drop_with_excess(qp, place, excesses);
        }
    }
    for (;;) {
        for (int k = 0; k < qp->active_count; k++) {
            smpc_real rest = excesses[k];
            for (int i = 0; i < k; i++) {
                rest -= qp->triangle[k][i] * coordinates[i];
            }
            coordinates[k] = qp->multipliers[k] = rest / qp->triangle[k][k];
        }
        solve_triangle(qp, qp->multipliers);
        int least = 0;
        for (int k = 1; k < qp->active_count; k++) {
            least = qp->multipliers[k] < qp->multipliers[least] ? k : least;
        }
        if (qp->active_count == 0 || qp->multipliers[least] >= 0) {
            break;
        }
        drop_with_excess(qp, least, excesses);
    }
    for (int k = 0; k < qp->active_count; k++) {
        smpc_add_scaled(qp->step, -coordinates[k], qp->basis[k], SIZE);
    }
}
