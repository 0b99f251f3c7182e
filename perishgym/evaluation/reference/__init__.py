"""What a policy is measured against: the stored results, optima and bounds."""
