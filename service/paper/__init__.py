"""The paper's method: simulate on the samples, then replay a history for each request."""
