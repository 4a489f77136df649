"""From records to runs to tensors and back. No MCMC happens here."""
