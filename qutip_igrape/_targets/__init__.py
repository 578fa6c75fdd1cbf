"""The kinds of goal. Each gives its starts, its cost, whether it can be split, and its report."""
