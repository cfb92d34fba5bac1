"""The daemon measured from outside, beside baselines in the same run."""
