"""The method for fits, for one curve or a stack of them."""
