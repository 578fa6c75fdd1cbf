"""What the stored formats hold. These names are the format; the classes' own may change.

A record lists its stored fields. ``stored=attribute`` marks one that the code calls otherwise. To
add a field, append it here, raise `VERSION`, and give in `ADDED` what older files mean by it.
"""

import math
from typing import Any

VERSION = 5

_RECORDS = {
    "Result": """fidelity member_fidelities goal_achieved termination_reason wall_time strategy
        strategy_reason seed steps model=_model initial=_initial target=_target order=_order
        options=_options pulse=_pulse stage_slots=_stage_slots noisy_fidelity
        bonds=_bonds fidelity_uncertainty parameters expectation phases=_phases error=_error
        is_estimate=_is_estimate extension=_extension cost dip=_dip iterations=_iterations
        layout=_layout notes=_notes""",
    "Step": """stage sites subsystem cost_name start controls couplers amps cost goal converged
        cost_history guide_iterations dt=_dt backwards=_backwards final=_final record=_record
        initial_amps=_initial_amps""",
    "Model": """dims drift controls couplers lower upper device jumps modulations c_ops nonlinear
        ancillas richer""",
    "Device": """dt time_unit amp_unit site_names isotopes channel_names carriers t1 t2
        control_names electronics basis slot_range margin pulser restricted sectors
        least_mean probe_dt max_magnitude unknown_losses""",
    "Options": """strategy partition dt num_tslots fid_err_targ seed guide polish bandwidth
        max_magnitude amp_scales freq_offsets evo_time c_ops penalties power_penalty subsystem
        electronics shape free_phases basis spectators ensemble weights master_equation
        extra_levels noise environment max_bond purity_computer overlap_computer optimizer
        max_iter levels_by_site""",
    "Extension": "extra_levels fidelity error uncertainty is_required why_skipped",
    "UserClass": "name",
    "Unaimed": "",
    "Circuit": "placed phases state",
    "Placed": "sites matrix start stop",
    "Designed": "amps phases error",
    "Dip": "error scale offset",
    "Nonlinear": "name terms function lower upper at_rest slopes",
    "Recorded": "controls amps values",
    "UserCost": "dims goal is_list origin scale knee",
    "MemberTargets": "targets places initials",
    "Noise": "name parts sigma spectrum jumps",
    "Fit": """pulses readings=_readings dt reduced_chi_squared readout=_readout model=_model
        noises=_noises values=_values covariance=_covariance misfit=_misfit
        rivals=_rivals recalled=_recalled""",
    "Pulse": "dt num_tslots pieces",
    "Piece": "start controls couplers amps",
    "Ket": "tensor sites others",
    "Density": "tensor sites",
    "Observable": "terms maximize goal",
    "Electronics": "sample_time response oversample coupler_response granularity",
    "Shape": "start bounds",
    "Modulation": "owner terms function",
    "Samples": "step values",
    "Train": "order tensors schmidt",
    "Network": "nodes weights scale",
    "Node": "sites bonds tensor",
    "Outcome": """amps cost history guide_iterations final record parameters phases running_cost
        initial_amps""",
    "Guess": "pulse strategy order stage_slots bandwidth steps",
}

#: For each version, the fields that it brought, and their values in older files.
ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "Result": {"noisy_fidelity": None, "bonds": None},
        "Options": {
            "evo_time": None,
            "c_ops": (),
            "penalties": (),
            "power_penalty": 0.0,
            "subsystem": None,
        },
        "Ket": {"sites": None},
        "Device": {"control_names": ()},
    },
    3: {
        "Result": dict.fromkeys(("parameters", "expectation", "phases"))
        | {"fidelity_uncertainty": 0.0, "error": math.nan, "is_estimate": False},
        "Outcome": dict.fromkeys(("parameters", "phases")) | {"running_cost": math.inf},
        "Model": {"jumps": (), "modulations": ()},
        "Device": dict.fromkeys(("electronics", "restricted"))
        | {"basis": "bare", "slot_range": (1, None), "margin": 0, "pulser": ()},
        "Options": dict.fromkeys(("electronics", "shape", "spectators", "weights"))
        | {"free_phases": False, "basis": "bare", "ensemble": (), "master_equation": False},
        "Ket": {"others": None},
    },
    4: {
        "Result": {"extension": None, "cost": None},
        "Options": {"extra_levels": None, "noise": (), "environment": (), "max_bond": None},
        "Model": {"c_ops": None, "nonlinear": ()},
        "Device": {"sectors": (), "least_mean": 0.0, "probe_dt": None},
    },
    5: {
        "Noise": {"jumps": ()},
        "MemberTargets": {"initials": ()},
        "Fit": {"misfit": "", "rivals": (), "recalled": 0},
        "Result": {"dip": None, "iterations": None, "layout": None, "notes": ()},
        "Model": {"ancillas": (), "richer": None},
        "Options": dict.fromkeys(("purity_computer", "overlap_computer", "optimizer", "max_iter"))
        | {"levels_by_site": ()},
        "Step": {"initial_amps": None},
        "Outcome": {"initial_amps": None},
        "Device": {"max_magnitude": (), "unknown_losses": ""},
    },
}

#: For each record, the attribute behind each stored field.
FIELDS = {
    record: {field.partition("=")[0]: field.rpartition("=")[2] for field in fields.split()}
    for record, fields in _RECORDS.items()
}


def added_after(version: int, record: str) -> dict[str, Any]:
    later = (records.get(record, {}) for since, records in ADDED.items() if since > version)
    return {name: value for fields in later for name, value in fields.items()}
