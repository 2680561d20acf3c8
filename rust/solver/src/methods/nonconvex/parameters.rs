//! The method's tuning constants. Sizes are in the model's units. "W&B" marks the values that
//! Wächter and Biegler give, and the others were measured on the sets of `docs/performance.md`.

// The initial point.

/// How far inside its bounds and cones a start is put, relatively (W&B).
pub const BOUND_PUSH: f64 = 1e-2;
/// One that is already this far inside, relatively, was put there on purpose and stays.
pub const CLEARLY_INSIDE: f64 = 1e-6;
/// A start at which only a derivative fails, as for a norm at zero, moves by these shares of itself.
pub const NUDGES: [f64; 4] = [1e-6, 1e-4, 1e-2, 1e-2];
/// The first mu (W&B).
pub const FIRST_MU: f64 = 0.1;
/// A larger first multiplier (W&B), or product with its slack, comes from a poor start. Later, one
/// so many times the gradient may be all that makes the Hessian indefinite.
pub const LARGEST_MULTIPLIER: f64 = 1e3;
/// The Newton steps that a warm start gets, and those of them that may fail to halve the error
/// while they find the active set.
pub const WARM_STEPS: usize = 10;
pub const WARM_SETBACKS: usize = 3;
/// A start with this error and no multipliers is as good as a warm one.
pub const NEARLY_SOLVED: f64 = 1e-5;

// The barrier problem and its update.

/// The slack, beside the size of the start, at which damping cancels the barrier's push.
pub const DAMPING_LENGTH: f64 = 1e3;
/// A multiplier stays within this factor of mu over its slack (W&B).
pub const MULTIPLIER_RANGE: f64 = 1e10;
/// Multipliers beyond this on average enlarge the unit of the dual residual (W&B).
pub const ORDINARY_MULTIPLIER: f64 = 100.0;
/// A point is centred when its error is within this multiple of mu. Then mu falls by the factor, or
/// to the power if that is further (W&B).
pub const CENTRED: f64 = 10.0;
pub const MU_FACTOR: f64 = 0.2;
pub const MU_POWER: f64 = 1.5;
/// So it is when Newton's decrement is this share of mu, or so many steps gain less than the gap.
pub const CENTRED_DECREMENT: f64 = 0.1;
pub const SLOW_STEPS: usize = 8;
/// An adaptive mu falls at most to this share in a step: iterates jam at a boundary reached too soon.
pub const STEEPEST_FALL: f64 = 1e-3;
/// Mu stays adaptive while the error falls to this share of one of so many before it. Else it goes
/// on from that share of the mean product (Nocedal, Wächter and Waltz).
pub const ERROR_MARGIN: f64 = 0.99;
pub const ERROR_MEMORY: usize = 4;
pub const RESUMED_MU: f64 = 0.8;
/// So many short steps in a row are a crawl along the boundary, and a monotone mu rises tenfold.
/// That happens only so often, so that it cannot cycle.
pub const CRAWL_STEPS: usize = 5;
pub const MAX_RAISES: usize = 10;
/// With fewer inequalities, centrality corrections save no steps.
pub const MANY_INEQUALITIES: f64 = 50.0;
pub const CENTRALITY_CORRECTIONS: usize = 3;

// The linear system.

/// The relative residual of a direction, and the same where every digit costs Krylov iterations.
pub const ACCURACY: f64 = 1e-10;
pub const ITERATIVE_ACCURACY: f64 = 1e-5;
/// The first shift of the Hessian, and its range (W&B). It grows fast until there has been one
/// that served, and each step first tries a share of the last (W&B).
pub const FIRST_SHIFT: f64 = 1e-4;
pub const SHIFT_RANGE: [f64; 2] = [1e-20, 1e30];
pub const SHIFT_GROWTH: [f64; 2] = [100.0, 8.0];
pub const SHIFT_DECAY: f64 = 3.0;
/// A proximal term falls to this share with each full step, and is dropped below that share of the
/// curvature along it.
pub const PROXIMAL_DECAY: f64 = 0.1;
pub const IDLE_PROXIMAL: f64 = 0.02;
/// The primal and dual regularisation that keeps a pivot from being zero, and the more that lets an
/// unpivoted factor show its inertia. Refinement removes both.
pub const PIVOTED: [f64; 2] = [1e-12, 1e-13];
pub const UNPIVOTED: [f64; 2] = [1e-8, 1e-11];
/// The dual part once rounding is suspected of faking an indefinite Hessian. On a long chain of
/// equalities refinement is slow to remove this much.
pub const STABLE_DUAL: f64 = 1e-9;
/// The least first shift of such a factor. It is no more than the residual, since rounding can
/// still fake one.
pub const FAINT_SHIFT: f64 = 1e-7;
/// A solve that leaves this share of its residual takes that dual part back, for good after so many
/// times. Without it, the factor starts to pivot.
pub const INEXACT: f64 = 1e-4;
pub const INEXACT_SOLVES: usize = 2;
/// Multipliers this many times the gradient are swollen, as a jam makes them.
pub const SWOLLEN: f64 = 1e4;
/// The primal and dual shifts for dependent equalities, for a unit of residual, so that they fade as
/// fast as Newton's method converges.
pub const STABILISING: [f64; 2] = [1e-3, 1e-2];

// The line search.

/// The least share of the way to the boundary that a step may go (W&B). A curved boundary leaves
/// less room for the next step, so there it has a range.
pub const TO_BOUNDARY: f64 = 0.99;
pub const TO_CURVED_BOUNDARY: [f64; 2] = [0.95, 0.995];
/// The margins by which a trial must beat an entry of the filter, and Armijo's constant (W&B).
pub const VIOLATION_MARGIN: f64 = 1e-5;
pub const OBJECTIVE_MARGIN: f64 = 1e-8;
pub const ARMIJO: f64 = 1e-8;
/// The powers of the slope and of the violation in the switching condition (W&B).
pub const SLOPE_POWER: f64 = 2.3;
pub const VIOLATION_POWER: f64 = 1.1;
/// No trial is violated this many times more than the start, and below the start's violation over
/// it, descent is insisted on (W&B).
pub const VIOLATION_RANGE: f64 = 1e4;
/// The share of the least useful length at which backtracking gives up (W&B).
pub const SHORTEST_SHARE: f64 = 0.05;
/// The earlier points with which a trial's penalty function is compared.
pub const PENALTY_MEMORY: usize = 2;
/// The second-order corrections of a trial (W&B), and the share to which each must cut its miss.
pub const CORRECTIONS: usize = 4;
pub const CONTRACTION: f64 = 0.9;
/// A step that gains this multiple of its promise has met a curvature that fades, and is doubled,
/// up to that length.
pub const SURPLUS: f64 = 1.1;
pub const LONGEST_EXTRAPOLATION: f64 = 64.0;
/// A step below this length is short, and one cut to that share shows noise or a kink.
pub const SHORT: f64 = 0.2;
pub const FEEBLE: f64 = 1e-3;
/// The first trust radius without Hessians, and the widest, beside the variables' sizes.
pub const FIRST_RADIUS: f64 = 0.5;
pub const WIDEST_RADIUS: f64 = 1e4;
/// A slope that falls to this share, over a step of that share of its variable, has vanished on a
/// plateau. A function may be flat at its minimum, so only so many steps are refused for it.
pub const VANISHED: f64 = 1e-5;
pub const LONG_MOVE: f64 = 0.02;
pub const MAX_PLATEAUS: usize = 5;

// Negative curvature.

/// On the way, curvature below this share of the Hessian's size is left to the shifted steps.
pub const FAINT_CURVATURE: f64 = 1e-6;
/// Curvature that differences of gradients show is believed beyond this share.
pub const CLEAR_CURVATURE: f64 = 1e-3;
/// The inverse iterations, or the gradients, spent on finding a direction.
pub const CURVATURE_ITERATIONS: usize = 16;
/// The relative step between those gradients. It is long because they may be differences themselves.
pub const PROBE_STEP: f64 = 1e-4;
/// The share of the gain that the curvature promises which a step must make.
pub const CURVATURE_GAIN: f64 = 0.05;
/// The saddles that one solve may leave.
pub const MAX_ESCAPES: usize = 50;

// Restoration.

/// So many steps in a row that the boundary cuts below this length, with swollen multipliers, are a
/// jam, which restoration ends. Below that violation, short steps have other causes.
pub const JAMMED_STEPS: usize = 2;
pub const BLOCKED: f64 = 1e-2;
pub const JAMMED_VIOLATION: f64 = 1e-3;
/// The price of a unit of violation, beside the pull towards where restoration began (W&B).
pub const PENALTY: f64 = 1e3;
/// The share of the violation at which it ends. At W&B's 0.9 the path mostly jams again at once.
pub const RESTORED: f64 = 0.1;
pub const RESTORATION_STEPS: usize = 500;
/// The least mu in it, at which a stationary violation is a local minimum.
pub const LEAST_MU: f64 = 1e-9;

// Progress and termination.

/// Below this violation a point is nearly feasible: restoration has little to give it, and its
/// curvature means something.
pub const NEARLY_FEASIBLE: f64 = 1e-4;
/// The error at which Newton steps are first tried, and the most that a finish takes.
pub const FIRST_FINISH: f64 = 1e-3;
pub const FINISH_STEPS: usize = 8;
/// After a finish fails or the judge refuses a point, the error must fall to this share.
pub const BACK_OFF: f64 = 1e-2;
/// An error that another Newton step would not improve.
pub const POLISHED: f64 = 1e-12;
/// No point with a larger error is worth a Hessian to judge it.
pub const ROUGHEST: f64 = 1e-2;
/// Progress is an error that falls to this share, an objective that falls by that one, or a
/// violation that halves.
pub const ERROR_FALL: f64 = 0.9;
pub const OBJECTIVE_FALL: f64 = 1e-4;
/// The steps without progress after which the path gives up: past its tolerance, near it, and
/// otherwise. The error of quasi-Newton steps falls only on the whole, so near it they get longer.
pub const PATIENCE: [usize; 3] = [5, 15, 300];
pub const QUASI_NEWTON_PATIENCE: usize = 4;
/// The steps without progress after which an infeasible point goes to restoration, and the steps
/// lost in rounding after which any does.
pub const ADRIFT: usize = 30;
pub const TINY_STEPS: usize = 10;
/// How often better derivatives are tried as the remedy for steps that go nowhere.
pub const MAX_SHARPENINGS: usize = 5;
/// Iterates beyond this size, or objectives below minus its square, are diverging.
pub const DIVERGENT: f64 = 1e18;
/// Units that differ by more than this lead Newton's steps another way.
pub const OTHER_UNITS: f64 = 100.0;
/// Two attempts whose objectives differ by this share have found the same.
pub const SAME_OBJECTIVE: f64 = 1e-6;

// Feasible mode, for nonlinear matrix inequalities.

/// A block is kept feasible once its value exceeds this share of its slack.
pub const FEASIBLE_SHARE: f64 = 0.1;
/// The share of the way to its boundary that a step may go.
pub const TO_MATRIX_BOUNDARY: f64 = 0.9;
/// The first gap, beside what the objective may gain. With less the iterates crawl along the boundary.
pub const FIRST_GAP: f64 = 0.01;
/// The eigenvalue, beside a block's largest entry, at which damping cancels the barrier's push.
pub const MATRIX_DAMPING_LENGTH: f64 = 0.1;
/// Newton's decrement over mu at a centred point, unless a shift understates it.
pub const MATRIX_DECREMENT: f64 = 2.0;
/// A trial is corrected until it misses by this share of the room that the slacks have.
pub const MATRIX_MISS: f64 = 0.1;
/// A short step brings a proximal term of this share of the curvature along it.
pub const MATRIX_PROXIMAL: f64 = 0.3;
/// The share of the shift that goes to variables in which the Hessian is convex already.
pub const CONVEX_SHARE: f64 = 1e-3;
/// The first phase's attempts. The violation has local minima, and which one is met depends on all
/// of these: how much deeper feasible blocks are kept; the first mu, beside the violation at that
/// depth; and how far x may roam before the start's pull matches the barrier's.
pub const FIRST_PHASES: [(f64, f64, f64); 7] = [
    (1.0, 0.03, 1e3),
    (30.0, 0.03, 1e3),
    (1.0, 1e-3, 1e3),
    (900.0, 0.03, 1e3),
    (27e3, 0.3, 1e3),
    (30.0, 0.03, 10.0),
    (27e3, 0.03, 1e3),
];
pub const FIRST_PHASE_STEPS: usize = 150;
/// An attempt's last mu, beside its first.
pub const FIRST_PHASE_FALL: f64 = 0.01;
/// The way inside is often a long, nearly flat valley, so a centred point has this share of the
/// usual decrement.
pub const FIRST_PHASE_CENTRING: f64 = 0.1;
