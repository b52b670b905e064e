"""From what users state to the problem that the method solves. See docs/reference/outcomes.md.

Users have calendars, families, seasons and use that comes back. The method has fixed budgets for one period.
"""
