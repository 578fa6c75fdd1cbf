"""Design a GHZ pulse for four transmons behind real electronics, check it, and draw it."""

import sys

import qutip

import qutip_igrape as ig

system = ig.devices.transmon_lattice([(0, 1), (1, 2), (2, 3)])  # three levels each; ns and GHz
target = qutip.ghz_state(4)
lines = ig.Electronics.gaussian(sample_time=1, cutoff=0.3)
result = ig.optimize_state_igrape(
    system, target, electronics=lines, bandwidth=0.3, seed=0, progress_bar=True
)
print(f"\n{result}\n")

options = {"method": "dop853", "atol": 1e-10, "rtol": 1e-9}
solved = qutip.sesolve(result.hamiltonian(), result.initial, result.seen.time, options=options)
checked = abs(result.target.overlap(solved.final_state)) ** 2
print(f"Fidelity reported:   {result.fidelity:.7f}")
print(f"Fidelity by sesolve: {checked:.7f}")
print(f"With more levels:    {result.extended_fidelity:.7f}")

ig.plotting.pulse(result).savefig("demo.png", dpi=100)
print("The pulse, as it is sent and as it is seen, is in demo.png")
sys.exit(0 if result.goal_achieved and abs(checked - result.fidelity) < 1e-6 else 1)
