import subprocess
import sys

import pytest

from qutip_igrape._runtime.memory import cgroup_limit


@pytest.mark.parametrize(
    ("entry", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("7:memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_our_own_cgroup(tmp_path, entry, file):
    contents = {
        "proc/self/cgroup": f"3:cpu:/\n{entry}\n",
        f"sys/fs/cgroup/{file}": "5000\n",
        "sys/fs/cgroup/memory.max": "max",
    }
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limit(tmp_path) == 5000


LIMITED = """
import resource, qutip_igrape as ig
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, -1))
ig.optimize_state_igrape(ig.devices.transmon_chain(21, 2), ig.targets.ghz(21), strategy="grape")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_limit_on_the_address_space():
    done = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True)
    assert "GB of memory" in done.stderr.splitlines()[-1]
