"""What users can read of an allocator: its status, and its simulation."""
