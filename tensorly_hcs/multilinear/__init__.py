"""Mode products, MTTKRP, and the Tucker and CP model types, on tensors in memory."""
