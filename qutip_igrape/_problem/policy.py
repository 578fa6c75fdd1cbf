"""How long the search tries, and when it restarts or lengthens: each constant with its reason.

Work is counted as `ControlProblem.work` times iterations, never in seconds, so that the seed
decides the pulse. A core does some 4e7 of it in a second.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """What is spent on shortening a pulse that meets its goal."""

    precision: float  # it ends once the bracket of durations is this narrow
    starts: int  # random ones at each duration; with none, only an easy pulse is shortened
    patience: float  # see `Policy.patience`
    work: float
    margin: float = 1.0  # on the duration, for the windows that take it over
    easy: int = 20  # iterations; a pulse that took more is near its shortest


@dataclass(frozen=True)
class Policy:
    # The plan
    #: Up to this dimension `auto` makes one joint pulse, which is shorter than steps in a row;
    #: and up to this one if the shortest is asked for, or if the steps would last so many times
    #: as long.
    joint_dim: int = 128
    joint_dim_shortest: int = 1024
    joint_saving: float = 2.5
    #: Up to this dimension, the whole register can be polished, or solved by GRAPE at last.
    rescue_dim: int = 2**12

    # The error budget
    #: The steps' errors add up only nearly, so some of the goal is held back; and far more where
    #: buffers stand for the rest of a chip, since the check must fit its uncertainty in too.
    budget_used: float = 0.97
    budget_buffered: float = 0.6
    #: With extra levels on a register whose ket is then too large, that check is less certain yet.
    budget_buffered_twins: float = 0.18
    #: Between the members of a range the error is a little higher than on them.
    budget_range: float = 0.85
    #: A step may take this many times its share rather than be tried again.
    slack: float = 3.0
    #: A costly stage first tries this multiple of its estimate, and leaves the rest of a given
    #: total to cheaper ones.
    frugal: float = 1.5

    # The variables
    #: Radians by which a site may turn while an amplitude is held: if it shares its drives, which
    #: must then tell frequencies apart; if it has its own; and if they must carry a detuning.
    hold_shared: float = 4.0
    hold_own: float = 10.0
    hold_carrier: float = 1.6
    #: A weak drive must follow the precession of its site, with so many values in a period.
    runs_per_period: int = 8
    #: From this many sites on, propagation costs far more than the optimiser's step, and runs of
    #: half the length pay with fewer iterations.
    many_sites: int = 8
    min_runs: int = 12
    #: A gate, a restart, and an ensemble of over so many members get this many variables for each
    #: real number that fixes the goal.
    many_members: int = 20
    variables_per_freedom: float = 2.0

    # One descent
    max_iterations: int = 5000
    #: Iterations over which progress is measured: fewer would take a saddle for a stall. Damped
    #: least squares need fewer, once the cost is under `saddle`.
    window: int = 40
    damped_window: int = 8
    saddle: float = 0.3
    #: A cost that falls by this share in half a window, faster than before, is leaving a saddle.
    leaving: float = 0.01
    #: The guide ends at this cost, or once the goal's own cost is off its plateau.
    guide_goal: float = 0.016
    off_plateau: float = 0.1
    #: Above this cost the guide has led nowhere, and a hint is of no use.
    on_plateau: float = 0.9
    #: Up to this work, a polish halves its runs however far it is from the goal.
    cheap_work: float = 20_000
    #: Finer runs, or a longer pulse from this one, can close a gap of this factor to the goal.
    near: float = 30.0
    #: The infidelity that a cheap model may have: far from the goal, and as a multiple of the goal.
    rough: float = 3e-2
    accurate: float = 2.0
    #: A corrected model is optimised to this share of the goal, since the correction drifts.
    corrected_aim: float = 0.94
    #: From this work on, the model alone is taken to that aim before its first correction.
    costly_work: float = 1e6

    # Restarts
    #: Sizes of the random starts, in radians, in the order in which they are tried.
    start_sizes: tuple[float, ...] = (1.0, 3.0, 0.3, 6.0, 1.5)
    #: Every other restart first looks at so many constant pulses, if some controls tune the system.
    plateaus: int = 32
    #: So many starts are on tones, if there are any. A gate with fixed phases needs this multiple
    #: of its estimate for that.
    tone_starts: int = 3
    tone_room: float = 1.25
    #: With a buffer, a start may end in a trap at half the fidelity, which no more time helps.
    trapped_starts: int = 3
    #: The first start is an adiabatic passage, if that beats the random pulse. Its detunings start
    #: and end so many Rabi frequencies away, and its drives rise in this share of the time.
    passage_width: float = 3.6
    passage_rise: float = 0.125
    #: It stays smooth, and needs half the iterations, if it is first improved on so many knots.
    #: They are doubled after so much patience.
    knots: int = 17
    patience_knots: float = 60
    #: Up to so many qubits, whose drives are at most so many times their couplings, a start over
    #: the whole range of amplitudes halves the iterations. Stronger ones average the couplings out.
    balanced_sites: int = 7
    balanced_drive: float = 6.0
    #: At a fixed duration, a descent stalls when at its recent rate it would need more iterations
    #: than this. Where the goal may be out of reach it is given more, and the best start the most.
    patience: float = 3000
    patience_best_effort: float = 3e4
    patience_settling: float = 1e7
    #: Further starts end when, of at least so many, half are within this share of the best; or,
    #: with no time limit, after so many or so much work.
    min_starts: int = 8
    same_optimum: float = 0.02
    max_starts: int = 64
    further_work: float = 3e9

    # Extra levels
    #: A member and its twin must agree. That takes so much longer a pulse.
    twin_duration: float = 1.3
    twin_duration_carriers: float = 1.4
    #: A gate is played many times, so it starts nearer to its shortest.
    twin_duration_gate: float = 1.25
    #: On top of that, for the tight goals of many windows, where lines leave few variables.
    twin_duration_lines: float = 1.6
    #: Past so many windows, each one's goal is so tight that it needs this power of them in time.
    twin_windows: int = 100
    twin_duration_power: float = 0.12
    #: Up to so many amplitudes as given, the usual shortening costs a second. At 27 it costs ten.
    twin_cheap: int = 16
    #: The start of a sweep's window. A weak pulse keeps high levels empty, and suits other sites.
    twin_start: float = 0.3
    #: Under always-on exchange the estimate is good, and a descent only takes long to show it.
    patience_carriers: float = 1500
    #: A descent that stalls above this cost may be in a trap.
    trap: float = 0.05
    #: The earlier pulses of its kind from which such a window picks its start.
    max_hints: int = 32
    #: A pulse that took more iterations than this differs from its hint, and becomes one too.
    new_hint: int = 20

    # Durations
    #: Growth for a near miss, for a wider one, and after one that did not help: a flat cost may
    #: only hide a slow scale. A miss by under `narrow` times the goal is a near one.
    nudge: float = 1.18
    growth: float = 1.5
    leap: float = 2.5
    narrow: float = 4.0
    #: An edge under always-on exchange seldom needs much more than its estimate.
    growth_carriers: float = 1.3
    #: A longer pulse has helped if it leaves this share of the cost.
    helped: float = 0.9
    max_stretch: float = 3000
    growth_work: float = 4e8
    #: A sweep's windows start near their shortest, so they first grow by these small steps.
    window_growth: tuple[float, ...] = (1.07, 1.1, 1.2, 1.3)
    first_shortening: float = 0.75
    usual: Effort = Effort(1.2, 1, 400, 3e7)
    thorough: Effort = Effort(1.025, 3, 1500, 4e8)
    #: For a duration that a few windows of a sweep will take over, and for one that many will.
    hasty: Effort = Effort(1.4, 0, 400, 3e7, 1.13)
    shared: Effort = Effort(1.07, 2, 500, 3e7, 1.11)
    many_windows: int = 40
    #: With extra levels, a window near its shortest takes ten times the iterations.
    converging: Effort = Effort(1.4, 0, 400, 3e7)
    converging_gate: Effort = Effort(1.2, 0, 1500, 2e9, easy=250)

    # Running costs
    #: The most iterations and the most work for lowering the power; and for a running cost.
    quiet: tuple[int, float] = (60, 2e7)
    lossy: tuple[int, float] = (1500, 1e8)
    #: Robustness to noise is far from the first pulse that meets the goal, so it gets this many.
    noisy_iterations: int = 600
    #: With extra levels they are dear, so they end once a window of them gains less fidelity than
    #: this. And a step gets more time, without which it can be either right or robust.
    noisy_settled: float = 3e-5
    noisy_duration: float = 1.15
    #: A chip's window that still loses this much to noise is tried once more, so much longer.
    fragile: float = 3e-3
    fragile_growth: float = 1.3
    #: A site that waits gets an echo if that saves this much fidelity, or a tenth of the goal. The
    #: echo gets so many times the time of a plain turn, so that it is quickly found, and robust.
    echo_worth: float = 3e-4
    echo_duration: float = 2.0
    #: Under noise, so many random starts of a step with carriers get an echo, if that takes at most
    #: this share of its time.
    echoed_starts: int = 3
    echo_share: float = 0.35
    #: A running cost has settled once a window of iterations gains less than this share of it.
    settled: float = 0.004
    #: Longer pulses that are tried for less loss, each against the last, until so many in a row
    #: fail to gain this share. Fresh starts follow, until one agrees with the best.
    loss_growth: tuple[float, ...] = (1.1, 1.15, 1.25, 1.4, 1.6, 1.6, 1.6, 1.6, 1.6)
    loss_tries: int = 2
    loss_gain: float = 0.99
    loss_restarts: int = 2
    #: Within this factor of the shortest pulse, a higher loss may be only a poorer optimum.
    loss_scatter: float = 1.2
    #: With noise and no collapse operators, nothing in the cost stops a pulse from growing twenty
    #: times as long, where the second order no longer tells its loss. So each further multiple of
    #: the shortest duration must gain this share of the loss that the shortest pulse has.
    time_price: float = 0.05
    #: Where nothing decays, a longer pulse always dilutes a penalty, so only large gains count.
    penalty_growth: tuple[float, ...] = (1.6,) * 6
    penalty_gain: float = 0.5


POLICY = Policy()
