"""Learning through Redis: running the refits that fall due, and showing what was kept and found."""
