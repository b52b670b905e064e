"""From samples to a policy and its report."""
