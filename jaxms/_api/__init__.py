"""The entry points: read and check the input once, then hand it to a driver."""
