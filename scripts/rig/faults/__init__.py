"""Breaks a real service under load, then compares its ledger with what its targets received."""
