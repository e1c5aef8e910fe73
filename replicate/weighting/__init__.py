"""Steps that adjust the weights, solved for the full sample and all its replicates together."""
