"""Running an algorithm to its end: stopping, batching, devices, hosts and gradients."""
