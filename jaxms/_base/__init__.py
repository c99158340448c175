"""Tools that every layer uses: arrays, checks, statuses and devices."""
