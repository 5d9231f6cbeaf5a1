"""What every sampler shares: the kernel protocol, status codes, pytree helpers and random numbers."""
