"""The paper's slots, and a real register of 12 spins."""

from pathlib import Path

import qutip_igrape as ig

GOAL = 3e-3
CHAIN_SLOTS = {
    2: [320, 300],
    4: [380, 320, 300],
    6: [420, 360, 320, 300],
    8: [440, 380, 340, 300],
    10: [460, 440, 360, 320, 300],
    12: [500, 420, 360, 320, 300],
    14: [540, 440, 380, 320, 300],  # ours: the paper stops at 12
}
MOLECULES = {
    2: ("diethyl-fluoromalonate-hf", [500, 100]),
    3: ("diethyl-fluoromalonate", [800, 200]),
    4: ("iodotrifluoroethylene", [1500, 260]),
    5: ("bromotrifluorobenzene", [2000, 400]),
    7: ("crotonic-acid", [2800, 1200]),
}


def twelve_spins() -> ig.ControlSystem:
    return ig.devices.read_spin_table(Path(__file__).with_name("twelve-spins.csv"), coupling="weak")
