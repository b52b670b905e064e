"""Requests from what is on the user's own machine: files, frames and raw exports.

See docs/reference/exports.md.
"""
