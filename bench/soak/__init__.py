"""Many subjects through both gateways and the token services, while things break."""
