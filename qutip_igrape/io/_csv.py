"""The pulse as a table."""

import csv
import io
from pathlib import Path

import numpy as np

from .._model.channels import channels_of
from .._results.result import Result, result_of
from .._runtime import files, memory


def write_csv(result: Result, path: files.PathLike) -> Path:
    """One row a slot: its start time, each control's amplitude, then each coupler's 0 or 1.

    With free phases, each site has a further column. It holds the angle of a virtual Z rotation
    ``exp(-1j * angle * n)`` after that slot, which is 0 in all rows but the last.
    """
    path = files.as_path("path", path)
    model = result_of(result)._model
    cells = result.num_tslots * (1 + len(model.controls) + len(model.couplers))
    memory.fits("the CSV table", 100 * cells, "Write result.steps one by one instead.")
    time_unit, amp_unit = (
        f" ({u})" if u else "" for u in (model.device.time_unit, model.device.amp_unit)
    )
    # Each heading starts with a word of ours, so a spreadsheet takes no name for a formula.
    headings = {
        control: f"{part if len(channel.controls) == 2 else 'amp'} {channel.name}{amp_unit}"
        for channel in channels_of(model)
        for part, control in zip("xy", channel.controls)
    }
    headings |= {a: f"amp {name}{amp_unit}" for a, name in enumerate(model.device.control_names)}
    couplers = [f"coupler {index}" for index in range(len(model.couplers))]
    text = io.StringIO()
    names = [f"time{time_unit}", *(headings[control] for control in sorted(headings)), *couplers]
    phases = np.zeros((result.num_tslots, 0))
    if result._phases is not None:
        names += [f"phase {name} (rad)" for name in model.device.site_names or model.sites]
        phases = np.pad(result.phases[None], ((result.num_tslots - 1, 0), (0, 0)))
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(names)
    table = np.column_stack([result.time[:-1], result.final_amps, result.coupler_amps, phases])
    np.savetxt(text, table, fmt="%.15g", delimiter=",")
    return files.write_text(path, text.getvalue())
