from pathlib import Path

from qutip_igrape._targets import support
from qutip_igrape._targets.choice import KINDS

TABLE = Path(__file__).parents[2] / "doc/figures/combinations.md"


def current():
    return support.table({kind.noun: kind.refusals for kind in KINDS})


def test_the_manual_has_the_table_that_the_code_refuses_by():
    assert TABLE.read_text() == current(), "run `python tests/api/test_support.py`"


if __name__ == "__main__":
    TABLE.write_text(current())
