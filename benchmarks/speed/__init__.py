"""Speed, side by side with plain JAX and with other libraries."""
