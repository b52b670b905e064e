"""A request's way to the ledger and back, and what follows it: settlements, releases and purchases."""
