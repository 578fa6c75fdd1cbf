"""Design an 8-qubit GHZ pulse, check it with QuTiP's solver, and save a picture."""

import sys

import qutip
from matplotlib.figure import Figure

import qutip_igrape as ig

system, target = ig.devices.transmon_chain(8), ig.targets.ghz(8)
result = ig.optimize_state_igrape(system, target, seed=0, progress_bar="enhanced")
print(f"\n{result}\n")

options = {"method": "dop853", "atol": 1e-10, "rtol": 1e-9}
final = qutip.sesolve(
    result.hamiltonian(), result.initial, result.time, options=options
).final_state
checked = abs(target.overlap(final)) ** 2
print(f"Fidelity reported:   {result.fidelity:.7f}")
print(f"Fidelity by sesolve: {checked:.7f}")

figure = Figure(figsize=(11, 4), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(3, 2))
ig.plotting.pulse(result, left)
ig.plotting.convergence(result, right)
figure.savefig("demo.png", dpi=110)
print("The pulse and its convergence are in demo.png")
sys.exit(0 if result.goal_achieved and abs(checked - result.fidelity) < 1e-6 else 1)
