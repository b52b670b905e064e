"""Requests played through a policy and a ledger in memory."""
