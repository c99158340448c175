"""The paper's method, with its samplers and stopping rules."""
