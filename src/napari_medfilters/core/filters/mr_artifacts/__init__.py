"""Corrections of MR artifacts: the bias field, and Gibbs ringing."""
