"""Where a descent begins. Every start comes from here: random, earlier, or from the physics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from .._problem.goal import Goal
from .._results.step import Solution

#: Of the envelopes in a start on tones, as shares of the bounds. One knot of 1 makes a flip.
_CROSS_SIZE = 0.6
_FLIP_SIZE = 1.1


@dataclass(frozen=True, eq=False)
class Start:
    """A given pulse; or else a random one, unless one of the `hints` is better.

    Each pulse is an array [slot, control].
    """

    amps: np.ndarray | None = None
    parameters: np.ndarray | None = None  # of `amps`, if they are a shape's
    size: float = 1.0  # of the random pulse, in radians
    echo: np.ndarray | None = None  # is added to the random pulse
    hints: tuple[np.ndarray, ...] = ()
    knots: int = 0  # on which a hint is first improved, if it is smooth
    finer: int = 1  # each amplitude is held for so many times fewer slots than usual
    envelopes: np.ndarray | None = None  # [knot, tone], for a start on the goal's tones


def continued(found: Solution) -> Start:
    """The start from which a solution is taken further."""
    if found.envelopes is not None:
        return Start(size=0.0, envelopes=found.envelopes)
    return Start(found.amps, found.parameters)


def first(
    goal: Goal,
    slots: int,
    guess: np.ndarray | Solution | None,
    like: Solution | None,
    hints: Sequence[np.ndarray],
    is_fixed: bool,
) -> Start:
    """The first start at a duration, which `is_fixed` if no other will be tried.

    `guess` has these slots. `like` solves this goal in other slots, and `hints` solve like goals.
    """
    policy = goal.policy
    if isinstance(guess, Solution):
        return continued(guess)
    if goal.drive.shape:
        if like is None:
            return Start(np.zeros((slots, 0)))
        return Start(resized(goal, like.amps, slots), like.parameters)
    on_tones = _suits_tones(goal, slots)
    if on_tones and like and like.envelopes is not None:
        return Start(size=0.0, envelopes=like.envelopes)
    if on_tones and guess is None and not like:
        return Start(envelopes=cross_resonance(goal, slots))
    earlier = tuple(resized(goal, amps, slots) for amps in ([like.amps] if like else hints))
    if like and goal.has_carriers and slots > len(like.amps):  # waiting does no harm
        return Start(earlier[0])
    size = goal.first_size if is_fixed or goal.drive.limits.discs else 1.0
    if goal.objective.twins and goal.window.rank > 1 and not goal.has_carriers:
        size = policy.twin_start
    start = Start(guess, size=size, echo=echo(goal, slots), hints=earlier)
    if not earlier and guess is None:
        return replace(start, hints=passages(goal, slots), knots=policy.knots)
    return start


def restart(goal: Goal, slots: int, number: int, is_fixed: bool) -> Start:
    """A further start, counted from 1. Where no more time is to be had, it has finer runs."""
    policy = goal.policy
    if _suits_tones(goal, slots) and number < policy.tone_starts:
        return Start(size=1.0 + number, envelopes=cross_resonance(goal, slots, number))
    stays_at_limit = goal.first_size == math.inf and goal.drive.limits.discs
    return Start(
        size=math.inf if stays_at_limit else policy.start_sizes[number % len(policy.start_sizes)],
        echo=echo(goal, slots) if number < policy.echoed_starts else None,
        hints=plateaus(goal, slots, number) if number % 2 else (),
        finer=2 ** min((number + 1) // 2, 2) if is_fixed else 1,
    )


def excursion(goal: Goal, slots: int, tuned: np.ndarray, depth: float) -> Start:
    """The controls that are `tuned` go out to this share of their range, stay, and come back.

    That is an adiabatic gate, which disturbs the neighbours far less than a random pulse does.
    """
    limits = goal.drive.limits
    reach = np.where(limits.upper >= -limits.lower, limits.upper, limits.lower)
    reach = np.where(tuned & np.isfinite(reach), reach, 0.0)
    plateau = np.sin(np.pi * (np.arange(slots) + 0.5) / slots) ** 0.5
    return Start(depth * np.outer(plateau, reach))


def _suits_tones(goal: Goal, slots: int) -> bool:
    """A gate near its shortest has no time for an echo, if it must also set its own phases."""
    has_free_phases = len(goal.objective.readout.numbers) >= len(goal.all_sites)
    is_tight = goal.is_gate and not has_free_phases
    has_own_echo = goal.half_turn is not None
    return (
        bool(goal.tones)
        and not has_own_echo
        and slots >= is_tight * goal.policy.tone_room * goal.slots.estimate
    )


def resized(goal: Goal, amps: np.ndarray, slots: int) -> np.ndarray:
    """The same pulse in another number of slots: with its shape and area, or its carriers."""
    if goal.has_carriers:
        return np.pad(amps[:slots], ((0, max(slots - len(amps), 0)), (0, 0)))
    places = ((np.arange(slots) + 0.5) * len(amps) / slots).astype(int)
    return amps[places] * (len(amps) / slots)


def cross_resonance(goal: Goal, slots: int, number: int = 0, flip: float = 0.25) -> np.ndarray:
    """Envelopes [knot, tone] that entangle each pair of neighbours, with an echo.

    The site of the higher frequency is driven at the other's; or, if `number` is odd, the reverse.
    It is flipped at this share of the time and half of the time later, and that tone changes
    sign. A lone site is only flipped.
    """
    tones = goal.tones
    flip_time = min(tone.flip_time for tone in tones)
    knots = max(int((slots - goal.drive.overhead) * goal.drive.dt / flip_time), 4)
    flips = [int(flip * knots), min(int((flip + 0.5) * knots), knots - 2)]
    places = np.arange(knots)
    own = {tone.site: k for k, tone in enumerate(tones) if tone.site == tone.line}
    envelopes = np.zeros((knots, len(tones)), complex)
    if len(tones) == 1:
        envelopes[flips] = _FLIP_SIZE
    busy = set[int]()
    for k, tone in enumerate(tones):
        is_higher = goal.drive.sign * (tones[own[tone.line]].frequency - tone.frequency) > 0
        if tone.site != tone.line and is_higher != number % 2 and tone.line not in busy:
            envelopes[:, k] = _CROSS_SIZE * np.sign((places - flips[0]) * (places - flips[1]))
            envelopes[flips, own[tone.line]] = _FLIP_SIZE
            busy.add(tone.line)
    return envelopes


def echo(goal: Goal, slots: int) -> np.ndarray | None:
    """Half turns at a quarter and at three quarters of the time, if that leaves room."""
    turn = goal.half_turn
    if turn is None or len(turn) > goal.policy.echo_share * (slots - goal.drive.overhead) / 2:
        return None
    amps = np.zeros((slots, turn.shape[1]))
    for middle in (slots // 4, 3 * slots // 4):
        begin = middle - len(turn) // 2
        amps[begin : begin + len(turn)] = turn
    return amps


def passages(
    goal: Goal, slots: int, pace: float = 1.0, middle: float = 0.0
) -> tuple[np.ndarray, ...]:
    """Adiabatic pulses: the drives rise and fall, while the detunings cross their range.

    Halfway they are `middle` Rabi frequencies past zero, and keep `pace` of their mean rate.
    """
    limits = goal.drive.limits
    policy = goal.policy
    shifts = np.array(goal.detunings, bool)
    peaks = np.where(limits.upper > 0, limits.upper, limits.lower)
    if not shifts.any() or shifts.all() or not np.isfinite(peaks[~shifts]).all():
        return ()
    times = (np.arange(slots)[:, None] + 0.5) / slots
    drives = np.minimum(np.minimum(times, 1 - times) / policy.passage_rise, 1)
    rabi = abs(peaks * limits.norms)[~shifts].max()
    place = 2 * times - 1
    way_done = pace * place + (1 - pace) * place**5
    detuning = rabi * (policy.passage_width * way_done + middle * (1 - place**2))
    ramp = detuning / np.where(limits.norms > 0, limits.norms, np.inf)
    pulses = (np.where(shifts, way * ramp, drives * peaks) for way in (1, -1))
    return tuple(np.clip(pulse, limits.lower, limits.upper) for pulse in pulses)


def ramps(goal: Goal, slots: int) -> tuple[np.ndarray, ...]:
    """Pulses on which all controls go together from rest or a bound to another of those."""
    limits = goal.drive.limits
    if not np.isfinite(limits.upper - limits.lower).all():
        return ()
    levels = np.unique([limits.lower, np.clip(0, limits.lower, limits.upper), limits.upper], axis=0)
    return tuple(np.linspace(begin, end, slots) for begin, end in permutations(levels, 2))


def plateaus(goal: Goal, slots: int, seed: int) -> tuple[np.ndarray, ...]:
    """Pulses that hold the controls that tune the system at random places in their range.

    A gate may need a resonance far from rest, which small random pulses never meet.
    """
    drive = goal.drive
    limits = drive.limits
    are_nonlinear = [any(part.reads([a]) for part in drive.nonlinear) for a in drive.sent]
    tunes = (np.array(goal.detunings, bool) & goal.is_gate) | np.array(are_nonlinear, bool)
    tunes &= np.isfinite(limits.upper - limits.lower)
    if not tunes.any() or drive.shape:
        return ()
    low = np.where(tunes, limits.lower, 0)
    high = np.where(tunes, limits.upper, 0)
    heights = np.random.default_rng(seed).uniform(low, high, (goal.policy.plateaus, len(low)))
    return tuple(np.tile(row, (slots, 1)) for row in heights)
