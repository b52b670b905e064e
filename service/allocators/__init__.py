"""Allocators as Redis holds them: their life cycle, their archives, and a worker's copies."""
