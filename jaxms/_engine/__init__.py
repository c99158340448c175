"""One round: evaluate the probes, run the pool of searches, record what came of them."""
