"""Which sites, couplers and cost each step has. A strategy is one file with a `plan` function."""

from . import bisect, freeze, grape, sweep

PLANNERS = {"bisect": bisect.plan, "freeze": freeze.plan, "sweep": sweep.plan, "grape": grape.plan}
