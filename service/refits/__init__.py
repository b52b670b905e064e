"""Learning: from the samples and the kept live requests to a forecast, and a policy.

See docs/reference/learning.md.
"""
