import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import qutip_igrape as ig

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def chain_result():
    return ig.optimize_state_igrape(
        ig.devices.transmon_chain(3, levels=2), ig.targets.ghz(3), strategy="bisect", seed=0
    )


@pytest.fixture(scope="session")
def nmr_result():
    system = ig.devices.nmr_sample("iodotrifluoroethylene")
    return ig.optimize_state_igrape(system, ig.targets.ghz(4), num_tslots=[1500, 260], seed=0)
