"""An array of atoms on a Pulser device, driven by its global Rydberg channel."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import qutip

from .._inputs.system import ControlSystem
from .._model.electronics import Electronics
from .._model.model import Device
from .._runtime import checks

if TYPE_CHECKING:
    from pulser import NoiseModel, Register
    from pulser import Sequence as PulserSequence
    from pulser.channels.base_channel import Channel
    from pulser.devices import Device as PulserDevice
    from pulser.register.weight_maps import DetuningMap

#: The modulator's Gaussian is kept to this many widths. Pulser's emulator keeps only a rise time,
#: so the pulse's ends stay empty for what is missing to the second number.
_WIDTHS = 4.0
_EMULATED_WIDTHS = 3.2


@checks.spelling
def from_pulser(
    register: "Register", device: "PulserDevice", detuning_map: "DetuningMap | None" = None
) -> ControlSystem:
    """``H = sum(Omega / 2 X - delta n) + sum(C6 / r^6 n n)``, in us and rad/us.

    The controls are Omega and delta, with the channel's bounds, clock and modulator. The phase is
    not driven, since each change of it costs a long wait. Sites follow the register's order. Level
    0 is the ground state and level 1 the Rydberg state, though Pulser's basis runs the other way.

    A `detuning_map` adds a third control: the detuning of the device's first map modulator, which
    is never positive, times each atom's weight.
    """
    try:
        import pulser
    except ImportError:
        raise ImportError("from_pulser needs Pulser: install the 'pulser' extra.") from None
    if not isinstance(register, pulser.Register | pulser.Register3D):
        raise TypeError(f"register must be a pulser.Register, but got {checks.brief(register)}.")
    if not isinstance(device, pulser.devices.Device | pulser.devices.VirtualDevice):
        raise TypeError(f"device must be one of Pulser's devices, but got {checks.brief(device)}.")
    kinds = {(c.basis, c.addressing): name for name, c in reversed(device.channels.items())}
    if (name := kinds.get(("ground-rydberg", "Global"))) is None:
        raise ValueError(f"device {device.name} has no global Rydberg channel; take one that has.")
    try:
        empty = pulser.Sequence(register, device)
    except (ValueError, TypeError) as error:
        raise ValueError(f"register does not fit {device.name}: {error} Move the atoms.") from None
    channel = device.channels[name]
    count = len(register.qubit_ids)
    places = [np.asarray(register.qubits[key], float) for key in register.qubit_ids]
    number = qutip.num(2)
    pairs = itertools.combinations(range(count), 2)
    drift = [
        (
            device.interaction_coeff / math.dist(places[i], places[j]) ** 6 * (number & number),
            (i, j),
        )
        for i, j in pairs
    ]
    controls = [
        [(operator, site) for site in range(count)] for operator in (qutip.sigmax() / 2, -number)
    ]
    detuning = _limit(channel.max_abs_detuning)
    bounds = [0, -detuning], [_limit(channel.max_amp), detuning]
    channels = [channel]
    if detuning_map is not None:
        modulator, weights, lowest = _configured(empty, detuning_map, channel)
        channels.append(modulator)
        controls.append([(-weight * number, site) for site, weight in enumerate(weights) if weight])
        bounds[0].append(lowest)
        bounds[1].append(0)
    system = ControlSystem.from_terms([2] * count, drift, controls, (), *bounds)

    clock = channel.clock_period
    response, margin, tail = _modulation(channels) if channel.mod_bandwidth else (None, 0, 0)
    whole = device.max_sequence_duration
    longest = min(
        *(own.max_duration or math.inf for own in channels), whole - tail if whole else math.inf
    )
    # Its name in Pulser has changed.
    noise = getattr(device, "noise_model", None) or vars(device).get("default_noise_model")
    t1, t2 = _lifetimes(noise, count)
    others = sorted(set(noise.noise_types if noise else ()) - {"relaxation", "dephasing"})
    known = Device(
        dt=clock / 1e3,
        time_unit="us",
        amp_unit="rad/us",
        site_names=tuple(map(str, register.qubit_ids)),
        control_names=("Omega", "delta", "map")[: len(controls)],
        electronics=Electronics(clock / 1e3, response, clock),
        slot_range=(
            math.ceil(max(own.min_duration for own in channels) / clock),
            int(longest // clock) if longest < math.inf else None,
        ),
        margin=margin,
        least_mean=float(channel.min_avg_amp),
        t1=t1,
        t2=t2,
        unknown_losses=f"its noise model has {', '.join(others)}" if others else "",
        pulser=(empty.to_abstract_repr(skip_validation=True), name),
    )
    return ControlSystem._of(system._model, known)


def _limit(value: float | None) -> float:
    """Its size. Only None means that there is none."""
    return math.inf if value is None else abs(value)


def _configured(
    empty: "PulserSequence", detuning_map: "DetuningMap", channel: "Channel"
) -> tuple["Channel", list[float], float]:
    """Puts the map into the sequence. Gives its modulator, the weights and its lower bound."""
    from pulser.register.weight_maps import DetuningMap

    device = empty.device
    if not isinstance(detuning_map, DetuningMap):
        raise TypeError(
            f"detuning_map must come from register.define_detuning_map, but got "
            f"{checks.brief(detuning_map)}."
        )
    if not device.dmm_channels:
        raise ValueError(f"device {device.name} takes no detuning_map; leave it out.")
    name, modulator = next(iter(device.dmm_channels.items()))
    is_alike = bool(modulator.mod_bandwidth) == bool(channel.mod_bandwidth)
    if not is_alike or channel.clock_period % modulator.clock_period:
        raise ValueError(
            "detuning_map needs a channel that shares the Rydberg channel's clock, and that has a "
            f"modulation bandwidth if that has one. On {device.name} it does not; leave it out."
        )
    empty.config_detuning_map(detuning_map, name)
    register = empty.get_register()
    by_atom = detuning_map.get_qubit_weight_map(register.qubits)
    weights = [float(by_atom[atom]) for atom in register.qubit_ids]
    if not any(weights):
        raise ValueError("detuning_map has no weight on any atom. Define it on this register.")
    lowest = max(
        -_limit(modulator.bottom_detuning) / max(detuning_map.weights),
        -_limit(modulator.total_bottom_detuning) / sum(detuning_map.weights),
    )
    return modulator, weights, float(lowest) * (1 - 1e-6)  # Pulser rounds before it compares


def _modulation(channels: Sequence["Channel"]) -> tuple[np.ndarray, int, int]:
    """The modulators' response; the slots at each end that stay empty; and its tail, in ns."""
    clock = channels[0].clock_period
    bells = []
    leads = []
    margin = 1
    tail = 0
    for channel in channels:
        width = math.sqrt(math.log(2)) / (np.pi * channel.mod_bandwidth * 1e-3)
        # Pulser's output lags by a rise time. Ours must end on a tick of its clock too.
        own_tail = clock * math.ceil((_WIDTHS * width + channel.rise_time) / clock)
        reach = own_tail - channel.rise_time
        bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        bells.append(bell / bell.sum())
        leads.append(reach - channel.rise_time)
        margin = max(margin, math.ceil((_EMULATED_WIDTHS * width - channel.rise_time) / clock))
        tail = max(tail, own_tail)
    # A sequence can wait before the pulse only for whole ticks of its clock.
    wait = clock * math.ceil(max(leads) / clock)
    taps = [np.pad(bell, (wait - lead, 0)) for bell, lead in zip(bells, leads)]
    if len(taps) == 1:
        return taps[0], margin, tail
    lasers, spots = (np.pad(own, (0, max(map(len, taps)) - len(own))) for own in taps)
    return np.column_stack([lasers, lasers, spots]), margin, tail


def _lifetimes(
    noise: "NoiseModel | None", count: int
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """T1 and T2 of each atom."""
    if noise is None:
        return (), ()
    rates = (noise.relaxation_rate, noise.relaxation_rate / 2 + noise.dephasing_rate)
    if not any(rates):
        return (), ()
    t1, t2 = (1 / rate if rate else math.inf for rate in rates)
    return (t1,) * count, (t2,) * count
